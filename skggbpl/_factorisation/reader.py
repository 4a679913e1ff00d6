"""Checks the values of an array, and gives the loss on it."""

import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skggbpl._data.algebra import inverse
from skggbpl._data.base import Data
from skggbpl._data.local import is_dask, is_sparse, with_missing
from skggbpl._data.weighing import Weighted, weighted_data
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.losses.base import Loss
from skggbpl._kernels.families import Family
from skggbpl._parallel.clock import Clock
from skggbpl._typing import Array

# Below this density, the sparse products beat BLAS.
_SPARSE = 0.04
# The negative binomial takes a sparse X of up to so many cells in all, or for each nonzero.
_FEW_CELLS, _MOSTLY_ZEROS = 2**24, 10


@dataclass(frozen=True)
class Reader:
    """How an estimator reads the values of X. Unless it `learns`, it works in float64."""

    family: Family
    sample_shape: tuple[int, ...]
    allow_negative: bool = False
    zeros_are_missing: bool = False
    learns: bool = True
    pearson_sums: Array | None = None  # by which a feature that varies more weighs less

    @contextmanager
    def loss(self, X: Any, clock: Clock | None = None) -> Iterator[Loss]:
        """The loss on an array, which may be `Weighted`, once its values have been checked."""
        X = self._weighed(Weighted.of(X))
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

    def without(self, X: Weighted, cells: Array) -> Weighted:
        """X with these cells, one row of indices a mode, missing."""
        return (
            replace(X, array=without_cells(X.array, cells, self.sample_shape)) if cells.size else X
        )

    @property
    def feature_weights(self) -> Array:
        return np.ones(1) if self.pearson_sums is None else 1 / variance_ratios(self.pearson_sums)

    def _weighed(self, X: Weighted) -> Weighted:
        if self.pearson_sums is None:
            return X
        return replace(X, weights=[*X.weights, self.feature_weights.reshape(1, *X.shape[1:])])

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


def variance_ratios(pearson_sums: Array) -> Array:
    """Each feature's variance over its mean, about the model of rank 1; but at least 1."""
    squares, counts, sizes, seen = pearson_sums
    rates = counts * inverse(sizes)
    return np.maximum((squares - rates * counts) * inverse(rates * seen), 1)


def without_cells(X: Any, coords: Array, sample_shape: tuple[int, ...]) -> Any:
    """X with NaN in these cells, which index samples of this shape, though X may be flat."""
    cells = [*coords]
    if X.shape[1:] != sample_shape:
        cells[1:] = [np.ravel_multi_index(tuple(coords[1:]), sample_shape)]
    if not is_dask(X):
        return with_missing(X, cells)
    from skggbpl._data import chunked

    return chunked.lazily_missing(X, cells)


def largest_square(dtype: np.dtype) -> float:
    return 1e42 if dtype == np.float32 else 1e200
