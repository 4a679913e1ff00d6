"""What the factorisation asks of X.

`factors` holds a factor for every mode, `others` for all but the mode in question, and
`features` for all but the samples'.
"""

import functools
import operator
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from skggbpl._data import algebra
from skggbpl._parallel.shards import Sharded, local, total
from skggbpl._typing import Array, Factors, Rows

T = TypeVar("T")
R = TypeVar("R", bound=Rows)


def same(these: Factors, those: Factors) -> bool:
    """Factors are never changed once they are made, so identity means equality."""
    return len(these) == len(those) and all(map(operator.is_, these, those))


def without(items: Sequence[T], mode: int) -> list[T]:
    return [*items[:mode], *items[mode + 1 :]]


class Data(ABC, Generic[R]):
    """A tensor X, whose factors are of the type R.

    It remembers its latest products, so it serves one call only.
    """

    complete = True  # whether every cell is observed

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, squared_norm: float, n_nonzero: int
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self.squared_norm = squared_norm
        self.n_nonzero = n_nonzero
        self._grams: dict[int, tuple[weakref.ref[R], Array]] = {}
        self._products: dict[int, tuple[Sequence[R], R]] = {}

    @abstractmethod
    def _mttkrp(self, others: Sequence[R], mode: int) -> R: ...

    @abstractmethod
    def exact_squared_error(self, factors: Sequence[R]) -> float:
        """|X - model|^2 over the observed cells, in float64 throughout."""

    @abstractmethod
    def sample_targets(self, features: Sequence[Array]) -> R:
        """The sample mode's MTTKRP in float64, which `features` must be too."""

    @property
    @abstractmethod
    def shards(self) -> "LocalData | Sharded[LocalData]":
        """The part of X that each shard holds."""

    @property
    def sample_ranges(self) -> range | Sharded[range]:
        """The samples that each shard holds."""
        return range(self.shape[0])

    def scatter(self, sample_factor: Array) -> Rows:
        """Put a factor's rows where their samples are."""
        return sample_factor

    def observed(self, mode: int) -> Array:
        """Which indices of a mode other than the first have any observed cell."""
        return np.ones(self.shape[mode], bool)

    def mttkrp(self, others: Sequence[R], mode: int) -> R:
        """X, unfolded along `mode`, times the other factors' Khatri-Rao product.

        Missing cells count as 0.
        """
        if mode not in self._products or not same(self._products[mode][0], others):
            self._products.pop(mode, None)
            self._products[mode] = list(others), self._mttkrp(others, mode)
        return self._products[mode][1]

    def filled_mttkrp(self, factors: Sequence[R], mode: int) -> R:
        """As `mttkrp`, with missing cells taking the model's values."""
        return self.mttkrp(without(factors, mode), mode)

    def factor_gram(self, factor: R) -> Array:
        key, grams = id(factor), self._grams
        if key not in grams:
            gram = total(algebra.gram, factor)
            grams[key] = weakref.ref(factor, lambda _: grams.pop(key)), gram
        return grams[key][1]

    def gram(self, factors: Sequence[R]) -> Array:
        """The elementwise product of these factors' Gram matrices, in float64."""
        return functools.reduce(np.multiply, map(self.factor_gram, factors))

    def overlap(self, factors: Sequence[R]) -> float:
        """<X, model>, which needs no pass over X just after a step on the last mode."""
        product = self.mttkrp(factors[:-1], len(factors) - 1)
        return algebra.inner(local(factors[-1]), local(product))

    def model_squared_norm(self, factors: Sequence[R]) -> float:
        """|model|^2 over the observed cells."""
        return float(self.gram(factors).sum())

    def squared_error(self, factors: Sequence[R]) -> float:
        """|X - model|^2, from products at hand unless they cancel too far."""
        error = self.squared_norm - 2 * self.overlap(factors)
        error += self.model_squared_norm(factors)
        if error > 1e4 * float(np.finfo(self.dtype).eps) * self.squared_norm:
            return error
        return self.exact_squared_error(factors)


class LocalData(Data[Array]):
    """Data in this process's memory."""

    @property
    def shards(self) -> "LocalData":
        return self

    def sample_grams(self, features: Sequence[Array]) -> Iterator[tuple[slice, Array]]:
        """Batches of samples, with one Gram matrix for all, or one for each."""
        yield slice(0, self.shape[0]), self.gram(features)[None]


def in_float64(factors: Sequence[Array]) -> list[Array]:
    return [factor.astype(float, copy=False) for factor in factors]
