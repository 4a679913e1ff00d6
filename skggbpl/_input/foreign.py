"""Unwraps the arrays of other libraries, none of which is imported here."""

import math
from typing import Any

import numpy as np
from scipy import sparse


def unwrapped(X: Any) -> Any:
    """X, or the array or table inside it."""
    library = type(X).__module__.partition(".")[0]
    return _UNWRAP[library](X) if library in _UNWRAP else X


def is_long(X: Any) -> bool:
    """Whether X is a Series with a MultiIndex, which lists the cells of a tensor."""
    return hasattr(X, "iloc") and X.ndim == 1 and X.index.nlevels > 1


def levels_of(series: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """The coordinates of the entries, and the sorted labels that occur; of each level."""
    levels = map(series.index.get_level_values, range(series.index.nlevels))
    coords, labels = zip(*(level.factorize(sort=True) for level in levels), strict=True)
    if any((index < 0).any() for index in coords):
        raise ValueError("The index of the Series has a missing label. Drop or fill those rows.")
    return coords, [each.rename(n) for each, n in zip(labels, series.index.names, strict=True)]


def _anndata(X: Any) -> Any:
    if hasattr(X, "obs_names"):
        if X.X is None:
            raise ValueError("X is an AnnData with no X. Pass one of its layers.")
        return unwrapped(X.X)
    return X.to_memory() if hasattr(X, "to_memory") else X


def _dask(X: Any) -> Any:
    if hasattr(X, "to_dask_array"):
        raise ValueError("X is a Dask DataFrame. Pass X.to_dask_array(lengths=True).")
    return X


def _on_disk(X: Any) -> Any:
    if not hasattr(X, "shape"):
        raise ValueError(
            "X is a file or a group of arrays. Pass one array, as X[name]; or, to leave it on "
            "disk, dask.array.from_array(X[name])."
        )
    return X[...]


def _polars(X: Any) -> Any:
    if hasattr(X, "collect"):
        raise ValueError("X is a polars LazyFrame. Pass X.collect().")
    return X


def _pyarrow(X: Any) -> Any:
    if not hasattr(X, "column_names"):
        return X
    import pyarrow

    single = all(column.type == pyarrow.float32() for column in X.columns)
    columns = []
    for name, column in zip(X.column_names, X.columns, strict=True):
        kinds = ("integer", "floating", "decimal", "boolean", "null")
        if not any(getattr(pyarrow.types, f"is_{kind}")(column.type) for kind in kinds):
            raise not_numbers(name, column.type)
        column = column.cast("float32" if single else "float64", safe=False)
        columns.append(column.fill_null(math.nan).to_numpy())
    return np.column_stack(columns) if columns else np.empty((len(X), 0))


def _pyttb(X: Any) -> Any:
    if hasattr(X, "subs"):
        coords = X.subs.reshape(-1, len(X.shape)).T.astype(int)
        return sparse.coo_array((X.vals.ravel(), tuple(coords)), X.shape)
    return (X if hasattr(X, "data") else X.full()).data


def _torch(X: Any) -> Any:
    X = X.detach().cpu()
    if str(X.dtype) == "torch.bfloat16":
        X = X.float()
    if str(X.layout) == "torch.strided":
        return X.numpy()
    X = X.to_sparse().coalesce()
    if X.dense_dim():
        return X.to_dense().numpy()
    return sparse.coo_array((X.values().numpy(), tuple(X.indices().numpy())), tuple(X.shape))


def _xarray(X: Any) -> Any:
    if not hasattr(X, "shape"):
        raise ValueError("X is an xarray Dataset. Pass one of its DataArrays.")
    return X.data


def not_numbers(column: Any, dtype: Any) -> ValueError:
    return ValueError(
        f"Column {column!r} of X holds {dtype}, not numbers. Drop it, convert it, "
        "or vectorise it first."
    )


_UNWRAP = {
    "anndata": _anndata,
    "dask": _dask,
    "h5py": _on_disk,
    "polars": _polars,
    "pyarrow": _pyarrow,
    "pyttb": _pyttb,
    "torch": _torch,
    "xarray": _xarray,
    "zarr": _on_disk,
}
