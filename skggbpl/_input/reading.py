"""X as the estimators see it."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skggbpl._checks import warn
from skggbpl._data.base import Data
from skggbpl._data.local import float_type, local_data
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.losses.base import Loss
from skggbpl._input.containers import as_array, is_dask
from skggbpl._input.labels import Labels, axes_of, order_of, plain_labels
from skggbpl._kernels.families import Family
from skggbpl._parallel.clock import Clock

# Below this density, the sparse products beat BLAS.
_SPARSE = 0.04


@dataclass(frozen=True)
class Input:
    """A NumPy, sparse or Dask array whose values are yet to be checked; and its labels."""

    array: Any
    axes: Sequence[Any] = (None, None)  # of a table: its rows' labels, and its columns'

    @classmethod
    def of(cls, X: Any) -> "Input":
        return X if isinstance(X, Input) else cls(as_array(X), axes_of(X))

    @property
    def is_lazy(self) -> bool:
        return is_dask(self.array)

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.array.dtype)

    def labels(self, axis: int) -> Labels:
        return plain_labels(self.axes[axis])

    def in_order(self, fitted: Labels) -> "Input":
        """With the columns in the fitted order. scikit-learn checks only string labels."""
        if self.axes[1] is None or (present := self.labels(1)) == fitted:
            return self
        if order := order_of(fitted, present):
            array = self.array.tocsc() if hasattr(self.array, "tocsc") else self.array
            return replace(self, array=array[:, order], axes=(self.axes[0], fitted))
        if fitted and present:
            warn(
                "The columns of X have other labels than in fit, so they are matched by position. "
                "Relabel them, or pass X.to_numpy() if that is right.",
                UserWarning,
            )
        return self


@dataclass(frozen=True)
class Reader:
    """How an estimator reads the values of X. Unless it `learns`, it works in float64."""

    family: Family
    sample_shape: tuple[int, ...]
    allow_negative: bool = False
    zeros_are_missing: bool = False
    learns: bool = True

    @contextmanager
    def loss(self, X: Any, clock: Clock | None = None) -> Iterator[Loss]:
        """The loss on an array, once its values have been checked."""
        # Only the squared loss has any use for a dense array.
        dense_from = math.inf if not self.family.is_quadratic else 0.0 if is_dask(X) else _SPARSE
        read = functools.partial(
            local_data,
            sample_shape=self.sample_shape,
            if_negative=self._if_negative,
            sparse_below=dense_from,
            zeros=self._zeros,
        )
        opened: AbstractContextManager[Data[Any]]
        if is_dask(X):
            from skggbpl._data import chunked

            opened = chunked.opened(X, self.sample_shape, read, clock or Clock())
        else:
            opened = nullcontext(read(X))
        with opened as data:
            self._check_scale(data)
            yield loss_on(data, self.family)

    @property
    def _zeros(self) -> str:
        if self.zeros_are_missing:
            return "missing"
        if not self.family.takes_zeros:
            return "refused"
        return "implicit" if self.family.is_quadratic or self.family.zero_slope else "listed"

    @property
    def _if_negative(self) -> str | None:
        if not self.family.is_quadratic:
            return "This loss takes none. Clip X, or use beta_loss='frobenius'."
        remedy = "Shift or clip X, or set allow_negative=True if they are noise around a baseline."
        return None if self.allow_negative else remedy

    def _check_scale(self, data: Data[Any]) -> None:
        """Products of the factors reach about X's norm squared, and the loss its power beta."""
        limit = largest_square(data.dtype) if self.learns else 1e280
        if not self.family.is_quadratic:
            limit = min(limit, 1e200 ** (2 / max(self.family.beta, 2 - self.family.beta, 2)))
        if data.n_nonzero and not 1 / limit < data.squared_norm < limit:
            raise ValueError(
                f"X is too {'large' if data.squared_norm > 1 else 'small'} for {data.dtype}, "
                "which cannot hold the products of its factors. Rescale X."
            )


def largest_square(dtype: np.dtype) -> float:
    return 1e42 if dtype == np.float32 else 1e200
