"""A tensor with missing cells, or with a weight for each cell."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from skggbpl._data.algebra import ROUNDING, SCRATCH, inner, reconstruct, without
from skggbpl._data.base import CellWeights, Excerpt, LocalData, in_float64, same
from skggbpl._data.cells import Cells
from skggbpl._parallel.shards import local
from skggbpl._parallel.threads import in_batches
from skggbpl._typing import Array


class IncompleteData(LocalData):
    """A sum over the observed cells is the sum over all, less that over the missing.

    `zeroed` is X with 0 in the missing cells. `cells` lists those cells or, where that
    list would be the longer, the observed ones. Those may have weights, which the cells of `zeroed`
    then have too.
    """

    def __init__(self, zeroed: LocalData, cells: Cells, lists_missing: bool) -> None:
        super().__init__(zeroed.shape, zeroed.dtype, zeroed.squared_norm, zeroed.n_nonzero)
        self._zeroed, self._cells, self._lists_missing = zeroed, cells, lists_missing
        self._listed: tuple[int, Sequence[Array], Array] = 0, [], np.empty(0)
        self.n_observed = self.n_observed - cells.count if lists_missing else cells.count
        self.n_stored = zeroed.n_stored + cells.count
        if (weights := cells.weights) is not None:
            self.cell_weights = CellWeights(weights.sum(), weights.min(), weights.max())

    def _mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._zeroed.mttkrp(others, mode)

    def unweighted_mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._unweighted.mttkrp(others, mode)

    @functools.cached_property
    def _unweighted(self) -> Cells | LocalData:
        return self.listed_cells.unweighted() if self.cell_weights else self._zeroed

    def log_weights(self, mode: int) -> Array:
        counts = self._cells.counts(mode)
        if self._cells.weights is None:
            return np.outer(counts > 0, [0.0, 1.0])
        sums = np.bincount(self._cells.coords()[mode], np.log(self._cells.weights), len(counts))
        return np.column_stack([sums, counts])

    def cells_above(self, factors: Sequence[Array], gap: float) -> Cells:
        return self._zeroed.cells_above(factors, gap)

    def squared_norm_under(self, columns: Mapping[int, Array]) -> float:
        return self._zeroed.squared_norm_under(columns)

    def model_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        listed = self._listed_mttkrp(factors, mode)
        return super().model_mttkrp(factors, mode) - listed if self._lists_missing else listed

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
        return np.maximum(full - listed, ROUNDING * full)

    def excerpt(self, is_kept: Array) -> Excerpt:
        marked = self._cells.of_samples(is_kept)
        return Excerpt(self._zeroed.excerpt(is_kept).listed, marked, self._lists_missing)

    def subsample(self, rows: Array) -> LocalData:
        cells = self._cells.subsample(rows)
        return IncompleteData(self._zeroed.subsample(rows), cells, self._lists_missing)

    def largest(self) -> float:
        return self._zeroed.largest()

    def largest_fill(self, factors: Sequence[Array]) -> float:
        """Where most cells are missing, it is sought where the model is brightest.

        What every sample lacks is missing by design, as scatter is from fluorescence. Nobody
        reads those fills, so they do not count.
        """
        coords = self._cells.coords()[1:]
        if self._lists_missing:
            features = _numbered(coords)
            is_seen = np.bincount(features)[features] < self.shape[0]
            return float(self._cells.model(factors).max(where=is_seen, initial=0))
        rows = _brightest(factors)
        model = reconstruct([factor[kept] for factor, kept in zip(factors, rows, strict=True)])
        tables, is_seen = [*map(_places, rows[1:], self.shape[1:])], np.zeros(model.shape[1:], bool)

        def mark(s: slice) -> None:
            places = np.array([t[index[s]] for t, index in zip(tables, coords, strict=True)])
            is_seen[tuple(places[:, places.min(axis=0) >= 0])] = True

        in_batches(mark, self._cells.count, self._cells.count)
        return float(model.max(where=is_seen, initial=0))

    def filled_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        fill, others = self._listed_mttkrp(factors, mode), without(factors, mode)
        if not self._lists_missing:
            fill = factors[mode] @ self.gram(others).astype(self.dtype) - fill
        return fill + self.mttkrp(others, mode)

    def _listed_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The MTTKRP of the model at the listed cells. The objective's serves the next step."""
        if mode != self._listed[0] or not same(factors, self._listed[1]):
            self._listed = mode, list(factors), self._cells.model_mttkrp(factors, mode)
        return self._listed[2]

    def model_squared_norm(self, factors: Sequence[Array]) -> float:
        listed = inner(factors[0], self._listed_mttkrp(factors, 0))
        if self._lists_missing:
            return super().model_squared_norm(factors) - listed
        return listed

    def exact_squared_error(self, factors: Sequence[Array]) -> float:
        if self.cell_weights:
            return super().exact_squared_error(factors)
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
            grams[grams <= ROUNDING * full] = 0
        return grams


def _brightest(factors: Sequence[Array]) -> list[Array]:
    """The rows of each factor that could give the largest cells; all of them, if they are few."""
    peaks, room, kept = [factor.max(axis=0) for factor in factors], SCRATCH, list(factors)
    for done, mode in enumerate(np.argsort([*map(len, factors)])):
        count = min(len(factors[mode]), int(room ** (1 / (len(factors) - done))))
        bounds = factors[mode] @ np.prod(without(peaks, mode), axis=0)
        kept[mode], room = np.argsort(-bounds)[:count], room // count
    return kept


def _places(kept: Array, size: int) -> Array:
    """Where each index below `size` is in `kept`, or -1."""
    places = np.full(size, -1)
    places[kept] = np.arange(len(kept))
    return places


def _numbered(coords: Sequence[Array]) -> Array:
    """Equal cells get equal numbers, none above their count or the size of a mode."""
    numbers = coords[0].astype(np.int64)
    for index in coords[1:]:
        numbers = np.unique(numbers * (int(index.max()) + 1) + index, return_inverse=True)[1]
    return numbers
