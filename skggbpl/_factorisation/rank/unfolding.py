"""A dense matrix that stands for X: some samples, and their fullest features."""

import math
from typing import NamedTuple

import numpy as np

from skggbpl._data.algebra import SCRATCH
from skggbpl._data.base import Data, Excerpt, LocalData
from skggbpl._data.cells import Cells
from skggbpl._parallel.shards import gather
from skggbpl._typing import Array, Factor

# The shorter side has at most this many indices.
_WIDTH = 800
# The samples are at least so many, and so many for each column.
_LEAST, _PER_COLUMN = 1000, 12


class Unfolding(NamedTuple):
    """It is no wider than it is tall. `weights` is None if all cells count alike."""

    values: Array
    weights: Array | None


def unfolded(data: Data[Factor], rng: np.random.Generator) -> Unfolding:
    n_samples, width = data.shape[0], min(math.prod(data.shape[1:]), _WIDTH)
    wanted = min(max(_LEAST, _PER_COLUMN * width), SCRATCH / width)
    is_drawn = data.scatter(rng.random(n_samples) < wanted / n_samples)
    parts = gather(_excerpt, data.shards, data.sample_ranges, is_drawn)
    keys = [_keys(part.listed, rows.start) for rows, part in parts]
    rows = _Fullest(np.concatenate([each[0] for each in keys]), SCRATCH // _WIDTH, rng)
    limit = _WIDTH if len(rows.keys) > _WIDTH else SCRATCH // (len(rows.keys) or 1)
    columns = _Fullest(np.concatenate([each[1] for each in keys]), limit, rng)
    # Cells that are not wanted go to a last row and column.
    values = np.zeros((len(rows.keys) + 1, len(columns.keys) + 1))
    for (row, column), (_, part) in zip(keys, parts, strict=True):
        values[rows.places(row), columns.places(column)] = part.listed.values

    weights = np.ones_like(values) if any(part.marked for _, part in parts) else None
    for samples, (_, marked, marks_missing) in parts:
        if marked and weights is not None:
            if not marks_missing:
                is_here = (rows.keys >= samples.start) & (rows.keys < samples.stop)
                weights[np.append(is_here, True)] = 0
            row, column = _keys(marked, samples.start)
            own = 0 if marks_missing else marked.weighed(np.ones(marked.count))
            weights[rows.places(row), columns.places(column)] = own
    values, weights = values[:-1, :-1], None if weights is None else weights[:-1, :-1]
    if values.any(axis=1).sum() < values.any(axis=0).sum():
        values, weights = values.T, None if weights is None else weights.T
    is_kept = np.ix_(values.any(axis=1), values.any(axis=0))
    is_even = weights is None or np.all(weights[is_kept] == 1)
    return Unfolding(values[is_kept], None if weights is None or is_even else weights[is_kept])


def _excerpt(data: LocalData, rows: range, is_kept: Array) -> tuple[range, Excerpt]:
    return rows, data.excerpt(is_kept)


def _keys(cells: Cells, first: int) -> tuple[Array, Array]:
    """Each cell's row and column. The latter may wrap around, and still parts the columns."""
    (row, *indices), column = cells.coords(), np.zeros(cells.count, np.int64)
    for index, size in zip(indices, cells.shape[1:], strict=True):
        column = column * size + index
    return row + first, column


class _Fullest:
    """The keys that occur most often. Ties go by chance."""

    def __init__(self, keys: Array, limit: int, rng: np.random.Generator) -> None:
        self._is_small = not len(keys) or 0 <= keys.min() <= keys.max() < SCRATCH
        if self._is_small:
            counts = np.bincount(keys)
            distinct, counts = np.flatnonzero(counts), counts[counts > 0]
        else:
            distinct, counts = np.unique(keys, return_counts=True)
        self.keys = np.sort(distinct[np.argsort(rng.random(len(counts)) / 2 - counts)[:limit]])

    def places(self, keys: Array) -> Array:
        """Where each key is among the fullest; one past the last, for the others."""
        if self._is_small:
            table = np.full(self.keys.max(initial=0) + 2, len(self.keys))
            table[self.keys] = np.arange(len(self.keys))
            return table.take(keys, mode="clip")
        places = np.searchsorted(self.keys, keys)
        return np.where(self.keys.take(places, mode="clip") == keys, places, len(self.keys))
