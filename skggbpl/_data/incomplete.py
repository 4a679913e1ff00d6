"""A tensor with missing cells."""

import math
from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import inner, reconstruct, without
from skggbpl._data.base import LocalData, in_float64, same
from skggbpl._data.cells import Cells
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# The largest fill is sought among at most this many cells.
_SEARCHED = 2**22
# Of a sum over all cells, what the missing ones leave below this share is rounding.
_ROUNDING = 1e-12


class IncompleteData(LocalData):
    """A sum over the observed cells is the sum over all, less that over the missing.

    `zeroed` is X with 0 in the missing cells. `cells` lists those cells or, where that
    list would be the longer, the observed ones.
    """

    def __init__(self, zeroed: LocalData, cells: Cells, lists_missing: bool) -> None:
        super().__init__(zeroed.shape, zeroed.dtype, zeroed.squared_norm, zeroed.n_nonzero)
        self._zeroed, self._cells, self._lists_missing = zeroed, cells, lists_missing
        self._listed: tuple[int, Sequence[Array], Array] = 0, [], np.empty(0)
        self.n_observed = self.n_observed - cells.count if lists_missing else cells.count

    def _mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._zeroed.mttkrp(others, mode)

    def observed(self, mode: int) -> Array:
        none = math.prod(without(self.shape, mode)) if self._lists_missing else 0
        return self._cells.counts(mode) != none

    @property
    def listed_cells(self) -> Cells:
        return self._zeroed.listed_cells

    def observed_sums(self, others: Sequence[Array], mode: int) -> Array:
        listed = self._cells.mttkrp(in_float64(others), mode)
        if not self._lists_missing:
            return listed
        full = local(super().observed_sums(others, mode))
        return np.maximum(full - listed, _ROUNDING * full)

    def largest(self) -> float:
        return self._zeroed.largest()

    def largest_fill(self, factors: Sequence[Array]) -> float:
        """Of the model at the missing cells; or at its brightest, where most are missing."""
        if self._lists_missing:
            return float(self._cells.model(factors).max())
        return float(reconstruct(_brightest(factors)).max())

    def filled_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        fill, others = self._listed_mttkrp(factors, mode), without(factors, mode)
        if not self._lists_missing:
            fill = factors[mode] @ self.gram(others).astype(self.dtype) - fill
        return fill + self.mttkrp(others, mode)

    def _listed_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """Of the model at the listed cells. The objective's serves the next step too."""
        if mode != self._listed[0] or not same(factors, self._listed[1]):
            self._listed = mode, list(factors), self._cells.model_mttkrp(factors, mode)
        return self._listed[2]

    def model_squared_norm(self, factors: Sequence[Array]) -> float:
        listed = inner(factors[0], self._listed_mttkrp(factors, 0))
        if self._lists_missing:
            return super().model_squared_norm(factors) - listed
        return listed

    def exact_squared_error(self, factors: Sequence[Array]) -> float:
        factors = in_float64(factors)
        missing = super().model_squared_norm(factors) - self.model_squared_norm(factors)
        return max(self._zeroed.exact_squared_error(factors) - missing, 0.0)

    def sample_targets(self, features: Sequence[Array]) -> Array:
        return self._zeroed.sample_targets(features)

    def row_grams(self, others: Sequence[Array], mode: int, rows: slice) -> Array:
        grams = self._cells.row_grams(in_float64(others), mode, rows)
        if self._lists_missing:
            full = self.gram(others)
            np.subtract(full, grams, out=grams)
            grams[grams <= _ROUNDING * full] = 0
        return grams


def _brightest(factors: Sequence[Array]) -> list[Array]:
    """Of each factor, the rows that could give the largest cells; all of them, if they are few."""
    peaks, room, kept = [factor.max(axis=0) for factor in factors], _SEARCHED, list(factors)
    for done, mode in enumerate(np.argsort([*map(len, factors)])):
        count = min(len(factors[mode]), int(room ** (1 / (len(factors) - done))))
        bounds = factors[mode] @ np.prod(without(peaks, mode), axis=0)
        kept[mode], room = factors[mode][np.argsort(-bounds)[:count]], room // count
    return kept
