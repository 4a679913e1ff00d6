"""Turns the containers that users bring into arrays."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skggbpl._data.local import as_coo, is_dask, is_sparse
from skggbpl._data.weighing import Weighted
from skggbpl._input.foreign import is_long, levels_of, not_numbers, unwrapped
from skggbpl._typing import Array

SERIES = (
    "Expected 2D array, got a Series instead. Reshape your data with X.to_frame().T for "
    "one sample, or X.to_frame() for a single feature."
)
_UNEQUAL = (
    "The slices differ in shape, from {} to {}. Pad them to the largest shape with NaN, which "
    "marks a missing cell: [np.pad(np.asarray(x, float), [(0, n - m) for n, m in zip(shape, "
    "np.shape(x))], constant_values=np.nan) for x in X]. Sparse ones need x.toarray() first; or, "
    "if the cells that they lack are 0, only x.resize(shape)."
)


def as_array(X: Any) -> Any:
    """A NumPy, sparse or Dask array of real numbers; its values are not yet checked."""
    X = stacked(unwrapped(X))
    if is_long(X):
        coords, labels = levels_of(X)
        values = _from_frame(X.to_frame())
        values = (values.toarray() if is_sparse(values) else values).ravel()
        X = sparse.coo_array((values, coords), tuple(map(len, labels)))
    if hasattr(X, "iloc") and X.ndim == 1:
        raise ValueError(SERIES)
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        X = _from_frame(X)
    if is_dask(X):
        from skggbpl._data.chunked import by_samples

        X = by_samples(X)
    elif not is_sparse(X):
        X = _from_any(X)
    _check_kind_and_shape(X)
    return X


def stacked(X: Any) -> Any:
    """X, or if it is a list with sparse slices, one sparse array."""
    is_list = isinstance(X, list | tuple) or (type(X) is np.ndarray and X.dtype == object)
    if not is_list or getattr(X, "ndim", 1) != 1:
        return X
    shapes = {np.shape(part) for part in X}
    if len(shapes) > 1:
        raise ValueError(_UNEQUAL.format(min(shapes), max(shapes)))
    if not any(map(is_sparse, X)):
        return X
    parts = [as_coo(part if is_sparse(part) else sparse.coo_array(part)) for part in X]
    samples = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    coords = samples, *np.hstack([part.coords for part in parts])
    return sparse.coo_array((np.hstack([p.data for p in parts]), coords), (len(X), *shapes.pop()))


def _from_any(X: Any) -> Array:
    array = np.asanyarray(X)
    if array.dtype != object:
        return array
    if not array.ndim:
        raise ValueError(
            f"X is a {type(X).__name__}, which is no array. Pass a NumPy, SciPy sparse or Dask "
            "array, or a table."
        )
    pandas = sys.modules.get("pandas")  # NumPy reads None as NaN, but not pandas's nulls
    if pandas and (nulls := pandas.isna(array)).any():
        array = array.copy()
        array[nulls] = None
    return array.astype(float)


def _check_kind_and_shape(X: Any) -> None:
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass abs(X) or X.real.")
    if X.dtype.kind not in "biuf":
        raise ValueError(
            f"X must hold numbers, not {X.dtype}. Convert it, or vectorise text first."
        )
    if X.ndim < 2:
        raise ValueError(
            f"Expected 2D array, got {X.ndim}D array instead. Reshape your data with "
            "np.reshape(X, (-1, 1)) for a single feature, or np.reshape(X, (1, -1)) for one sample."
        )
    if 0 in X.shape:
        unit = "feature" if X.shape[0] else "sample"
        raise ValueError(
            f"X is empty: found array with 0 {unit}(s) (shape={X.shape}) while a "
            "minimum of 1 is required."
        )


def _from_frame(frame: Any) -> Any:
    """A pandas or polars table, with NaN for its nulls."""
    dtypes = list(frame.dtypes)
    for position, (name, dtype) in enumerate(zip(frame.columns, dtypes, strict=True)):
        if not _is_numeric(frame, position, dtype):
            raise not_numbers(name, dtype)
    single = all("float32" in str(dtype).lower() for dtype in dtypes)
    target = np.float32 if single else np.float64
    if not hasattr(frame, "iloc"):
        return frame.cast(float).to_numpy().astype(target, copy=False)
    # Only a fill value of 0 means in SciPy what it means in pandas.
    fills = [getattr(dtype, "fill_value", math.nan) for dtype in dtypes]
    if fills and all(np.isscalar(fill) and fill == 0 for fill in fills):
        return frame.sparse.to_coo()
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
        return frame.to_numpy(dtype=target)
    columns = [column.to_numpy(target, na_value=np.nan) for _, column in frame.items()]
    return np.column_stack(columns)


def _is_numeric(frame: Any, position: int, dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):
        return dtype.is_numeric() or str(dtype) in ("Boolean", "Null")
    if dtype == np.dtype(object):
        values = frame.iloc[:, position].dropna()
        return all(hasattr(value, "__float__") for value in values)
    return dtype.kind in "biuf" or str(dtype).startswith(("decimal", "null"))


def map_samples(
    function: Callable[[Weighted], Any],
    X: Weighted,
    shape: tuple[int, ...],
    dtype: np.dtype,
    kind: Callable[[Array], Any] = np.array,
) -> Any:
    """Apply a function that turns each sample into that `kind` of array; lazily on Dask."""
    if not is_dask(array := X.array):
        return function(X)
    from skggbpl._data.chunked import map_weighted

    def of_chunk(chunk: Weighted) -> Any:
        return function(chunk) if chunk.shape[0] else kind(np.empty((0, *shape), dtype))

    return map_weighted(
        of_chunk,
        X,
        drop_axis=range(1 + len(shape), array.ndim) or None,
        new_axis=range(array.ndim, 1 + len(shape)) or None,
        chunks=(array.chunks[0], *shape),
        meta=kind(np.empty((0,) * (1 + len(shape)), dtype)),
    )
