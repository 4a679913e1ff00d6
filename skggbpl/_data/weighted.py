"""A tensor whose cells weigh the product of one weight a mode, such as a sample's."""

import functools
from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import Excerpt, LocalData, in_float64
from skggbpl._data.cells import Cells
from skggbpl._parallel.shards import local
from skggbpl._typing import Array


class ModeWeightedData(LocalData):
    """The weights go into the factors, so `plain` is neither copied nor slowed.

    It must hold no value where a weight is 0.
    """

    def __init__(self, plain: LocalData, columns: dict[int, Array]) -> None:
        squared_norm = plain.squared_norm_under(columns)
        super().__init__(plain.shape, plain.dtype, squared_norm, plain.n_nonzero)
        self._plain, self.mode_weights, self.n_observed = plain, columns, plain.n_observed
        self.n_stored = plain.n_stored

    def _mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._plain.mttkrp(self.all_weighed(others, mode, 1), mode)

    def unweighted_mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._plain.mttkrp(others, mode)

    def sample_targets(self, features: Sequence[Array]) -> Array:
        return self._plain.sample_targets(self.all_weighed(features, 0, 1))

    def model_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        others = self.all_weighed(without(factors, mode), mode, 0.5)
        return self._plain.model_mttkrp([*others[:mode], factors[mode], *others[mode:]], mode)

    def filled_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        others = without(factors, mode)
        if self.complete:
            return self.mttkrp(others, mode)
        whole = factors[mode] @ self.weighted_gram(others, mode).astype(self.dtype)
        return whole + self.residual_mttkrp(factors, mode)

    def model_squared_norm(self, factors: Sequence[Array]) -> float:
        return self._plain.model_squared_norm(self.all_weighed(factors, None, 0.5))

    def factor_gram(self, factor: Array) -> Array:
        return self._plain.factor_gram(factor)

    def row_grams(self, others: Sequence[Array], mode: int, rows: slice) -> Array:
        return self._plain.row_grams(self.all_weighed(in_float64(others), mode, 0.5), mode, rows)

    def observed(self, mode: int) -> Array:
        return self._plain.observed(mode) & (np.ravel(self.mode_weights.get(mode, 1)) > 0)

    def observed_sums(self, others: Sequence[Array], mode: int) -> Array:
        sums = local(self._plain.observed_sums(self.all_weighed(others, mode, 1), mode))
        return sums * self.mode_weights.get(mode, 1)

    @functools.cached_property
    def listed_cells(self) -> Cells:
        return self._plain.listed_cells.times(self.mode_weights)

    def cells_above(self, factors: Sequence[Array], gap: float) -> Cells:
        heaviest = np.prod([column.max() for column in self.mode_weights.values()])
        return self._plain.cells_above(factors, gap / np.sqrt(heaviest or 1)).times(
            self.mode_weights
        )

    def excerpt(self, is_kept: Array) -> Excerpt:
        return self._plain.excerpt(is_kept)

    def subsample(self, rows: Array) -> LocalData:
        columns = {m: each if m else each[rows] for m, each in self.mode_weights.items()}
        return ModeWeightedData(self._plain.subsample(rows), columns)

    def largest(self) -> float:
        return self._plain.largest()

    def largest_fill(self, factors: Sequence[Array]) -> float:
        return self._plain.largest_fill(factors)
