"""The loss of any family, summed cell by cell. There, m is the model plus FLOOR * x."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._data.cells import Cells
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.losses.newton import NewtonRows, exposure, least_model
from skggbpl._kernels.families import Family, family_of
from skggbpl._kernels.rows import FLOOR
from skggbpl._parallel.shards import apply, local, total
from skggbpl._parallel.threads import in_batches
from skggbpl._typing import Array, Factor, Factors


@dataclass
class Cellwise:
    data: Data[Factor]
    family: Family

    @functools.cached_property
    def _total_weight(self) -> float:
        data = self.data
        return total(_total_weight, data.shards) if data.mode_weights else data.weights.total

    @functools.cached_property
    def _mean(self) -> float:
        return total(_sum, self.data.shards) / (self._total_weight or 1)

    @functools.cached_property
    def size(self) -> float:
        """The sum of m^beta for the null model, which has the mean of X in every cell."""
        return self._mean and self._total_weight * self._mean * self.family.slope(0.0, self._mean)

    @functools.cached_property
    def null_value(self) -> float:
        """Where X is constant, a small share of its size stands in for 0."""
        if not self._mean:
            return 0.0
        return max(total(_null_value, self.data.shards, self.family, self._mean), 1e-6 * self.size)

    @functools.cached_property
    def weight(self) -> float:
        """The curvature at a cell that is fitted, and which holds a typical part of the sum."""
        x = self.data.squared_norm / (self._mean * self._total_weight) if self._mean else 1.0
        return self.data.mean_weight * float(self.family.curvature(x, x))

    def value(self, factors: Factors, exactly: bool = False) -> float:
        rows = NewtonRows(
            self, np.dtype(float) if exactly else self.data.dtype, factors[1:], 0, 0.0, 0
        )
        return max(rows.value(factors[0]), 0.0)

    def largest_term(self, factors: Factors) -> float:
        return self.size

    def contributions(self, factors: Factors) -> Array:
        family = family_of(self.family.beta)  # counts are shared out alike under any dispersion
        rates = apply(exposure, self.data.shards, family, factors[0], factors[1:], 0)
        return total(np.einsum, "ij,ij->j", factors[0], rates)

    def uncovered(self, factors: Factors) -> tuple[float, float]:
        """The share of the sum of X that lies where the model is 0, and the loss there."""
        mass, cost = total(_uncovered, self.data.shards, self.family, factors[0], factors[1:])
        return mass / (self._mean * self._total_weight or 1), cost

    def rows(self, factors: Factors, mode: int, alpha: float, on: Domain) -> NewtonRows:
        others = without(factors, mode)
        return NewtonRows(self, self.data.dtype, others, mode, alpha, on.background, on.fixed)

    def sample_rows(
        self, features: Sequence[Array], alpha: float, background: int, tie_ridge: float = 0.0
    ) -> NewtonRows:
        return NewtonRows(self, np.dtype(float), in_float64(features), 0, alpha, background)


def of_cells(family: Family, x: Array, model: Array | float) -> Array:
    """The loss in each cell."""
    return family.value(x, model + (0 if family.is_quadratic else FLOOR * x + least_model(float)))


def _total_weight(data: LocalData) -> float:
    ones = [data.ones(mode) for mode in range(1, len(data.shape))]
    return float(np.mean(local(data.observed_sums([*map(local, ones)], 0)))) * data.shape[0]


def _sum(data: LocalData) -> float:
    return _sum_of(np.asarray, data.listed_cells)


def _sum_of(function: Callable[[Array], Array], cells: Cells) -> float:
    def of_batch(s: slice) -> float:
        return float(cells.weighed(function(cells.values[s]), s).sum(dtype=float))

    return sum(in_batches(of_batch, cells.count, cells.count))


def _null_value(data: LocalData, family: Family, mean: float) -> float:
    cells, unlisted = data.listed_cells, data.weights.total - data.listed_cells.count
    if cells.weights is not None:
        unlisted = _total_weight(data) - cells.weights.sum()
    listed = _sum_of(lambda x: family.value(x.astype(float), mean), cells)
    return unlisted * family.zero_slope * mean + listed


def _uncovered(data: LocalData, family: Family, codes: Array, features: Sequence[Array]) -> Array:
    cells = data.listed_cells
    found = cells.visit(lambda s, model: s.start + np.flatnonzero(model == 0), [codes, *features])
    x = cells.values[bare := np.concatenate(found)].astype(float)
    return np.array([cells.weighed(each, bare).sum() for each in (x, of_cells(family, x, 0.0))])
