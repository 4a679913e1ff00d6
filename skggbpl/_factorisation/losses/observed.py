"""Quadratic rows that each have a Hessian of their own, over the cells that they observe."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skggbpl._data.algebra import SCRATCH, inverse
from skggbpl._data.base import Data
from skggbpl._factorisation.constraints.domain import Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.losses.quadratic import Batches, QuadraticRows
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Array, Factor, Factors


@dataclass
class Hessians:
    """Each row's Gram matrix in the columns that are learnt: at least `least`.

    To that come `damping`, `alpha` over the row's own weight, and the `tie_ridges`.
    """

    mode: int
    alpha: float
    damping: Array
    least: Array | float = 0.0
    tie_ridge: float = 0.0
    fixed: Fixed | None = None
    _only_batch: list[tuple[slice, Array]] = field(default_factory=list)

    def on(self, data: Data[Factor], others: Factors) -> Sequence[Any]:
        """The rows' `own`. The samples' are made shard by shard, and the rest by all together."""
        if self.mode == 0:
            return self, data.shards, others
        return (functools.partial(self, data, others),)

    def __call__(self, data: Data[Any], others: Factors) -> Batches:
        n_rows, size = data.shape[self.mode], max(SCRATCH // len(self.damping) ** 2, 1)
        batches = (slice(i, min(i + size, n_rows)) for i in range(0, n_rows, size))
        made = ((rows, self._of_rows(data, others, rows)) for rows in batches)
        if n_rows > size:
            return made
        # An exchange and the encoder ask several times, and one batch is often all there is.
        self._only_batch = self._only_batch or list(made)
        return iter(self._only_batch)

    def _of_rows(self, data: Data[Any], others: Factors, rows: slice) -> Array:
        grams, ridge = data.row_grams(others, self.mode, rows), self.alpha + self.damping
        if self.alpha and self.mode in data.mode_weights:
            ridge = self.alpha * inverse(data.mode_weights[self.mode][rows]) + self.damping
            grams = grams.repeat(len(ridge) // len(grams), axis=0)
        if self.fixed:
            grams *= self.fixed.mask
        diagonals = np.einsum("ijj->ij", grams)
        ridge = ridge + tie_ridges(diagonals, self.tie_ridge) if self.tie_ridge else ridge
        diagonals[:] = np.maximum(diagonals, self.least) + ridge
        return grams


@dataclass
class ObservedRows(QuadraticRows):
    """`hessian` is that of a typical row."""

    def value(self, point: Factor) -> float:
        return total(_value, point, self.target, *self.own)

    def descend(self, start: Factor, gamma: float, keep_zeros: bool, exactly: bool) -> Factor:
        """Solve exactly, since that costs less than the Hessians do."""
        return self._solve(start, 0 if keep_zeros else len(self.hessian), overwrite=False)

    def prune(self, point: Factor, limit: Limit) -> Factor:
        return limit.keep_best(point, apply(_weighted_squares, point, *self.own))


def tie_ridges(curvatures: Array, share: float) -> Array:
    """That share of a row's mean curvature; but so little that a short component still counts."""
    return np.minimum(share * curvatures.mean(axis=-1, keepdims=True), share**0.5 * curvatures)


def _value(point: Array, target: Array, hessians: Callable[..., Batches], *source: Any) -> float:
    point = point.astype(float, copy=False)
    return sum(
        float(np.vdot((own @ point[rows, :, None])[..., 0] / 2 - target[rows], point[rows]))
        for rows, own in hessians(*source)
    )


def _weighted_squares(point: Array, hessians: Callable[..., Batches], *source: Any) -> Array:
    return np.concatenate(
        [
            np.einsum("ijj->ij", own) * np.square(point[rows], dtype=float)
            for rows, own in hessians(*source)
        ]
    )
