"""X as the estimators see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skggbpl._checks import warn
from skggbpl._data.local import float_type, is_dask
from skggbpl._data.weighing import Weighted
from skggbpl._input.containers import as_array
from skggbpl._input.labels import Labels, axes_of, order_of, plain_labels, taken
from skggbpl._input.weights import as_weights


@dataclass(frozen=True)
class Input:
    """A NumPy, sparse or Dask array whose values are yet to be checked; its labels and weights."""

    array: Any
    axes: Sequence[Any] = (None, None)  # of a table: its rows' labels, and its columns'
    weights: Any = None

    @classmethod
    def of(cls, X: Any, weights: Any = None, fitted: Labels = None) -> "Input":
        """An X with no labels for its columns has the `fitted` ones."""
        data = X if isinstance(X, Input) else cls(as_array(X), axes_of(X))
        if weights is None:
            return data
        columns = fitted if data.axes[1] is None else data.labels(1)
        return replace(data, weights=as_weights(weights, data.array, data.labels(0), columns))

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
        is_listing = getattr(self.array, "format", None) in ("csr", "csc", "coo")
        return int(np.count_nonzero(self.array.data == 0)) if is_listing else 0

    def labels(self, axis: int) -> Labels:
        return plain_labels(self.axes[axis])

    def in_order(self, fitted: Labels) -> "Input":
        """X with its columns in the fitted order. scikit-learn checks only string labels."""
        if self.axes[1] is None or (present := self.labels(1)) == fitted:
            return self
        if order := order_of(fitted, present):
            weights = self.weights
            if weights is not None and weights.shape[1] > 1:
                weights = taken(weights, 1, order)
            return Input(taken(self.array, 1, order), (self.axes[0], fitted), weights)
        if fitted and present:
            warn(
                "The columns of X have other labels than in fit, so they are matched by position. "
                "Relabel them, or pass X.to_numpy() if that is right.",
                UserWarning,
            )
        return self
