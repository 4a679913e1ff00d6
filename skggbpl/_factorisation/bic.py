"""Sets the penalties of "bic": from the noise of a free fit, and then from each component's use."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.schwarz import Schwarz
from skggbpl._factorisation.descent import ROUNDS, Start, roughly_fitted
from skggbpl._factorisation.encoder import at_penalties
from skggbpl._factorisation.noise.dispersion import holds_counts
from skggbpl._factorisation.problem import EXACT, CPProblem
from skggbpl._factorisation.reader import Reader
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Factors


def with_penalties(
    start: Start, reader: Reader, rng: np.random.Generator, deadline: Deadline
) -> Start:
    """With no time left, the odds stay even. A later start keeps the first one's noise."""
    free = start._replace(problem=unpenalised(start.problem))
    problem, blocks, *_ = start = roughly_fitted(free, rng, deadline.halfway())
    unit = unit_of(problem) or _unit(problem, blocks, reader)
    start = start._replace(problem=for_noise(problem, unit))
    for round_ in range(ROUNDS):
        if deadline.is_past:
            break
        problem, blocks = start.problem, list(start.blocks)
        for mode, limit in enumerate(problem.limits):
            if limit.is_penalised:
                found = at_penalties(problem.rows(blocks, mode), limit.penalties)
                blocks[mode] = apply(np.asarray, found, problem.data.dtype)
        # Among few samples, a component that chance let in would else vouch for itself.
        start = refitted(start._replace(blocks=blocks), rng, deadline, pooled=round_ == 0)
    return start


def refitted(
    start: Start, rng: np.random.Generator, deadline: Deadline, pooled: bool = False
) -> Start:
    """Fit whatever is learnt, and set the penalties for that fit's use of the components."""
    start = roughly_fitted(start, rng, deadline) if start.problem.free_modes[1:] else start
    return start._replace(problem=for_usage(start.problem, start.blocks, pooled))


def unpenalised(problem: CPProblem) -> CPProblem:
    return _changed(problem, lambda limit, _: replace(limit, charged=None))


def for_noise(problem: CPProblem, unit: float) -> CPProblem:
    n_samples, n_cells, _ = problem.data.tally
    sizes = n_samples, *problem.data.shape[1:]
    return _changed(problem, lambda limit, mode: limit.for_noise(unit, sizes[mode], n_cells))


def for_usage(problem: CPProblem, blocks: Factors, pooled: bool = False) -> CPProblem:
    return _changed(problem, lambda limit, mode: limit.for_usage(blocks[mode], pooled))


def unit_of(problem: CPProblem) -> float:
    """The loss that counts as 1 in the log-likelihood; 0 until that is known."""
    return next(limit.unit for limit in problem.limits if isinstance(limit, Schwarz))


def _changed(problem: CPProblem, change: Callable[[Schwarz, int], Schwarz]) -> CPProblem:
    limits = enumerate(problem.limits)
    return problem.under([change(x, mode) if isinstance(x, Schwarz) else x for mode, x in limits])


def _unit(problem: CPProblem, blocks: Factors, reader: Reader) -> float:
    """The loss's scale. For counts it is a log-likelihood, times the mean of the user's weights.

    For other data, the mean deviance stands in.
    """
    loss, (_, n_cells, weight) = problem.loss, problem.data.tally
    if loss.family.beta == 1 and holds_counts(problem.data):
        return weight / n_cells / np.mean(reader.feature_weights)
    fitted = sum(total(count_all, block) for block in blocks)
    value = max(loss.value(problem.factors(blocks), exactly=True), EXACT * loss.null_value)
    return 2 * value / max(n_cells - fitted, n_cells / 10, 1)
