"""Picks the class for an array in memory, and checks its values."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skggbpl._data.base import LocalData
from skggbpl._data.cells import Cells
from skggbpl._data.dense import DenseData
from skggbpl._data.incomplete import IncompleteData
from skggbpl._data.sparse import SparseData
from skggbpl._data.totals import checked_totals
from skggbpl._parallel import machine
from skggbpl._typing import Array


def float_type(dtype: Any) -> np.dtype:
    """float32 stays, in either byte order; all else is computed in float64."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.type is np.float32 else np.float64)


def as_dense(X: Any) -> Array:
    """A C-ordered float array with NaN for masked cells; X itself if it is one."""
    dtype = float_type(X.dtype)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(dtype), np.nan)
    # BLAS rounds differently on an unaligned array, such as one that a worker was sent.
    return np.require(X, dtype, ["C", "A", "E"])


def check_indices(X: Any) -> None:
    """SciPy builds a compressed array without checking its indices, and the kernels trust them."""
    if not (sparse.issparse(X) and X.format in ("csr", "csc")):
        return
    n_major, n_minor = (1, *X.shape)[-2:][:: 1 if X.format == "csr" else -1]
    starts, indices = X.indptr, X.indices[: X.indptr[-1]]
    if not (
        len(starts) == n_major + 1
        and starts[0] == 0
        and np.all(starts[:-1] <= starts[1:])
        and starts[-1] <= min(len(X.indices), len(X.data))
        and (not len(indices) or 0 <= indices.min() <= indices.max() < n_minor)
    ):
        raise ValueError(
            f"The indices or indptr of a sparse array do not fit its shape, {X.shape}. Build it "
            "anew; its method check_format says what is wrong."
        )


def as_coo(X: Any) -> sparse.coo_array:
    """A float copy of a SciPy or pydata sparse array, each cell once and in C order."""
    check_indices(X)
    X = X.asformat("coo")
    if np.any(getattr(X, "fill_value", 0) != 0):
        raise ValueError(
            f"A sparse X must have the fill value 0; got {X.fill_value}. Pass "
            "X.todense(), in which NaN marks a missing cell."
        )
    dtype = float_type(X.dtype)
    # Duplicates add up without overflow, except that True and True is True.
    values = X.data.astype(bool if X.dtype == bool else dtype)
    X = sparse.coo_array((values, tuple(X.coords)), shape=X.shape)
    if X.ndim == 2:
        X = X.tocsr()  # where this takes linear time
    X.sum_duplicates()
    return X.tocoo().astype(dtype, copy=False)


def is_dask(X: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(X, module.Array)


def is_sparse(X: Any) -> bool:
    return sparse.issparse(X) or type(X).__module__.partition(".")[0] == "sparse"


def local_data(
    X: Any,
    sample_shape: tuple[int, ...],
    if_negative: str | None,
    sparse_below: float = 0.0,
    zeros: str = "implicit",
) -> LocalData:
    """Wrap a dense or sparse array, in which NaN marks a missing cell.

    `if_negative` is the advice that goes with the error for a negative value; None allows them.
    A dense array whose density is under `sparse_below` is made sparse. `zeros` are "implicit";
    or "missing"; or "listed" among the cells, for a loss that must visit them; or "refused".
    """
    shape = (X.shape[0], *sample_shape)
    if is_sparse(X):
        data = _as_it_is(X, shape, if_negative)
        data = data or _sparse_data(as_coo(X).reshape(shape), if_negative)
    else:
        X = as_dense(X).reshape(shape)
        X = np.where(X == 0, np.nan, X) if zeros == "missing" else X
        data = _dense_data(X, if_negative, sparse_below)
    if zeros == "implicit" or data.n_nonzero == data.n_observed:
        return data
    if zeros == "refused":
        refuse_zeros(data.n_observed - data.n_nonzero)
    cells = data.listed_cells if zeros == "missing" else _observed_cells(X, shape)
    listed = SparseData(cells, data.dtype, data.squared_norm)
    listed.n_nonzero = data.n_nonzero
    if cells.count == math.prod(shape):
        return listed
    return IncompleteData(listed, cells.holding(None), lists_missing=False)


def refuse_zeros(count: int) -> None:
    if count:
        raise ValueError(
            f"X holds {count:,} zeros, where a beta_loss of 0 or less, such as 'itakura-saito', "
            "is infinite. Add a small number to X, or set missing_values=0 to leave them out."
        )


def check_room_for_cells(shape: tuple[int, ...], cause: str, remedy: str) -> None:
    """Raise unless a list of all the cells would fit in memory."""
    if (needed := 30 * len(shape) * math.prod(shape)) > machine.memory():
        raise ValueError(f"{cause}, which would take {needed / 1e9:,.0f} GB. {remedy}")


def with_missing(X: Any, coords: Sequence[Array]) -> Any:
    """A copy with NaN in these cells."""
    if not is_sparse(X):
        X = as_dense(X).copy()
        X[tuple(coords)] = np.nan
        return X
    X = as_coo(X)  # NaN wins where duplicates are summed
    values = np.pad(X.data, (0, len(coords[0])), constant_values=np.nan)
    return sparse.coo_array((values, tuple(np.hstack([X.coords, coords]))), X.shape)


def strided(X: Any, stride: int, first: int) -> Any:
    """X[first::stride], for any format. `first` is below `stride`."""
    if not is_sparse(X) or X.format == "csr":
        return X[first::stride]
    rows, *rest = (X := as_coo(X)).coords
    is_kept, n_rows = rows % stride == first, len(range(first, X.shape[0], stride))
    coords = (index[is_kept] for index in (rows // stride, *rest))
    return sparse.coo_array((X.data[is_kept], tuple(coords)), (n_rows, *X.shape[1:]))


def _observed_cells(X: Any, shape: tuple[int, ...]) -> Cells:
    check_room_for_cells(
        shape,
        "This loss visits the zeros of X too",
        "Use 'frobenius', or 'kullback-leibler' with a dispersion of 0 or 'per-feature', which "
        "need only the nonzeros.",
    )
    X = as_coo(X).toarray().reshape(shape) if is_sparse(X) else X
    return Cells.where(X, ~np.isnan(X))


def _dense_data(X: Array, if_negative: str | None, sparse_below: float) -> LocalData:
    squared_norm, n_nonzero = checked_totals(X, if_negative)
    if math.isnan(squared_norm):
        missing = np.isnan(X)
        few = bool(np.count_nonzero(missing) <= X.size / 2)
        zeroed = _dense_data(
            np.where(missing, 0, X), if_negative, sparse_below if few else math.inf
        )
        cells = Cells.at(X.shape, np.nonzero(missing if few else ~missing))
        return IncompleteData(zeroed, cells, lists_missing=few)
    if n_nonzero < sparse_below * X.size:
        return SparseData(Cells.where(X, X != 0), X.dtype, squared_norm)
    return DenseData(X, squared_norm, n_nonzero)


def _as_it_is(X: Any, shape: tuple[int, ...], if_negative: str | None) -> LocalData | None:
    """X with no copy; or None, if its arrays cannot serve."""
    if not (sparse.issparse(X) and X.format == "csr" and X.shape == shape):
        return None
    check_indices(X)
    if not X.has_canonical_format:
        return None
    values = np.require(X.data[: X.nnz], float_type(X.dtype), ["C", "A", "W"])
    squared_norm, n_nonzero = checked_totals(values, if_negative)
    if n_nonzero < len(values) or math.isnan(squared_norm):
        return None
    return SparseData(
        Cells(shape, X.indptr, [X.indices[: X.nnz]], values), values.dtype, squared_norm
    )


def _sparse_data(X: sparse.coo_array, if_negative: str | None) -> LocalData:
    missing = np.isnan(X.data)
    kept = ~missing & (X.data != 0)
    values = X.data[kept]
    squared_norm, _ = checked_totals(values, if_negative)
    zeroed = SparseData(
        Cells.at(X.shape, [i[kept] for i in X.coords], values), X.dtype, squared_norm
    )
    if not missing.any():
        return zeroed
    cells = Cells.at(X.shape, [index[missing] for index in X.coords])
    return IncompleteData(zeroed, cells, lists_missing=True)
