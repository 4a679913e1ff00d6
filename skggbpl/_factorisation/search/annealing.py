"""Takes a free fit of a matrix to its budgets by ADMM, under a penalty that rises.

A weak penalty lets entries come and go, and a strong one freezes the supports. The objective may
rise on the way, which is why this belongs to the start and not to the solver.
"""

import math
from dataclasses import replace

import numpy as np

from skggbpl._data.base import Data
from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.base import Constraint, Guess
from skggbpl._factorisation.constraints.prices import median
from skggbpl._factorisation.losses.weighted import with_one_hessian
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search import initial, warmup
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._factorisation.steps.admm import ADMMStepper
from skggbpl._factorisation.steps.revival import balance, reseed
from skggbpl._parallel.shards import apply, gather, local, total
from skggbpl._typing import Array, Factor, Factors

# It takes 27 iterations, and one more for every 16 components.
_LEAST_ITERATIONS, _COMPONENTS_EACH = 27, 16
# The first and last penalty, for rows of one nonzero. A longer row can make up for more of what it
# loses, so they fall with the cube root of its length.
_PENALTIES = 0.4, 1.6
# If a step on the free fit gains k times this share of the objective, solving takes k iterations.
_GAIN_EACH = 1 / 800
# In one of those, a nonzero of a factor costs as much as this many multiply-adds a component.
_NONZERO_COST = 10
# Budgets must allow this many components a cell at rank 10, and twice as many at rank 100.
# Otherwise, and at a lower rank, annealing empties some components to fill the rest.
_LEAST_COVER, _LEAST_RANK = 0.85, 10
# float32 pays from this many multiply-adds in a product, and is safe for squares up to this size.
_LARGE, _RANGE = 2e6, 1e25


def anneal(search: Search, starts: Starts) -> Starts:
    """Where that cannot be done or would not pay, it leaves the start to `close_in`."""
    problem, (blocks,), began = search.problem, starts, search.time_spent
    count = length(problem.data.shape, problem.rank)
    search.is_settled = False
    if began >= 1 or problem.data.is_uneven or not _pays(problem, blocks, count):
        return starts
    dtype = _float_type(problem.data, problem.rank)
    factors = [apply(_rounded, block, dtype) for block in reseed(problem, blocks, search.rng)]
    steppers = [ADMMStepper(problem, mode, dtype) for mode in problem.free_modes]
    row_length = problem.rank * min(budget.density for budget in problem.constraints)
    first, last = np.divide(_PENALTIES, np.cbrt(row_length))
    for k in range(count):
        search.report(f"annealing, {k + 1} of {count}")
        done = min(max(k / (count - 1), (search.time_spent - began) / (1 - began)), 1)
        factors = [apply(np.asarray, factor, dtype) for factor in balance(problem, factors)]
        for mode, stepper in enumerate(steppers):
            block = problem.restrict(factors, mode)
            if not (rows := with_one_hessian(block.rows(factors[mode]))):
                return starts
            penalty = first * (last / first) ** done
            factors[mode] = stepper.step(rows, factors[mode], penalty, shrink=1 - done)
            block.read_ahead(factors[mode])
        if done == 1:  # sooner, if the deadline has hurried it
            break
    bars = [stepper.bars() for stepper in steppers]
    del steppers, block, rows
    blocks[:] = [apply(_clipped, factor, problem.data.dtype) for factor in factors]
    (blocks,) = initial.cut(search, starts)
    # Later stages change the problem on "auto" and "bic". Each component's own bar never settles.
    is_final = not (search.settings.automatic or search.settings.has_prices)
    if is_final and not any(budget.has_many_prices for budget in problem.constraints):
        search.problem = problem.under(_guessed(problem, blocks, bars, last))
        search.is_settled = True
    return [blocks]


def length(shape: tuple[int, ...], rank: int) -> int:
    """In iterations. Components beyond the number of features need none."""
    return _LEAST_ITERATIONS + min(rank, shape[1]) // _COMPONENTS_EACH


def _pays(problem: CPProblem, blocks: Factors, count: int) -> bool:
    """Whether so many iterations take fewer multiply-adds than those that they would spare."""
    data, rank = problem.data, problem.rank
    cover = rank * math.prod(budget.density for budget in problem.constraints)
    if rank < _LEAST_RANK or cover < _LEAST_COVER * math.log10(rank):
        return False
    rows = problem.restrict(blocks, 0).rows(blocks[0])
    stepped = rows.descend(blocks[0], 1.0, keep_zeros=False, exactly=False)
    objective = max(problem.objective(blocks), problem.resolution) or 1
    gain = (rows.value(blocks[0]) - rows.value(stepped)) / objective
    # Closing in leaves the solver about as many iterations as it took itself.
    spared = 2 * warmup.closing_length(problem, blocks) + gain / _GAIN_EACH
    rooms = [budget.room for budget in problem.constraints]
    n_nonzero = np.minimum([total(count_all, block) for block in blocks], rooms).sum()
    passes, rounds = 2 * data.n_nonzero * rank, 3 * sum(data.shape) * rank**2
    # Annealing's are in float32, and count half.
    return count * (passes + rounds) / 2 < spared * (passes + _NONZERO_COST * n_nonzero * rank)


def _float_type(data: Data[Factor], rank: int) -> np.dtype:
    """float32 doubles the speed of the products, and supports need no more digits."""
    sizes = [data.squared_norm, *(max(gather(np.max, w)) for w in data.mode_weights.values())]
    is_safe = all(1 / _RANGE < size < _RANGE for size in sizes)
    return np.dtype(np.float32) if is_safe and data.n_nonzero * rank > _LARGE else data.dtype


def _rounded(block: Array, dtype: np.dtype) -> Array:
    """For a narrower type, to 3 digits: the last ones depend on the threads, and would grow."""
    if dtype == block.dtype:
        return block
    mantissas, exponents = np.frexp(block)
    return np.ldexp(mantissas.astype(np.float16).astype(dtype), exponents)


def _clipped(factor: Array, dtype: np.dtype) -> Array:
    return np.maximum(factor, 0, dtype=dtype)


def _guessed(
    problem: CPProblem, blocks: Factors, bars: Factors, penalty: float
) -> list[Constraint]:
    """The budgets, with a guess at each cutoff: what ADMM charges to zero an entry at the bar."""
    rows = problem.loss.sample_rows([local(blocks[1])], problem.alphas[0], problem.background)
    size, budgets = median(rows.sizes(blocks[0])), []
    for budget, bar in zip(problem.constraints, bars, strict=True):
        is_known = size and budget.is_shared and local(bar).any()
        guess = (
            Guess(penalty * local(bar) ** 2 / 2 * np.ones(problem.rank), size) if is_known else None
        )
        budgets.append(replace(budget, guess=guess))
    return budgets
