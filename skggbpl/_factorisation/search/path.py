"""Chooses budgets: the tightest at which the error stays within a tolerance of a free fit's.

From the free fit, a price on nonzeros rises step by step. At each price, every factor on
"auto" gets the budget that drops the entries not worth it, and the solver adapts. The step
at which the error passes the allowance is then narrowed down by bisection.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skggbpl._data import nonzeros
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.losses.base import in_full
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._parallel.shards import total
from skggbpl._solver.iteration import State
from skggbpl._typing import Array, Factor, Factors

# A free fit with a relative error below this counts as exact, and as having this error.
LEAST_ERROR = 1e-3
_PRICE_STEP, _BISECTIONS = 3.0, 2
# A budget is given up when this many more pairs of iterations like its last would not do.
_HORIZON, _MOST_PAIRS = 4, 12


class Point(NamedTuple):
    constraints: Sequence[Constraint]
    blocks: Factors
    error: float


def converge(search: Search, starts: Starts) -> Starts:
    return [_converged(search, search.problem, blocks) for blocks in starts]


def _converged(search: Search, problem: CPProblem, blocks: Factors) -> list[Factor]:
    """To within a small part of the allowance."""
    tol = min(search.settings.sparsity_tol / 200, 1e-3) or 1e-5
    return search.converged(problem, blocks, tol, LEAST_ERROR**2 * problem.loss.null_value)


def choose_budgets(search: Search, starts: Starts) -> Starts:
    problem, automatic = search.problem, search.settings.automatic
    fits = [_point(search, problem.constraints, blocks) for blocks in starts]
    best = min(fit.error for fit in fits)
    allowed = (1 + search.settings.sparsity_tol) * max(best, LEAST_ERROR)
    # At this price, even dropping every entry would use only about the allowance.
    count = sum(total(nonzeros.count_all, fits[0].blocks[m]) for m in automatic) or 1
    price = max(allowed**2 - best**2, 1e-12) * problem.loss.null_value / count

    # Many rotations of the factors fit about equally well. The sparsest has furthest to go; but
    # where only the codes are to be sparse, the one from the purest samples is nearest the truth.
    rivals = [fit for fit in fits if fit.error <= (allowed + best) / 2]
    good, worths = min(
        ((fit, _worths(search, fit)) for fit in (rivals[-1:] if automatic == [0] else rivals)),
        key=lambda pair: sum(each.room for each in _at_price(_PRICE_STEP * price, *pair)),
    )
    accepted = [_record(search, fit) for fit in fits if fit.error == best < good.error][:1]
    accepted.append(_record(search, good))
    refused: dict[tuple[int, ...], tuple[Array, float]] = {}
    del fits, rivals, starts[:]
    low, high, bisections = 0.0, math.inf, 0
    while bisections <= _BISECTIONS and search.time_spent < 1 and price > 0:
        search.report(f"budget {len(accepted) + len(refused)}")
        constraints = _at_price(price, good, worths)
        if (rooms := _rooms(constraints)) == _rooms(good.constraints):
            low = price
            if rooms == _rooms(_at_price(np.finfo(float).max / 2**64, good, worths)):
                break
        elif rooms in refused:
            high = price
        elif (trial := _adapt(search, constraints, good.blocks, allowed)).error <= allowed:
            good, low, worths = trial, price, _worths(search, trial)
            accepted.append(_record(search, trial))
        else:
            high, refused[rooms] = price, _record(search, trial)
        if low and high < math.inf:
            price, bisections = math.sqrt(low * high), bisections + 1
        else:
            price = low * _PRICE_STEP or high / _PRICE_STEP

    densities, errors = map(np.array, zip(*accepted, *reversed(refused.values()), strict=True))
    chosen = np.arange(len(errors)) == len(accepted) - 1
    search.path = {"density": densities, "relative_error": errors, "chosen": chosen}
    search.problem, search.allowed_error = problem.under(good.constraints), allowed
    return [[*good.blocks]]


def _point(search: Search, constraints: Sequence[Constraint], blocks: Factors) -> Point:
    state = State(blocks, search.problem.objective(blocks), False)
    return Point(constraints, blocks, search.problem.relative_error_at(state))


def _worths(search: Search, point: Point) -> dict[int, Factor]:
    """Of the entries of the factors on "auto"."""
    problem, blocks = search.problem, point.blocks
    options = in_full(0, np.zeros(problem.rank))
    return {
        mode: problem.restrict(blocks, mode).rows(blocks[mode]).appraise(blocks[mode], options)
        for mode in search.settings.automatic
    }


def _at_price(price: float, point: Point, worths: dict[int, Factor]) -> list[Constraint]:
    return [
        constraint.at_price(worths[mode], price) if mode in worths else constraint
        for mode, constraint in enumerate(point.constraints)
    ]


def _rooms(constraints: Sequence[Constraint]) -> tuple[int, ...]:
    return tuple(constraint.room for constraint in constraints)


def _adapt(search: Search, constraints: list[Constraint], blocks: Factors, allowed: float) -> Point:
    """Cut to the budgets, and iterate until it is clear whether the error is allowed."""
    problem, blocks = search.problem.under(constraints), list(blocks)
    for mode in problem.free_modes:
        rows = problem.restrict(blocks, mode).rows(blocks[mode])
        blocks[mode] = search.solver.move(rows, blocks[mode], constraints[mode])
    if any(problem.alphas):  # the error can then rise as the objective falls, until that has ended
        return _point(search, constraints, _converged(search, problem, blocks))
    error = _point(search, constraints, blocks).error
    if error > allowed:
        states = search.solver.states(problem, blocks, search.settings.stopping.tol)
        for state in itertools.islice(states, 1, 2 * _MOST_PAIRS, 2):
            last, error, blocks = error, problem.relative_error_at(state), state.blocks
            if not 0 < error - allowed < _HORIZON * (last - error) or search.time_spent >= 1:
                break
    return Point(constraints, blocks, error)


def _record(search: Search, point: Point) -> tuple[Array, float]:
    return search.problem.densities(point.blocks), point.error
