"""X as the estimators see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skggbpl._checks import warn
from skggbpl._data.local import float_type, is_dask
from skggbpl._data.weighing import Weighted
from skggbpl._input.containers import SERIES, as_array
from skggbpl._input.labels import Axis, axes_of, by_mode
from skggbpl._input.matching import order_of_dims, orders_of_labels, taken, transposed
from skggbpl._input.weights import as_weights


@dataclass(frozen=True)
class Input:
    """A NumPy, sparse or Dask array whose values are yet to be checked; its labels and weights."""

    array: Any
    axes: Sequence[Axis]
    weights: Any = None

    @classmethod
    def of(cls, X: Any, weights: Any = None, fitted: Sequence[Axis] = ()) -> "Input":
        """X with its axes in the `fitted` order. Where X has no labels, weights match those."""
        if isinstance(X, Input):
            return X
        data = cls(array := as_array(X), axes_of(X, array.shape))
        if array.shape[1:] == (1,) and hasattr(X, "iloc") and X.index.nlevels > 1:
            warn("X is a table of one column. If it lists cells, pass X.squeeze().", UserWarning)
        fitted = by_mode(fitted or [Axis()], array.ndim)
        order = order_of_dims("X", data.axes, fitted)
        if data.axes[0].is_long:  # it may lack labels, so weights must have the fitted shape
            if fitted[1].keys and isinstance(fitted[1].keys[0], tuple):  # it is a table's row
                raise ValueError(SERIES)
            data, order = data._transposed(order).in_order(fitted), sorted(order)
        if weights is not None:
            axes = [_completed(own, fitted[order.index(m)]) for m, own in enumerate(data.axes)]
            data = replace(data, weights=as_weights(weights, data.array, axes))
        return data._transposed(order)

    @property
    def values(self) -> Weighted:
        if self.weights is None:
            return Weighted(self.array)
        n_rows, *rest = self.weights.shape
        return Weighted(self.array, [self.weights], n_rows > 1 and math.prod(rest) > 1)

    @property
    def weighs_within_samples(self) -> bool:
        """Whether the cells of a sample differ in weight. Lazy or sparse weights are taken to."""
        if self.weights is None or math.prod(self.weights.shape[1:]) == 1:
            return False
        axes = tuple(range(1, self.weights.ndim))
        return (
            not isinstance(self.weights, np.ndarray)
            or np.any(self.weights.max(axes) != self.weights.min(axes)).item()
        )

    @property
    def is_lazy(self) -> bool:
        return is_dask(self.array)

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.array.dtype)

    @property
    def n_stored_zeros(self) -> int:
        """The zeros that X stores, in those sparse formats which never store one as padding."""
        is_unpadded = getattr(self.array, "format", None) in ("csr", "csc", "coo")
        return int(np.count_nonzero(self.array.data == 0)) if is_unpadded else 0

    def in_order(self, fitted: Sequence[Axis]) -> "Input":
        """X with its features in the fitted order. scikit-learn checks only string columns."""
        if len(fitted) != self.array.ndim == 2:  # the columns of flat samples may number the cells
            fitted = [fitted[0], Axis(self.array.shape[1], keys=[])]
        fitted = by_mode(fitted, self.array.ndim)
        orders = orders_of_labels("X", self.axes, fitted)
        axes = [fitted[mode] if mode in orders else axis for mode, axis in enumerate(self.axes)]
        return Input(taken(self.array, orders), axes, taken(self.weights, orders))

    def _transposed(self, order: list[int]) -> "Input":
        axes = [self.axes[each] for each in order]
        return Input(transposed(self.array, order), axes, transposed(self.weights, order))


def _completed(own: Axis, fitted: Axis) -> Axis:
    axis = fitted if own.keys is None and own.size == fitted.size else own
    return axis._replace(dim=fitted.dim if own.dim is None else own.dim)
