"""The default start: fit freely, then close the budgets in a little at a time.

Cutting at once freezes the supports and empties components. These iterates break the
budgets, which is why they belong to the start and not to the solver.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skggbpl._factorisation.budgets.budget import Budget, group_size
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.starts.revival import balance, reseed
from skggbpl._factorisation.steps.coordinate import MAX_BETA, CoordinateStepper
from skggbpl._solver.iteration import sweep
from skggbpl._typing import Factors

_FREE_BETAS = (0.0, 0.0, 0.5, 0.5, 0.5)
# Each stage shrinks the most overdrawn factor by about this much.
_SHRINK = 0.95
_MAX_STAGES = 20
_RESERVE = 0.6


def warm_up(
    problem: CPProblem,
    blocks: Factors,
    gamma: float,
    rng: np.random.Generator,
    time_spent: Callable[[], float],
) -> Factors:
    """Uses at most about half of the time allowed; then it may end over budget."""
    budgets = problem.budgets
    steppers = {mode: CoordinateStepper(gamma, exploring=True) for mode in problem.free_modes}

    def advance(blocks: Factors, stage: Sequence[Budget], beta: float) -> Factors:
        blocks = reseed(problem, balance(problem, blocks), rng)
        looser = CPProblem(problem.loss, stage, problem.alphas)
        return sweep(looser, steppers, blocks, blocks, beta)[0]

    free = [replace(b, limit=group_size(b.scope, b.shape)) for b in budgets]
    for beta in _FREE_BETAS:
        blocks = advance(blocks, free, beta)
        if time_spent() > 0.25:
            break

    excess = [max(b.usage(f) / b.limit, 1) for b, f in zip(budgets, blocks, strict=True)]
    n_stages = min(math.ceil(math.log(max(excess)) / -math.log(_SHRINK)), _MAX_STAGES)
    # The reserve stays for half as long again, while weak components find their place.
    for k in range(1, n_stages * 3 // 2 + 1):
        hurry = 4 * time_spent() - 1
        left = max(1 - max(k / n_stages, hurry), 0)
        stage = [
            replace(b, limit=int(b.limit * ratio**left), reserve=_RESERVE)
            for b, ratio in zip(budgets, excess, strict=True)
        ]
        blocks = advance(blocks, stage, MAX_BETA)
        if hurry >= 1:
            break
    return blocks
