"""The loss x log(x / m) - x + m over the observed cells, where m is the model + FLOOR * x.

Up to a constant, that is the negative log-likelihood of Poisson counts.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import kl_div

from skggbpl._data.algebra import column_sums, without
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._factorisation.losses.base import Held
from skggbpl._factorisation.losses.poisson import PoissonRows
from skggbpl._kernels.poisson import FLOOR
from skggbpl._parallel.shards import total
from skggbpl._typing import Array, Factors, Rows


class KullbackLeibler:
    name: ClassVar[str] = "kullback-leibler"
    is_quadratic: ClassVar[bool] = False

    def __init__(self, data: Data[Any]) -> None:
        self.data: Data[Rows] = data
        self._sum, self._x_log_x = map(float, total(_totals, data.shards))

    @staticmethod
    def of_cells(x: Array, model: Array) -> Array:
        return kl_div(x, model + FLOOR * x)

    @staticmethod
    def null_model(mean: float) -> float:
        return mean

    @property
    def null_value(self) -> float:
        """Where X is constant, a small share of its sum stands in for 0."""
        if not self._sum:
            return 0.0
        divergence = self._x_log_x - self._sum * math.log(self._sum / self.data.n_observed)
        return max(divergence, 1e-6 * self._sum)

    @property
    def weight(self) -> float:
        """The curvature at a fitted cell is 1 / x. This is for the cell of a typical count."""
        seen = self.data.n_observed / math.prod(self.data.shape)
        return seen * self._sum / (self.data.squared_norm or 1)

    def value(self, factors: Factors) -> float:
        rows = self.rows(factors, 0, 0.0, 0, None)
        return max(rows.value(factors[0]) - (1 - FLOOR) * self._sum, 0.0)

    exact_value = value

    def largest_term(self, factors: Factors) -> float:
        return self._sum

    def contributions(self, factors: Factors) -> Array:
        return np.prod([total(column_sums, factor) for factor in factors], axis=0)

    def uncovered(self, factors: Factors) -> float:
        """The share of the sum of X that lies in cells where the model is 0."""
        return total(_uncovered, self.data.shards, factors[0], factors[1:]) / (self._sum or 1)

    def rows(
        self, factors: Factors, mode: int, alpha: float, exempt: int, held: Held | None
    ) -> PoissonRows:
        return PoissonRows(self, self.data.dtype, without(factors, mode), mode, alpha, exempt, held)

    def sample_rows(self, features: Sequence[Array], alpha: float, exempt: int) -> PoissonRows:
        return PoissonRows(self, np.dtype(float), in_float64(features), 0, alpha, exempt)


def _totals(data: LocalData) -> Array:
    x = data.nonzero_cells.values.astype(float, copy=False)
    return np.array([x.sum(), x @ np.log(x)])


def _uncovered(data: LocalData, codes: Array, features: Sequence[Array]) -> float:
    cells = data.nonzero_cells
    return float(cells.values[cells.model([codes, *features]) == 0].sum(dtype=float))
