"""Which start a fit gets, and how that is brought within the limits."""

from collections.abc import Sequence

import numpy as np

from skggbpl._data.whitened import Whitened
from skggbpl._factorisation.descent import (
    DEFAULT_TOL,
    Start,
    descend_to_the_end,
    report_start,
    taken,
)
from skggbpl._factorisation.initialisation import annealing, continuation, starts, subsample, svd
from skggbpl._factorisation.initialisation.multistart import best_of
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._parallel.clock import Deadline
from skggbpl._solver.driver import Stopping
from skggbpl._typing import Array

# Up to this rank the mean, which NNDSVD begins from, tends to stay as a component. Under the
# other losses a rival start costs far more.
_LOW_RANK, _LOW_RANK_OTHERWISE = 30, 10


def initialise(
    problem: CPProblem,
    settings: Settings,
    given: Sequence[Array | None] | None,
    rng: np.random.Generator,
    deadline: Deadline,
    is_restart: bool = False,
) -> Start:
    """A start within the limits. None in `given` is drawn."""
    report_start(problem, "first factors", at_once=True)
    if given:
        return Start(problem, starts.cut(problem, starts.completed(problem, given, rng)))
    if settings.init != "auto":
        blocks = starts.named(problem, settings.init, rng, deadline)
        return Start(problem, starts.cut(problem, blocks))
    # Budgets on "auto" are chosen between rival starts, of which a subsample leaves only one.
    if settings.auto_modes or not (part := subsample.of(problem, rng)):
        return _on_all_samples(problem, settings, rng, deadline, is_restart)

    def fitted_to(part: CPProblem, is_restart: bool) -> Start:
        start = initialise(part, settings, None, rng, deadline.halfway(), is_restart)
        # A closer fit to a subsample is no closer to X.
        until = Stopping(deadline, max(settings.tol, DEFAULT_TOL))
        return start._replace(blocks=[*descend_to_the_end(start, until, rng).state.blocks])

    fit = fitted_to(part, is_restart)
    # These losses have poorer minima, and on the smallest subsample a second start costs little.
    if not (problem.loss.family.is_quadratic or fit.has_many_samples or deadline.is_past):
        fit = min(fit, fitted_to(part, True), key=lambda s: s.problem.objective(s.blocks))
    learnt = fit.problem.features(fit.blocks), subsample.guess_from(fit)
    start = subsample.extended(problem, *learnt)
    if deadline.is_past or subsample.agree(start, fit):
        return start
    if subsample.agree(start, subsample.extended(fit.problem, *learnt)):
        return start  # only its rough codes set it apart
    # The subsample has missed a few large or unusual samples, or made too much of them.
    other = _on_all_samples(problem, settings, rng, deadline, is_restart)
    return other._replace(blocks=[*best_of(other.problem, [other.blocks, start.blocks], deadline)])


def _on_all_samples(
    problem: CPProblem,
    settings: Settings,
    rng: np.random.Generator,
    deadline: Deadline,
    is_restart: bool,
) -> Start:
    # The SVD shares a matrix's components out by strength, as chance does not. For a
    # tensor it is too rough to help, and a restart needs something new.
    family, terms = problem.loss.family, None
    is_first_matrix = len(problem.limits) == 2 and not is_restart
    if is_first_matrix and family.is_quadratic:
        whitened = Whitened.by_weights(problem.data)
        terms = svd.singular_terms(whitened, problem.rank, rng)
        blocks = starts.from_singular_terms(whitened, terms)
    elif is_first_matrix and family.beta == 1 and not problem.background:
        blocks = starts.from_whitened_counts(problem, rng, deadline.halfway())
    else:
        blocks = starts.at_random(problem, rng, deadline.halfway())
    blocks = continuation.fit_freely(problem, taken(blocks), rng, deadline.halfway())
    costs = continuation.cutting_costs(problem, blocks)
    count = continuation.closing_length(problem, blocks, sum(costs))

    # At a low rank, a rival start is made of the purest samples or features. That rival beats
    # annealing if one factor has no budget and can hold them whole, or if each component has one.
    is_low_rank = 1 < problem.rank <= (_LOW_RANK if family.is_quadratic else _LOW_RANK_OTHERWISE)
    suits_a_rival = any(limit.is_free or limit.is_by_component for limit in problem.limits)
    if not (is_low_rank and suits_a_rival) and annealing.pays(problem, blocks, count):
        is_final = not (settings.auto_modes or settings.has_penalties)
        if annealed := annealing.anneal(problem, blocks, is_final, rng, deadline):
            return annealed

    # A background gives the mean a place of its own, and so needs no rival.
    rival, may_keep_the_mean = None, is_first_matrix and is_low_rank and not problem.background
    if may_keep_the_mean and (any(costs) or settings.auto_modes):
        tightest = int(np.argmax(costs)) if any(costs) else settings.auto_modes[0]
        rival = starts.from_purest_rows(problem, terms, tightest, rng)
    del terms
    blocks = continuation.close_in(problem, taken(blocks), count, rng, deadline)
    if rival is None or (settings.auto_modes and not settings.has_penalties):
        return Start(problem, blocks, rival)
    return Start(problem, [*best_of(problem, [blocks, rival], deadline)])
