"""Turns the weights that users bring into an array that has the axes of X, in their order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from skggbpl._data.local import as_coo, is_dask, is_sparse
from skggbpl._input.containers import as_array, stacked
from skggbpl._input.foreign import is_long, unwrapped
from skggbpl._input.labels import Axis, axes_of, dims_of
from skggbpl._input.matching import (
    have_same_labels,
    order_of_dims,
    orders_of_labels,
    taken,
    transposed,
)


def as_weights(weights: Any, X: Any, axes: Sequence[Axis]) -> Any | None:
    """The weights as an array, or None where they change nothing. Values are checked later."""
    weights = _as_array(_matched(weights, axes), X.shape)
    if is_dask(weights):
        return weights if is_dask(X) else as_weights(weights.compute(), X, axes)
    if is_sparse(weights):
        return _sparse(as_coo(weights), X)
    weights = weights[tuple(slice(None if stride else 1) for stride in weights.strides)]
    weights = np.ma.filled(weights, 0)
    return None if np.all(weights == 1) else weights


def _matched(weights: Any, axes: Sequence[Axis]) -> Any:
    """The array in the weights; if they have names or labels, in the order of X's."""
    array, dims = stacked(unwrapped(weights)), [axis.dim for axis in axes]
    is_strict = len(axes) == 2 and (hasattr(weights, "iloc") or len(np.shape(array)) == 2)
    if is_long(weights) and set(dims_of(weights)) <= set(dims):
        own = axes_of(weights, (array := as_array(weights)).shape)
    elif hasattr(weights, "iloc") and weights.ndim == 1:
        array, name = weights.to_numpy(float, na_value=np.nan), weights.index.name
        own = [Axis(len(array), name if name in dims else None, weights.index)]
    else:
        own = axes_of(weights, np.shape(array))
    if len(own) > len(axes) or all(axis.dim is None and axis.keys is None for axis in own):
        return array
    if len(own) == 1:
        own += [Axis(1)] * (len(axes) - 1 - _mode_of(own[0], axes))
    own = [Axis(1)] * (len(axes) - len(own)) + own
    array = _reshaped(array, tuple(axis.size or 0 for axis in own))
    if len(axes) == 2:  # the positions of a matrix are labels too
        axes = [axis._replace(keys=[]) if axis.keys is None else axis for axis in axes]
    order = order_of_dims("weights", own, axes)
    orders = orders_of_labels("weights", [own[each] for each in order], axes, is_strict)
    return taken(transposed(array, order), orders)


def _mode_of(vector: Axis, axes: Sequence[Axis]) -> int:
    """The last mode that has its labels, or else its length. Its dim may yet move it."""

    def likeness(mode: int) -> tuple[bool, bool, int]:
        has_labels = vector.labels is not None
        is_telling = has_labels or (vector.keys is not None and len(axes) == 2)
        is_same = is_telling and have_same_labels(vector, axes[mode])
        return is_same, has_labels and vector.size == axes[mode].size, mode

    return max(range(len(axes)), key=likeness)


def _reshaped(weights: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(weights) == shape:
        return weights
    if is_sparse(weights):
        return as_coo(weights).reshape(shape)
    return (weights if is_dask(weights) else np.asanyarray(weights)).reshape(shape)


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
    weights = _reshaped(weights, padded)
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
