"""Turns the weights that users bring into an array that has the axes of X, in their order."""

import math
from typing import Any

import numpy as np

from skggbpl._data.local import as_coo, is_dask, is_sparse
from skggbpl._input.containers import as_array
from skggbpl._input.foreign import unwrapped
from skggbpl._input.labels import Labels, aligned, order_of, plain_labels


def as_weights(weights: Any, X: Any, rows: Labels, columns: Labels) -> Any | None:
    """The weights as an array, or None where they change nothing. Values are checked later."""
    if weights is None:
        return None
    if hasattr(weights, "iloc") and weights.ndim == 1:
        weights = _from_series(weights, X.shape, rows, columns)
    weights = aligned("weights", weights, {0: (rows, "rows"), 1: (columns, "columns")})
    weights = _as_array(unwrapped(weights), X.shape)
    if is_dask(weights):
        return weights if is_dask(X) else as_weights(weights.compute(), X, None, None)
    if is_sparse(weights):
        return _sparse(as_coo(weights), X)
    weights = weights[tuple(slice(None if stride else 1) for stride in weights.strides)]
    weights = np.ma.filled(weights, 0)
    return None if np.all(weights == 1) else weights


def _from_series(series: Any, shape: tuple[int, ...], rows: Labels, columns: Labels) -> Any:
    """Weights for the features, unless the labels are the samples' and not theirs."""
    labels = plain_labels(series.index)
    fits = [
        len(series) == size and (labels == wanted or order_of(wanted, labels) is not None)
        for wanted, size in [(rows, shape[0]), (columns, shape[-1])]
    ]
    if len(shape) > 2:
        return series.to_numpy(float, na_value=np.nan)
    frame = series.to_frame()
    is_by_sample = (fits[0] and not fits[1]) or (len(series) == shape[0] != shape[1] and labels)
    return frame if is_by_sample else frame.T


def _as_array(weights: Any, shape: tuple[int, ...]) -> Any:
    given = np.shape(weights)
    padded = (1,) * (len(shape) - len(given)) + given
    if len(padded) > len(shape) or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
        is_turned = len(given) == 2 and all(
            a in (1, b) for a, b in zip(given[::-1], shape, strict=False)
        )
        by_sample = (shape[0], *[1] * len(shape[1:]))
        raise ValueError(
            f"weights of shape {given} cannot be broadcast against X, of shape {shape}. Give "
            f"the shape {by_sample} for one weight a sample, {shape[1:]} for one a feature, or "
            "that of X for one a cell." + " They seem to be transposed: pass weights.T." * is_turned
        )
    if padded != given:
        weights = weights if is_dask(weights) or is_sparse(weights) else np.asanyarray(weights)
        weights = weights.reshape(padded)
    try:
        return as_array(weights)
    except ValueError as error:
        raise ValueError(f"weights is not valid. As for X: {error}") from None


def _sparse(weights: Any, X: Any) -> Any:
    if weights.shape != X.shape or math.prod(X.shape) in X.shape:
        return weights.toarray()
    if is_dask(X) and X.ndim > 2:
        raise ValueError(
            "The sparse weights of a Dask tensor must be a Dask array too, with sparse chunks."
        )
    return weights
