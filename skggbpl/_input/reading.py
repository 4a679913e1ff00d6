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
from skggbpl._data.local import check_room_for_cells, float_type, is_sparse, with_missing
from skggbpl._data.weighing import Weighted, weighted_data
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.noise.dispersion import pearson_sums
from skggbpl._input.containers import as_array, is_dask
from skggbpl._input.labels import Labels, axes_of, order_of, plain_labels, taken
from skggbpl._input.weights import as_weights
from skggbpl._kernels.families import Family
from skggbpl._parallel.clock import Clock
from skggbpl._typing import Array

# Below this density, the sparse products beat BLAS.
_SPARSE = 0.04
# The negative binomial takes a sparse X of up to so many cells in all, or for each nonzero.
_FEW_CELLS, _MOSTLY_ZEROS = 2**24, 10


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
    def is_lazy(self) -> bool:
        return is_dask(self.array)

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.array.dtype)

    @property
    def n_stored_zeros(self) -> int:
        """In those sparse formats which never store one as padding."""
        is_listing = getattr(self.array, "format", None) in ("csr", "csc", "coo")
        return int(np.count_nonzero(self.array.data == 0)) if is_listing else 0

    def labels(self, axis: int) -> Labels:
        return plain_labels(self.axes[axis])

    def in_order(self, fitted: Labels) -> "Input":
        """With the columns in the fitted order. scikit-learn checks only string labels."""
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


@dataclass(frozen=True)
class Reader:
    """How an estimator reads the values of X. Unless it `learns`, it works in float64."""

    family: Family
    sample_shape: tuple[int, ...]
    allow_negative: bool = False
    zeros_are_missing: bool = False
    learns: bool = True
    variance_ratios: Array | None = None  # one a feature, which weighs that much less

    @contextmanager
    def loss(
        self, X: Any, clock: Clock | None = None, hidden: Array | None = None
    ) -> Iterator[Loss]:
        """The loss on an array, which may be `Weighted`, once its values have been checked.

        The cells `hidden`, as one row of indices a mode, count as missing.
        """
        X = self._weighed(Weighted.of(X))
        if hidden is not None and hidden.size:
            X = replace(X, array=without_cells(X.array, hidden, self.sample_shape))
        self._check_density(X)
        # Only the squared loss has any use for a dense array.
        is_lazy = is_dask(X.array)
        dense_from = math.inf if not self.family.is_quadratic else 0.0 if is_lazy else _SPARSE
        read = functools.partial(
            weighted_data,
            sample_shape=self.sample_shape,
            if_negative=self._if_negative,
            sparse_below=dense_from,
            zeros=self._zeros,
        )
        opened: AbstractContextManager[Data[Any]]
        if is_lazy:
            from skggbpl._data import chunked

            opened = chunked.opened(X, self.sample_shape, read, clock or Clock())
        else:
            opened = nullcontext(read(X))
        with opened as data:
            self._check_scale(data)
            yield loss_on(data, self.family)

    def pearson_sums(self, X: Input) -> Array:
        """Each cell of a sample is a feature, so X is read as a matrix."""
        if len(self.sample_shape) > 1 and not X.is_lazy:
            cause = "For a tensor, dispersion='per-feature' holds a weight for every cell"
            check_room_for_cells(X.array.shape, cause, "Set dispersion=0, or flatten the samples.")
        with replace(self, sample_shape=(math.prod(self.sample_shape),)).loss(X.values) as loss:
            return pearson_sums(loss.data)

    def _weighed(self, X: Weighted) -> Weighted:
        if self.variance_ratios is None:
            return X
        return replace(X, weights=[*X.weights, 1 / self.variance_ratios.reshape(1, *X.shape[1:])])

    def _check_density(self, X: Weighted) -> None:
        if not (self.family.dispersion and self.learns) or self.zeros_are_missing:
            return
        array, *weights = (getattr(each, "_meta", each) for each in (X.array, *X.weights))
        if not is_sparse(array) or any(map(is_sparse, weights)):
            return
        if (size := math.prod(X.shape)) > max(_FEW_CELLS, _MOSTLY_ZEROS * array.nnz):
            raise ValueError(
                f"The negative binomial visits all {size:,} cells of this sparse X, its zeros too. "
                "Set dispersion='per-feature', which needs only the nonzeros; or make X dense."
            )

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


def without_cells(X: Any, coords: Array, sample_shape: tuple[int, ...]) -> Any:
    """With NaN in these cells, which index samples of this shape, though X may hold flat rows."""
    cells = [*coords]
    if X.shape[1:] != sample_shape:
        cells[1:] = [np.ravel_multi_index(tuple(coords[1:]), sample_shape)]
    if not is_dask(X):
        return with_missing(X, cells)
    from skggbpl._data import chunked

    return chunked.lazily_missing(X, cells)


def largest_square(dtype: np.dtype) -> float:
    return 1e42 if dtype == np.float32 else 1e200
