"""Picks the class for an array in memory that comes with weights, and checks those."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skggbpl._data.base import LocalData
from skggbpl._data.cells import Cells
from skggbpl._data.incomplete import IncompleteData
from skggbpl._data.local import (
    as_coo,
    as_dense,
    check_indices,
    check_room_for_cells,
    float_type,
    is_dask,
    is_sparse,
    local_data,
    refuse_zeros,
    strided,
)
from skggbpl._data.sparse import SparseData
from skggbpl._data.totals import checked_totals
from skggbpl._data.weighted import ModeWeightedData
from skggbpl._typing import Array


@dataclass(frozen=True)
class Weighted:
    """An array, and others with as many axes. Broadcast, their product is the cells' weights."""

    array: Any
    weights: Sequence[Any] = ()
    is_by_cell: bool = False  # whether they vary both ways, which a chunk of one row cannot show

    @classmethod
    def of(cls, X: Any) -> "Weighted":
        return X if isinstance(X, Weighted) else cls(X)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def batches(self, size: int) -> Iterator["Weighted"]:
        """Its samples, so many at a time."""
        readers = [*map(_reader_of_rows, [self.array, *self.weights])]
        for first in range(0, self.shape[0], size):
            array, *weights = (read(slice(first, first + size)) for read in readers)
            yield Weighted(array, weights, self.is_by_cell)

    def every(self, stride: int, first: int = 0) -> "Weighted":
        """Every so many of its samples, in memory."""
        array, *weights = (_every(each, stride, first) for each in [self.array, *self.weights])
        return Weighted(array, weights, self.is_by_cell)

    def reshaped(self, sample_shape: tuple[int, ...]) -> "Weighted":
        """With samples of this shape, and weights that are checked. It must be in memory."""
        shape = (self.shape[0], *sample_shape)
        array = (as_coo if is_sparse(self.array) else as_dense)(self.array).reshape(shape)
        weights = [checked_weights(part, self.shape, shape) for part in self.weights]
        return Weighted(array, weights, self.is_by_cell)


def _every(array: Any, stride: int, first: int) -> Any:
    if is_dask(array):
        from skggbpl._data import chunked

        return chunked.some_rows(array, stride, first if array.shape[0] > 1 else 0)
    return strided(array, stride, first) if array.shape[0] > 1 else array


def _reader_of_rows(array: Any) -> Callable[[slice], Any]:
    if array.shape[0] == 1:  # it is broadcast
        return lambda rows: array
    if not is_sparse(array):
        return array.__getitem__
    check_indices(array)
    flat = array if array.format == "csr" else as_coo(array).reshape(array.shape[0], -1).tocsr()
    return lambda rows: flat[rows].reshape(-1, *array.shape[1:])


def weighted_data(
    X: Any, sample_shape: tuple[int, ...], if_negative: str | None, sparse_below: float, zeros: str
) -> LocalData:
    """The `local_data` of a `Weighted` X. What has no weight may hold anything."""
    read = functools.partial(
        local_data,
        sample_shape=sample_shape,
        if_negative=if_negative,
        sparse_below=sparse_below,
        zeros=zeros,
    )
    if not (X := Weighted.of(X)).weights:
        return read(X.array)
    shape = (X.shape[0], *sample_shape)
    parts = [checked_weights(part, X.shape, shape) for part in X.weights]
    columns, X = None if X.is_by_cell or zeros == "refused" else _by_mode(parts, shape), X.array
    if columns is not None and all(column.all() for column in columns.values()):
        return ModeWeightedData(read(X), columns)
    X = (as_coo if is_sparse(X) else as_dense)(X).reshape(shape)
    if columns is not None:
        return ModeWeightedData(read(_zeroed(X, parts)), columns)

    cells = weighed_cells(X, parts, zeros == "missing")
    assert cells.weights is not None
    is_mask = not np.any(cells.weights != 1)
    if is_mask and not any(map(is_sparse, [X, *parts])):
        return read(np.where(math.prod(parts) > 0, X, np.nan))
    return observed_only(cells.unweighted() if is_mask else cells, if_negative, zeros)


def checked_weights(part: Any, given: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """The weights in float64, for an X that was given in one shape and is read in the other."""
    part = as_coo(part).astype(float) if is_sparse(part) else np.asarray(as_dense(part), float)
    values = part.data if is_sparse(part) else part
    if len(wrong := values[(values < 0) | np.isinf(values)]):
        raise ValueError(
            f"weights must be finite and not negative; got {wrong[0]}. "
            "Give a cell the weight 0 to leave it out, and a floor to an uncertainty of 0."
        )
    if given == shape:
        return part
    if math.prod(part.shape[1:]) == 1:
        return part.reshape(-1, *[1] * len(shape[1:]))
    part = part if is_sparse(part) else np.broadcast_to(part, (len(part), *given[1:]))
    return part.reshape((part.shape[0], *shape[1:]))


def _by_mode(parts: Sequence[Any], shape: tuple[int, ...]) -> dict[int, Array] | None:
    """One column a mode, if no part varies along two."""
    columns: dict[int, Array] = {}
    for part in parts:
        mode = int(np.argmax(part.shape))
        if is_sparse(part) or part.size > part.shape[mode]:
            return None
        _refuse_nan(part)
        columns[mode] = columns.get(mode, np.ones((shape[mode], 1))) * part.reshape(-1, 1)
    return columns


def _zeroed(X: Any, parts: Sequence[Array]) -> Any:
    if not is_sparse(X):
        return np.where(math.prod(part > 0 for part in parts), X, 0)
    values = np.where(_at(parts, X.coords, X.shape) > 0, X.data, 0)
    return sparse.coo_array((values, X.coords), X.shape)


def _at(parts: Sequence[Array], coords: Sequence[Array], shape: tuple[int, ...]) -> Array:
    picked = (np.broadcast_to(part, shape)[tuple(coords)] for part in parts)
    return math.prod(picked, start=np.ones(len(coords[0])))


def weighed_cells(X: Any, parts: Sequence[Any], zeros_are_missing: bool) -> Cells:
    """The cells that are observed, and whose weight is not 0."""
    listing = next(filter(is_sparse, parts), None)
    if is_sparse(X) and (listing is not None or zeros_are_missing):
        coords, x, weights = (X.coords, X.data, 1.0) if listing is None else _joined(X, listing)
    elif listing is not None:
        coords, x, weights = listing.coords, X[listing.coords], listing.data
    elif zeros_are_missing:
        coords, x, weights = np.nonzero(X), X[X != 0], 1.0
    else:
        check_room_for_cells(
            X.shape,
            "Weights that vary along two axes of X are held for every cell",
            "Weigh only the samples or only the features, or pass sparse weights.",
        )
        coords = np.indices(X.shape, np.uint32).reshape(X.ndim, -1)
        x, weights = (X.toarray() if is_sparse(X) else X).ravel(), 1.0
    weights = weights * _at([part for part in parts if part is not listing], coords, X.shape)
    is_kept = (weights != 0) & ~np.isnan(x) & ((x != 0) | (not zeros_are_missing))
    cells = Cells.at(X.shape, list(coords), x, weights)
    _refuse_nan(weights[is_kept])
    return cells if is_kept.all() else cells.only(is_kept)


def _refuse_nan(weights: Array) -> None:
    if np.isnan(weights).any():
        raise ValueError(
            "weights holds NaN, other than for a single cell that X lacks. Give a number; 0 leaves "
            "a cell out."
        )


def _joined(X: sparse.coo_array, weights: sparse.coo_array) -> tuple[Any, Array, Array]:
    """The cells that either stores, with both values: SciPy sums the two parts of a complex one."""
    both = np.zeros(X.nnz + weights.nnz, complex)
    both.real[: X.nnz], both.imag[X.nnz :] = X.data, weights.data
    joined = sparse.coo_array((both, tuple(np.hstack([X.coords, weights.coords]))), X.shape)
    joined = joined.tocsr() if X.ndim == 2 else joined
    joined.sum_duplicates()
    joined = joined.tocoo()
    return joined.coords, joined.data.real.astype(X.dtype), joined.data.imag.copy()


def observed_only(observed: Cells, if_negative: str | None, zeros: str) -> LocalData:
    """The data in which all other cells are missing."""
    x = observed.values
    squared_norm, n_nonzero = checked_totals(x, if_negative, observed.weights)
    if zeros == "refused":
        refuse_zeros(observed.count - n_nonzero)
    cells = observed if zeros == "listed" or n_nonzero == len(x) else observed.only(x != 0)
    zeroed = SparseData(cells, float_type(x.dtype), squared_norm)
    zeroed.n_nonzero = n_nonzero
    return IncompleteData(zeroed, observed.holding(None), lists_missing=False)
