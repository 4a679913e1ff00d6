"""No limit on nonzeros, but a price on each: the evidence that it must have.

With the loss as a negative log-likelihood and d cells in a row, an entry of component k costs

    max(0, ln(d) / 2 + ln((1 - p) / p)),   p = (rows that use k + 1/2) / (rows + 1)

The first term is Schwarz's criterion. The second is the odds against k, by how common it is.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skggbpl._data import nonzeros
from skggbpl._factorisation.constraints import cutting
from skggbpl._factorisation.constraints.base import UNWEIGHTED, Constraint
from skggbpl._factorisation.constraints.counts import Count
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Array, Factor


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence(Constraint):
    """It is free until it has been given its prices."""

    scope: Count  # in which the nonzeros are reported
    unit: float = 0.0  # the loss that counts as 1 in the log-likelihood
    schwarz: float = 0.0
    _prices: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_free(self) -> bool:
        return not self.is_priced

    @property
    def is_priced(self) -> bool:
        return bool(len(self._prices))

    @property
    def prices(self) -> Array:
        return self._prices if self.is_priced else super().prices

    def at(self, prices: Array) -> Self:
        is_charged = self.learnt & (np.arange(len(prices)) >= self.background)
        return replace(self, _prices=prices * is_charged)

    def unpriced(self) -> Self:
        return replace(self, _prices=np.zeros(0))

    def for_noise(self, unit: float, n_cells: float) -> Self:
        """At even odds, for rows that have this many cells."""
        schwarz = np.log(max(n_cells, 2)) / 2
        return replace(self, unit=unit, schwarz=schwarz).at(np.full(self.shape[1], unit * schwarz))

    def for_usage(self, block: Factor, pooled: bool = False) -> Self:
        """If `pooled`, all components count as equally common."""
        p = self._prevalence(block)
        p[:] = (self._used(block).sum() + 0.5) / (math.prod(self.shape) + 1) if pooled else p
        return self.at(self.unit * np.maximum(self.schwarz + np.log((1 - p) / p), 0))

    def description_length(self, block: Factor) -> float:
        """The bill, and also the odds against each zero. It compares across prices and ranks."""
        used, p = self._used(block), self._prevalence(block)
        nats = used * (self.schwarz - np.log(p)) - (self.shape[0] - used) * np.log1p(-p)
        return self.unit * float(nats[self.background :].sum())

    def _used(self, block: Factor) -> Array:
        return total(lambda rows: nonzeros.count(rows)[1], block)

    def _prevalence(self, block: Factor) -> Array:
        return (self._used(block) + 0.5) / (self.shape[0] + 1)

    def in_order(self, order: Array) -> Self:
        return replace(self, _prices=self._prices[order]) if self.is_priced else self

    def bill(self, block: Factor) -> float:
        return float(self._used(block) @ self._prices) if self.is_priced else 0.0

    def reported(self, block: Factor) -> int:
        return self.scope.usage(block)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        """Half of a weighted square is what dropping the entry costs."""
        scores = block
        if len(weights):
            scores = apply(lambda rows: np.square(rows, dtype=float) * weights / 2, block)
        return self.keep_best(block, scores), self.prices

    def keep_best(self, block: Factor, scores: Factor) -> Factor:
        prices = self.prices
        kept = apply(lambda scores: scores * (scores > prices), scores)
        return apply(cutting.keep_where, block, kept, self.background)

    def prox(self, point: Array, weights: Array) -> Array:
        return super().prox(point, weights / 2)
