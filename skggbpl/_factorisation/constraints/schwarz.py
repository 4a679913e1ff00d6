"""The limit of "bic": no count of nonzeros, but an L0 penalty on each.

With the loss as a negative log-likelihood and d cells in a row, an entry of component k costs

    max(0, ln(d) / 2 + ln((1 - p) / p)),   p = (rows that use k + 1/2) / (rows + 1)

The first term is Schwarz's criterion. The second is the odds against k, by how common it is.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skggbpl._data.nonzeros import count_by_column
from skggbpl._factorisation.constraints import cutting
from skggbpl._factorisation.constraints.counts import Count
from skggbpl._factorisation.constraints.limit import UNWEIGHTED, Limit
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Array, Factor


@dataclass(frozen=True, eq=False, kw_only=True)
class Schwarz(Limit):
    """This limit is free until it has been given its penalties."""

    scope: Count  # in which the nonzeros are reported
    unit: float = 0.0  # the loss that counts as 1 in the log-likelihood
    n_rows: float = 0.0  # that hold any evidence
    log_size: float = 0.0  # ln(d) / 2
    charged: Array | None = None

    @property
    def is_free(self) -> bool:
        return self.charged is None

    @property
    def is_penalised(self) -> bool:
        return self.charged is not None

    @property
    def penalties(self) -> Array:
        return super().penalties if self.charged is None else self.charged

    def at(self, penalties: Array) -> Self:
        return replace(self, charged=penalties * (self.domain.learnt & self.domain.counted))

    def for_noise(self, unit: float, n_rows: float, n_cells: float) -> Self:
        """The penalties at even odds, for so many rows and cells of X."""
        log_size = math.log(max(n_cells / n_rows, 2)) / 2
        new = replace(self, unit=unit, n_rows=n_rows, log_size=log_size)
        return new.at(np.full(self.domain.shape[1], unit * log_size))

    def for_usage(self, block: Factor, pooled: bool = False) -> Self:
        """The penalties at the odds in this block. If `pooled`, all columns have the same."""
        used, p = self._usage(block)
        p[:] = (used.sum() + 0.5) / (self.n_rows * len(used) + 1) if pooled else p
        return self.at(self.unit * np.maximum(self.log_size + np.log((1 - p) / p), 0))

    def description_length(self, block: Factor) -> float:
        """The L0 term, and the odds against each zero. It compares across penalties and ranks."""
        used, p = self._usage(block)
        nats = used * (self.log_size - np.log(p)) - (self.n_rows - used) * np.log1p(-p)
        return self.unit * float(nats @ self.domain.counted)

    def _usage(self, block: Factor) -> tuple[Array, Array]:
        used = np.minimum(total(count_by_column, block), self.n_rows)
        return used, (used + 0.5) / (self.n_rows + 1)

    def l0_term(self, block: Factor) -> float:
        return 0.0 if self.charged is None else float(total(count_by_column, block) @ self.charged)

    def reported(self, block: Factor) -> int:
        return self.scope.usage(block)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        """Half of a weighted square is what dropping the entry costs."""
        scores = block
        if len(weights):
            scores = apply(lambda rows: np.square(rows, dtype=float) * weights / 2, block)
        return self.keep_best(block, scores), self.penalties

    def keep_best(self, block: Factor, scores: Factor) -> Factor:
        kept = apply(np.greater, scores, self.penalties)
        return apply(cutting.keep_where, block, kept, self.domain.background)
