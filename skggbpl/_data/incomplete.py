"""A tensor with missing cells."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from skggbpl._data.algebra import as_matrix_factors, inner, without
from skggbpl._data.base import LocalData, in_float64, same
from skggbpl._data.cells import Cells
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# The most entries of samples' Gram matrices that are held at once.
_BATCH = 2**23
# A sample counts as showing at least this share of each component's squared norm.
_LEAST_SEEN = 1e-6
# Of a sum over all cells, what the missing ones leave below this share is rounding.
_ROUNDING = 1e-12


class IncompleteData(LocalData):
    """A sum over the observed cells is the sum over all, less that over the missing.

    `zeroed` is X with 0 in the missing cells. `cells` lists those cells or, where that
    list would be the longer, the observed ones.
    """

    complete = False

    def __init__(self, zeroed: LocalData, cells: Cells, lists_missing: bool) -> None:
        super().__init__(zeroed.shape, zeroed.dtype, zeroed.squared_norm, zeroed.n_nonzero)
        self._zeroed, self._cells, self._lists_missing = zeroed, cells, lists_missing
        self._listed: tuple[int, Sequence[Array], Array] = 0, [], np.empty(0)
        self._batch: tuple[slice, Sequence[Array], Array] = slice(0), [], np.empty(0)

    def _mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._zeroed.mttkrp(others, mode)

    def observed(self, mode: int) -> Array:
        none = math.prod(without(self.shape, mode)) if self._lists_missing else 0
        return self._cells.counts(mode) != none

    @property
    def n_observed(self) -> int:
        listed = self._cells.count
        return math.prod(self.shape) - listed if self._lists_missing else listed

    @property
    def nonzero_cells(self) -> Cells:
        return self._zeroed.nonzero_cells

    def observed_sums(self, others: Sequence[Array], mode: int) -> Array:
        listed = self._cells.mttkrp(in_float64(others), mode)
        if not self._lists_missing:
            return listed
        full = local(super().observed_sums(others, mode))
        return np.maximum(full - listed, _ROUNDING * full)

    def largest(self) -> float:
        return self._zeroed.largest()

    def largest_fill(self, factors: Sequence[Array]) -> float:
        """Of the model at the missing cells; or at all cells, where most are missing."""
        if self._lists_missing:
            return float(self._cells.model(factors).max())
        left, right = as_matrix_factors(factors)
        size = max(_BATCH // len(right), 1)
        return float(max((left[i : i + size] @ right.T).max() for i in range(0, len(left), size)))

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

    def sample_grams(self, features: Sequence[Array]) -> Iterator[tuple[slice, Array]]:
        n_samples, size = self.shape[0], max(_BATCH // features[0].shape[1] ** 2, 1)
        for first in range(0, n_samples, size):
            rows = slice(first, min(first + size, n_samples))
            # The encoder asks several times, and one batch is often all there is.
            if rows != self._batch[0] or not same(features, self._batch[1]):
                self._batch = rows, features, self._observed_grams(features, rows)
            yield rows, self._batch[2]

    def _observed_grams(self, features: Sequence[Array], rows: slice) -> Array:
        grams = self._cells.sample_grams(features, rows)
        full = self.gram(features)
        if self._lists_missing:
            np.subtract(full, grams, out=grams)
            grams[grams <= _ROUNDING * full] = 0
        # A component that a sample barely shows would otherwise get an absurd weight.
        diagonals = np.einsum("ijj->ij", grams)
        np.maximum(diagonals, _LEAST_SEEN * np.diag(full), out=diagonals)
        return grams
