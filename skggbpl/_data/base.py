"""What the factorisation asks of X."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from skggbpl._data import algebra
from skggbpl._parallel.shards import total
from skggbpl._typing import Array, Factors, Rows


def same(these: Factors, those: Factors) -> bool:
    """Factors are never changed once they are made, so identity means equality."""
    return len(these) == len(those) and all(map(operator.is_, these, those))


def without(factors: Factors, mode: int) -> list[Rows]:
    return [*factors[:mode], *factors[mode + 1 :]]


class Data(ABC):
    """A tensor X. It remembers its latest products, so it serves one call only."""

    complete = True  # whether every cell is observed

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, squared_norm: float, n_nonzero: int
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self.squared_norm = squared_norm
        self.n_nonzero = n_nonzero
        self._grams: dict[int, tuple[Rows, Array]] = {}
        self._products: dict[int, tuple[Factors, Rows]] = {}

    @abstractmethod
    def _mttkrp(self, factors: Factors, mode: int) -> Rows: ...

    @abstractmethod
    def exact_squared_error(self, factors: Factors) -> float:
        """|X - model|^2 over the observed cells, in float64 throughout."""

    @abstractmethod
    def sample_targets(self, factors: Factors) -> Rows:
        """The sample mode's MTTKRP in float64, which `factors` must be too."""

    @property
    def shards(self) -> Any:
        """What `apply` and `gather` turn into the in-memory `Data` of each shard."""
        return self

    @property
    def sample_ranges(self) -> Any:
        """What `apply` turns into the range of samples that each shard holds."""
        return range(self.shape[0])

    def scatter(self, sample_factor: Array) -> Rows:
        """Put a factor's rows where their samples are."""
        return sample_factor

    def observed(self, mode: int) -> Array:
        """Which indices of a mode other than the first have any observed cell."""
        return np.ones(self.shape[mode], bool)

    def mttkrp(self, factors: Factors, mode: int) -> Rows:
        """X, unfolded along `mode`, times the other factors' Khatri-Rao product.

        Missing cells count as 0.
        """
        others = without(factors, mode)
        if mode not in self._products or not same(self._products[mode][0], others):
            self._products.pop(mode, None)
            self._products[mode] = others, self._mttkrp(factors, mode)
        return self._products[mode][1]

    def filled_mttkrp(self, factors: Factors, mode: int) -> Rows:
        """As `mttkrp`, with missing cells taking the model's values."""
        return self.mttkrp(factors, mode)

    def factor_gram(self, factor: Rows, mode: int) -> Array:
        if mode not in self._grams or self._grams[mode][0] is not factor:
            self._grams[mode] = factor, total(algebra.gram, factor)
        return self._grams[mode][1]

    def gram(self, factors: Factors, skip: int | None = None) -> Array:
        """The elementwise product of the factors' Gram matrices, in float64."""
        grams = [self.factor_gram(f, m) for m, f in enumerate(factors) if m != skip]
        return functools.reduce(np.multiply, grams)

    def overlap(self, factors: Factors) -> float:
        """<X, model>, free of charge just after a step on the last mode."""
        last = len(factors) - 1
        return algebra.inner(factors[last], self.mttkrp(factors, last))

    def model_squared_norm(self, factors: Factors) -> float:
        """|model|^2 over the observed cells."""
        return float(self.gram(factors).sum())

    def squared_error(self, factors: Factors) -> float:
        """|X - model|^2, from products at hand unless they cancel too far."""
        error = self.squared_norm - 2 * self.overlap(factors)
        error += self.model_squared_norm(factors)
        if error > 1e4 * float(np.finfo(self.dtype).eps) * self.squared_norm:
            return error
        return self.exact_squared_error(factors)


class LocalData(Data):
    """Data in this process's memory."""

    def sample_grams(self, factors: Factors) -> Iterator[tuple[slice, Array]]:
        """Batches of samples, with one Gram matrix for all, or one for each."""
        yield slice(0, self.shape[0]), self.gram(factors, skip=0)[None]


def in_float64(factors: Factors) -> list[Array]:
    return [factor.astype(float, copy=False) for factor in factors]
