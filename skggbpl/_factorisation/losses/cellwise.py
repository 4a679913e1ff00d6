"""The loss of any family, summed cell by cell. There, m is the model plus FLOOR * x."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.losses.newton import NewtonRows, exposure, least_model
from skggbpl._kernels.families import Family
from skggbpl._kernels.rows import FLOOR
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Array, Factor, Factors

_BATCH = 2**16


@dataclass
class Cellwise:
    data: Data[Factor]
    family: Family

    @functools.cached_property
    def _mean(self) -> float:
        return total(lambda data: data.listed_cells.values.sum(dtype=float), self.data.shards) / (
            self.data.n_observed or 1
        )

    @functools.cached_property
    def size(self) -> float:
        """The sum of m^beta for the null model, which has the mean of X in every cell."""
        return self._mean and self.data.n_observed * self._mean * self.family.slope(0.0, self._mean)

    @functools.cached_property
    def null_value(self) -> float:
        """Where X is constant, a small share of its size stands in for 0."""
        if not self._mean:
            return 0.0
        return max(total(_null_value, self.data.shards, self.family, self._mean), 1e-6 * self.size)

    @functools.cached_property
    def weight(self) -> float:
        """The curvature at a cell that is fitted, and which holds a typical part of the sum."""
        n_observed = self.data.n_observed
        x = self.data.squared_norm / (self._mean * n_observed) if self._mean else 1.0
        return n_observed / math.prod(self.data.shape) * float(self.family.curvature(x, x))

    def value(self, factors: Factors, exactly: bool = False) -> float:
        rows = NewtonRows(self, self.data.dtype, factors[1:], 0, 0.0, 0)
        return max(rows.value(factors[0]), 0.0)

    def largest_term(self, factors: Factors) -> float:
        return self.size

    def contributions(self, factors: Factors) -> Array:
        rates = apply(exposure, self.data.shards, self.family, factors[0], factors[1:], 0)
        return total(np.einsum, "ij,ij->j", factors[0], rates)

    def uncovered(self, factors: Factors) -> tuple[float, float]:
        """Of the cells where the model is 0: their share of the sum of X, and their loss."""
        mass, cost = total(_uncovered, self.data.shards, self.family, factors[0], factors[1:])
        return mass / (self._mean * self.data.n_observed or 1), cost

    def rows(self, factors: Factors, mode: int, alpha: float, on: Constraint) -> NewtonRows:
        others = without(factors, mode)
        return NewtonRows(self, self.data.dtype, others, mode, alpha, on.background, on.fixed)

    def sample_rows(self, features: Sequence[Array], alpha: float, background: int) -> NewtonRows:
        return NewtonRows(self, np.dtype(float), in_float64(features), 0, alpha, background)


def of_cells(family: Family, x: Array, model: Array | float) -> Array:
    """The loss in each cell."""
    return family.value(x, model + (0 if family.is_quadratic else FLOOR * x + least_model(float)))


def _null_value(data: LocalData, family: Family, mean: float) -> float:
    x = data.listed_cells.values
    batches = (x[i : i + _BATCH].astype(float) for i in range(0, len(x), _BATCH))
    zeros = (data.n_observed - len(x)) * family.zero_slope * mean
    return zeros + sum(float(family.value(batch, mean).sum()) for batch in batches)


def _uncovered(data: LocalData, family: Family, codes: Array, features: Sequence[Array]) -> Array:
    cells = data.listed_cells
    x = cells.values[cells.model([codes, *features]) == 0].astype(float)
    return np.array([x.sum(), of_cells(family, x, 0.0).sum()])
