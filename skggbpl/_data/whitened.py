"""X with each index scaled so that the noise is about alike in all cells.

Least squares suits that tensor. So a start is drawn for it, and scaled back.
"""

from dataclasses import dataclass

import numpy as np

from skggbpl._data.algebra import inverse, scale_rows, without
from skggbpl._data.base import Data
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Array, Factor, Factors


@dataclass
class Whitened:
    data: Data[Factor]
    scales: dict[int, Factor]  # by mode, a column

    @classmethod
    def by_weights(cls, data: Data[Factor]) -> "Whitened":
        """X times the root of each index's typical weight."""
        return cls(data, {m: apply(np.sqrt, each) for m, each in typical_weights(data).items()})

    @classmethod
    def as_counts(cls, data: Data[Factor]) -> "Whitened":
        """The weighted counts over the roots of their margins, as in correspondence analysis."""
        ones, weights = data.all_ones(), typical_weights(data)
        scales = {}
        for mode in range(len(ones)):
            margin = data.weighed(data.mttkrp(without(ones, mode), mode), mode)
            roots = apply(lambda sums: inverse(np.sqrt(sums, dtype=float)), margin)
            scales[mode] = apply(np.multiply, weights.get(mode, 1), roots)
        return cls(data, scales)

    def mttkrp(self, others: Factors, mode: int) -> Factor:
        if not self.scales:
            return self.data.mttkrp(others, mode)
        scaled = [*map(self.scaled, others, without(range(len(others) + 1), mode))]
        return self.scaled(self.data.unweighted_mttkrp(scaled, mode), mode)

    def scaled(self, factor: Factor, mode: int) -> Factor:
        return apply(scale_rows, factor, self.scales[mode]) if mode in self.scales else factor

    def scaled_back(self, factor: Factor, mode: int) -> Factor:
        if mode not in self.scales:
            return factor
        return apply(scale_rows, factor, apply(inverse, self.scales[mode]))

    def all_scaled_back(self, factors: Factors) -> list[Factor]:
        return [self.scaled_back(factor, mode) for mode, factor in enumerate(factors)]


def typical_weights(data: Data[Factor]) -> dict[int, Factor]:
    """Each index's weight: for cells' weights the geometric mean, which no huge one sways."""
    if not data.cell_weights:
        return data.mode_weights
    logs = [data.log_weights(mode) for mode in range(len(data.shape))]
    level = np.divide(*total(np.sum, logs[-1], 0))  # which only one mode must carry
    return {m: apply(_mean, each, level if m else 0.0) for m, each in enumerate(logs)}


def _mean(logs: Array, level: float) -> Array:
    return np.exp(logs[:, :1] * inverse(logs[:, 1:]) - level)
