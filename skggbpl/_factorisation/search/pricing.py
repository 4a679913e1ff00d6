"""Sets the prices of "bic": from the noise of a free fit, and then from each component's use."""

import numpy as np

from skggbpl._data.base import LocalData
from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.evidence import Evidence
from skggbpl._factorisation.encoder import at_prices
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._factorisation.search.path import LEAST_ERROR
from skggbpl._parallel.shards import apply, gather, total
from skggbpl._typing import Factor, Factors

_ROUNDS, _TOL = 6, 1e-3


def set_prices(search: Search, starts: Starts) -> Starts:
    """A later start keeps the first one's noise."""
    problem, (blocks,) = unpriced(search.problem), starts
    blocks = search.converged(problem, blocks, _TOL)
    search.unit = search.unit or _unit(problem, blocks)
    search.problem = for_noise(problem, search.unit)
    for round_ in range(_ROUNDS):
        for mode, constraint in enumerate(search.problem.constraints):
            if constraint.is_priced:
                rows = search.problem.restrict(blocks, mode).rows(blocks[mode])
                found = at_prices(rows, constraint.prices)
                blocks[mode] = apply(np.asarray, found, problem.data.dtype)
        # Among few samples, a component that chance let in would else vouch for itself.
        blocks = settled(search, blocks, pooled=round_ == 0)
        if search.time_spent >= 1:
            break
    return [blocks]


def settled(search: Search, blocks: list[Factor], pooled: bool = False) -> list[Factor]:
    """Fit whatever is learnt; and give `search.problem` the prices for that fit's use."""
    if search.problem.free_modes[1:]:
        blocks = search.converged(search.problem, blocks, _TOL)
    search.problem = for_usage(search.problem, blocks, pooled)
    return blocks


def unpriced(problem: CPProblem) -> CPProblem:
    if not any(each.is_priced for each in problem.constraints):
        return problem
    return problem.under(
        [c.unpriced() if isinstance(c, Evidence) else c for c in problem.constraints]
    )


def for_noise(problem: CPProblem, unit: float) -> CPProblem:
    n_cells = problem.data.n_observed
    return problem.under(
        [
            each.for_noise(unit, n_cells / each.shape[0]) if isinstance(each, Evidence) else each
            for each in problem.constraints
        ]
    )


def for_usage(problem: CPProblem, blocks: Factors, pooled: bool = False) -> CPProblem:
    pairs = zip(problem.constraints, blocks, strict=True)
    return problem.under(
        [c.for_usage(b, pooled) if isinstance(c, Evidence) else c for c, b in pairs]
    )


def _unit(problem: CPProblem, blocks: Factors) -> float:
    """1 for counts, whose loss is a log-likelihood. Any other has a scale: the mean deviance."""
    data, loss = problem.data, problem.loss
    if loss.family.beta == 1 and all(gather(_holds_whole_numbers, data.shards)):
        return 1.0
    fitted = sum(total(count_all, block) for block in blocks)
    value = max(loss.value(problem.factors(blocks), exactly=True), LEAST_ERROR**2 * loss.null_value)
    return 2 * value / max(data.n_observed - fitted, data.n_observed / 10, 1)


def _holds_whole_numbers(data: LocalData) -> bool:
    return not np.any(data.listed_cells.values % 1)
