"""A step on one factor by ADMM, which is nearly all matrix products.

The factor has two copies. The *free* one fits best and may be negative, the *sparse* one is within
the budget, and a dual pulls them together. A row with the Hessian G and the target t goes through
rounds of

    free   = argmin  a G a / 2 - a . t + rho |a - sparse + dual|^2 / 2
    sparse = threshold(free + dual)
    dual  += free - sparse

The units give G a diagonal of ones, and each row a weight of one. So one rho and one threshold suit
all the components, and the copies hold still while the other factor's columns change length.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from skggbpl._data.algebra import inverse
from skggbpl._factorisation.constraints.counts import Count
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._factorisation.problem import CPProblem
from skggbpl._kernels import admm as kernels
from skggbpl._parallel.shards import apply
from skggbpl._parallel.threads import split_alike
from skggbpl._typing import Array, Factor

# A step aims this many times as far as the minimum, and a round moves the copies this many times.
_STEP_RELAXATION, _ROUND_RELAXATION = 1.7, 1.5
# The other factor sees this much of the free copy, and the rest of the sparse. At 1 it can diverge.
_FREE_SHARE = 0.75
# A cutoff that the rows share is taken from as many of them as keep about this many entries.
_ENOUGH_KEPT = 2000


class _Step(NamedTuple):
    """What is alike for all the rows."""

    resolvent: Array  # rho * inverse(G + rho)
    lengths: Array  # by component, the unit
    rho: float
    shrink: float


class ADMMStepper:
    """The steps of one factor, whose sparse copy and dual it keeps from one to the next."""

    def __init__(self, problem: CPProblem, mode: int, dtype: np.dtype) -> None:
        data, self._budget = problem.data, problem.limits[mode]
        self._roots = apply(np.sqrt, data.mode_weights.get(mode, np.ones((1, 1))))
        self._indices = range(data.shape[mode]) if mode else data.sample_ranges
        self._pair: Factor | None = None  # the sparse copy, and the dual
        self._dtype, self._turn = dtype, 0

    def step(self, rows: QuadraticRows, factor: Factor, rho: float, shrink: float) -> Factor:
        """The next `factor`, of the same type: a blend of the copies, and so not yet feasible."""
        curvature = rows.curvature
        lengths = np.sqrt(curvature + np.finfo(np.float32).eps * (curvature.mean() or 1))
        resolvent = _resolvent(rows.hessian / lengths / lengths[:, None], rho, self._dtype)
        if self._pair is None:
            self._pair = apply(_first_pair, factor, self._roots, lengths)
        step, self._turn = _Step(resolvent, lengths, rho, shrink), self._turn + 1
        bars = apply(np.multiply, self.bars(), self._budget.domain.counted[None])
        return apply(_two_rounds, self._pair, factor, rows.target, self._roots, bars, step)

    def bars(self) -> Factor:
        """The thresholds, which meet the budget now. Holding them for a whole step is steadier."""
        budget = self._budget
        if not isinstance(budget, Count) or budget.is_free:
            return np.zeros(1)
        stride = budget.max_nonzeros // _ENOUGH_KEPT if budget.is_shared else 1
        stride = min(max(stride, 1), budget.domain.shape[0])
        some = range(self._turn % stride, budget.domain.shape[0], stride)
        budget = budget.for_rows(len(some)) if stride > 1 else budget
        return budget.cutoffs(apply(_scores, self._pair, self._indices, some))


def _resolvent(hessian: Array, rho: float, dtype: np.dtype) -> Array:
    """Its condition number is at most 1 + rank / rho, which even float32 can bear."""
    factorise, invert = get_lapack_funcs(["potrf", "potri"], dtype=dtype)
    upper, _ = invert(factorise(hessian / rho + np.eye(len(hessian)))[0])
    upper.flat[:: len(upper) + 1] /= 2
    return upper + upper.T


def _first_pair(factor: Array, roots: Array, lengths: Array) -> Array:
    return np.stack([factor * (roots * lengths).astype(factor.dtype), np.zeros_like(factor)])


def _scores(pair: Array, indices: range, some: range) -> Array:
    """The scores of those rows of a shard that are among `some`."""
    sparse, dual = pair[:, (some.start - indices.start) % some.step :: some.step]
    return np.maximum(sparse + dual, 0, dtype=float)


def _two_rounds(
    pair: Array, factor: Array, target: Array, roots: Array, bars: Array, step: _Step
) -> Array:
    """Update `pair`, and return the blend. One round is unstable, and a third gains little."""
    out, cast = np.empty_like(factor), factor.dtype.type
    resolvent, units = step.resolvent, cast(roots * step.lengths)
    bars, options = cast(bars), cast([step.shrink, _ROUND_RELAXATION])
    reach = cast(_STEP_RELAXATION / step.rho / step.lengths**2)

    def of_rows(s: slice) -> None:
        (sparse, dual), free = pair[:, s], out[s]
        own_units, own_bars = (each[s] if len(each) > 1 else each for each in (units, bars))
        behind = factor[s] * ((_STEP_RELAXATION - 1) * own_units)
        wanted = target[s] * (reach * own_units) + behind + sparse - dual
        for _ in range(2):
            np.matmul(wanted, resolvent, out=free)
            kernels.threshold(kernels.Rows(free, behind, sparse, dual, wanted), own_bars, *options)
        free += (1 / _FREE_SHARE - 1) * sparse
        free *= _FREE_SHARE * inverse(own_units)

    split_alike(of_rows, len(out), 2 * out.size * (len(resolvent) + 50))  # 50 for the light passes
    return out
