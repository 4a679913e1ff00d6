"""Alternates between the fit and the dispersion that its residuals show."""

import math

from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.noise.dispersion import negative_binomial
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._kernels.families import family_of

# The dispersion to begin with.
FIRST_GUESS = 0.1
_ROUNDS, _SETTLED, _TOL = 5, 0.1, 1e-3


def estimate(search: Search, starts: Starts) -> Starts:
    """From the first start."""
    for _ in range(_ROUNDS):
        problem = search.problem
        starts[0] = search.converged(problem, starts[0], _TOL)
        phi = negative_binomial(problem.data, problem.factors(starts[0]), starts[0])
        loss = loss_on(problem.data, family_of(1, phi))
        search.problem = CPProblem(loss, problem.constraints, problem.alphas)
        is_settled = math.isclose(phi, problem.loss.family.dispersion, rel_tol=_SETTLED)
        if is_settled or search.time_spent >= 1:
            break
    return starts
