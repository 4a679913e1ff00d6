"""Turns the containers that users bring into arrays."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from skggbpl._data.local import is_dask, is_sparse
from skggbpl._data.weighing import Weighted
from skggbpl._input.foreign import not_numbers, unwrapped
from skggbpl._typing import Array


def as_array(X: Any) -> Any:
    """A NumPy, sparse or Dask array of real numbers; its values are not yet checked."""
    X = unwrapped(X)
    if hasattr(X, "iloc") and X.ndim == 1:
        raise ValueError(
            "Expected 2D array, got a Series instead. Reshape your data with X.to_frame().T for "
            "one sample, or X.to_frame() for a single feature."
        )
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        X = _from_frame(X)
    if is_dask(X):
        from skggbpl._data.chunked import by_samples

        X = by_samples(X)
    elif not is_sparse(X):
        X = _from_any(X)
    _check_kind_and_shape(X)
    return X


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
