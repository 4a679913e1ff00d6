"""Takes a free fit of a matrix to its budgets by ADMM, under a penalty rho that rises.

A weak one lets entries come and go, and a strong one freezes the supports. The objective may
rise on the way, which is why this belongs to the start and not to the solver.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from skggbpl._data.base import Data
from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.limit import Guess, Limit
from skggbpl._factorisation.constraints.penalties import median
from skggbpl._factorisation.descent import Start, report_start
from skggbpl._factorisation.initialisation.starts import cut
from skggbpl._factorisation.losses.weighted import with_one_hessian
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.admm import ADMMStepper
from skggbpl._factorisation.steps.replacement import reseed
from skggbpl._factorisation.steps.scales import balance
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import apply, gather, local, total
from skggbpl._parallel.threads import SMALL_WORK
from skggbpl._typing import Array, Factor, Factors

# It takes 27 iterations, and one more for every 16 components.
_LEAST_ITERATIONS, _COMPONENTS_EACH = 27, 16
# The first and last rho, for rows of one nonzero. A longer row can make up for more of what it
# loses, so they fall with the cube root of its length.
_RHOS = 0.4, 1.6
# If a step on the free fit gains k times this share of the loss, solving takes k iterations.
_GAIN_EACH = 1 / 800
# In one of those, a nonzero costs as much as this many multiply-adds a component.
_NONZERO_COST = 10
# Budgets must allow this many components a cell at rank 10, and twice as many at rank 100.
# Otherwise, and at a lower rank, annealing empties some components to fill the rest.
_LEAST_COVER, _LEAST_RANK = 0.85, 10


def pays(problem: CPProblem, blocks: Factors, closing_length: int) -> bool:
    """Whether annealing suits the problem, and takes fewer multiply-adds than it would spare."""
    data, rank, alphas = problem.data, problem.rank, problem.alphas
    shares_a_hessian = problem.loss.family.is_quadratic and not data.is_uneven
    # Under a ridge on one factor alone, the scale has no best value, and annealing lets it drift.
    if not shares_a_hessian or len(alphas) > 2 or all(alphas) != any(alphas) or rank < _LEAST_RANK:
        return False
    cover = rank * math.prod(limit.density for limit in problem.limits)
    if cover < _LEAST_COVER * math.log10(rank) or all(limit.is_free for limit in problem.limits):
        return False
    rows = problem.rows(blocks, 0)
    stepped = rows.descend(blocks[0], 1.0, keep_zeros=False, exactly=False)
    loss = max(problem.loss.value(blocks), problem.resolution) or 1
    gain = (rows.value(blocks[0]) - rows.value(stepped)) / loss
    # Closing in leaves the solver about as many iterations as it took itself.
    spared = 2 * closing_length + gain / _GAIN_EACH
    rooms = [limit.room for limit in problem.limits]
    n_nonzero = np.minimum([total(count_all, block) for block in blocks], rooms).sum()
    passes, rounds = 2 * data.n_nonzero * rank, 3 * sum(data.shape) * rank**2
    # Annealing's are in float32, and count half.
    own = length(data.shape, rank) * (passes + rounds) / 2
    return own < spared * (passes + _NONZERO_COST * n_nonzero * rank)


def anneal(
    problem: CPProblem, free: Factors, is_final: bool, rng: np.random.Generator, deadline: Deadline
) -> Start | None:
    """The annealed start; or None, if a strong ridge leaves weighted rows no shared Hessian.

    Unless `is_final`, later stages will change the limits.
    """
    dtype = _float_type(problem.data, problem.rank)
    factors = [apply(_rounded, block, dtype) for block in reseed(problem, free, rng)]
    steppers = [ADMMStepper(problem, mode, dtype) for mode in problem.free_modes]
    row_length = problem.rank * min(limit.density for limit in problem.limits)
    first, last = np.divide(_RHOS, np.cbrt(row_length))
    count = length(problem.data.shape, problem.rank)
    for progress in itertools.chain([0], deadline.paced(count - 1)):
        report_start(problem, f"annealing, {progress:.0%}")
        factors = [apply(np.asarray, factor, dtype) for factor in balance(problem, factors)]
        for mode, stepper in enumerate(steppers):
            block = problem.restrict(factors, mode)
            if not (rows := with_one_hessian(block.rows())):
                return None
            rho = first * (last / first) ** progress
            factors[mode] = stepper.step(rows, factors[mode], rho, shrink=1 - progress)
            block.read_ahead(factors[mode])
    bars = [stepper.bars() for stepper in steppers]
    del steppers, stepper, block, rows
    factors = cut(problem, [apply(_clipped, factor, problem.data.dtype) for factor in factors])
    if not is_final or any(limit.is_by_component for limit in problem.limits):
        return Start(problem, factors)  # each component's own bar never settles
    return Start(problem.under(_guessed(problem, factors, bars, last)), factors, is_settled=True)


def length(shape: tuple[int, ...], rank: int) -> int:
    """The iterations that annealing takes. Components beyond the number of features need none."""
    return _LEAST_ITERATIONS + min(rank, shape[1]) // _COMPONENTS_EACH


def _float_type(data: Data[Factor], rank: int) -> np.dtype:
    """float32 doubles the speed of large products, and supports need no more digits."""
    sizes = [data.squared_norm, *(max(gather(np.max, w)) for w in data.mode_weights.values())]
    most = math.sqrt(np.finfo(np.float32).max)
    is_safe = all(1 / most < size < most for size in sizes)
    return np.dtype(np.float32) if is_safe and data.n_nonzero * rank > SMALL_WORK else data.dtype


def _rounded(block: Array, dtype: np.dtype) -> Array:
    """The block in a narrower type, to 3 digits: later ones depend on the threads, and grow."""
    if dtype == block.dtype:
        return block
    mantissas, exponents = np.frexp(block)
    return np.ldexp(mantissas.astype(np.float16).astype(dtype), exponents)


def _clipped(factor: Array, dtype: np.dtype) -> Array:
    return np.maximum(factor, 0, dtype=dtype)


def _guessed(problem: CPProblem, blocks: Factors, bars: Factors, rho: float) -> list[Limit]:
    """The budgets, with a guess at each cutoff: what ADMM charges to zero an entry at the bar."""
    size, budgets = median(problem.sample_rows(problem.features(blocks)).sizes(blocks[0])), []
    for budget, bar in zip(problem.limits, bars, strict=True):
        if size and budget.is_shared and local(bar).any():
            cutoffs = np.full(problem.rank, rho * local(bar) ** 2 / 2)
            budget = replace(budget, guess=Guess(cutoffs, size))
        budgets.append(budget)
    return budgets
