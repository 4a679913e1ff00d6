"""Budgets: a count of nonzeros for the factor, for each of its columns, or for each of its rows."""

import bisect
import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skggbpl._data import nonzeros
from skggbpl._factorisation.constraints import cutting, selection
from skggbpl._factorisation.constraints.base import UNWEIGHTED, Constraint
from skggbpl._parallel.shards import apply, gather, local, total
from skggbpl._parallel.slices import in_place, sliced
from skggbpl._typing import Array, Factor

# In the warm-up each component keeps this much of an even share, so that weak ones find a place.
_MIN_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Count(Constraint, ABC):
    """At most `max_nonzeros` in each group of entries."""

    fraction: float | None = None  # of a group, if that is what was asked for
    serves_rows: bool = False  # each row gets its best entry, provided that there is room for that
    n_known: int = 0  # of the components: those that are fixed throughout, and may go unused

    @property
    @abstractmethod
    def group_size(self) -> int: ...

    @abstractmethod
    def usage(self, block: Factor) -> int:
        """The nonzeros of the fullest group, the fixed ones included."""

    @abstractmethod
    def cutoffs(self, worth: Factor) -> Any:
        """The highest worth, or other score, that each group must leave out. They broadcast."""

    @abstractmethod
    def _count_at(self, worth: Factor, price: float) -> int:
        """The highest count whose last entry in each group is worth the price, on average."""

    @property
    def is_free(self) -> bool:
        return self.max_nonzeros >= self.group_size

    @property
    def room(self) -> int:
        return self.max_nonzeros * self._n_groups

    @property
    def _n_groups(self) -> int:
        return super().room // self.group_size

    @functools.cached_property
    def _spent(self) -> Array:
        """What each row has in the fixed columns; one 0 for all, if there are none."""
        if not self.fixed:
            return np.zeros(1, np.int64)
        return np.count_nonzero(self.fixed.values[:, self.background :], axis=1)

    def with_count(self, count: int) -> Self:
        return replace(self, max_nonzeros=min(count, self.group_size), fraction=None)

    def with_fraction(self, fraction: float, least: int) -> Self:
        # The last factor makes up for rounding in the product: 0.29 * 100 is 28.999999999999996.
        count = max(math.floor(fraction * self.group_size * (1 + 1e-15)), least)
        return replace(self, max_nonzeros=count, fraction=fraction)

    def loosened(self, ratio: float) -> Self:
        return self.with_count(int(ratio * self.max_nonzeros))

    def for_rows(self, n_rows: int) -> Self:
        fraction = self.fraction or self.max_nonzeros / self.group_size
        return super().for_rows(n_rows).with_fraction(fraction, least=int(not self.is_shared))

    def at_price(self, worth: Factor, price: float) -> Self:
        """It holds what is fixed, and has an entry for each served row and learnt component."""
        entries = max(
            self.shape[0] * self.serves_rows, self.shape[1] - self.background - self.n_known, 1
        )
        least = -(-entries // self._n_groups)
        if self.fixed:
            least = max(least, self.usage(np.zeros(self.shape)))
            worth = np.where(self.fixed.values > 0, np.inf, local(worth))
            worth[:, : self.background] = 0
        return self.with_count(min(max(self._count_at(worth, price), least), self.max_nonzeros))

    def load(self, block: Factor) -> float:
        usage = self.usage(block)
        return usage / self.max_nonzeros if self.max_nonzeros else math.inf if usage else 0.0

    def keep_best(self, block: Factor, scores: Factor) -> Factor:
        return in_place(cutting.keep_where, block, self.cut(scores)[0], self.background, n_sliced=2)


class RowCount(Count):
    @property
    def group_size(self) -> int:
        return self.shape[1] - self.background

    @property
    def per_row(self) -> int:
        return self.max_nonzeros

    def usage(self, block: Factor) -> int:
        return max(gather(_fullest_row, block, self.background, self._spent))

    def cutoffs(self, worth: Factor) -> Factor:
        return apply(_row_cutoffs, worth, self.background, self.max_nonzeros)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        limits = self.max_nonzeros - self._spent
        return super().cut(apply(cutting.cut_rows, block, self.background, weights, limits))

    def _count_at(self, worth: Factor, price: float) -> int:
        return int(
            np.count_nonzero(
                total(lambda rows: np.sort(rows, axis=1).sum(axis=0), worth) > price * self.shape[0]
            )
        )


class SharedCount(Count):
    """A group spans the rows, so that these meet their budget through a price."""

    is_shared = True

    @abstractmethod
    def spare(self, by_column: Array) -> Array:
        """What each group has left, if the columns have this many nonzeros."""

    def usage(self, block: Factor) -> int:
        return self.max_nonzeros - int(self.spare(self.counts(block)).min())

    def counts(self, block: Factor) -> Array:
        """By column, with none for the background."""
        return total(lambda rows: nonzeros.count(rows)[1], block) * (
            np.arange(self.shape[1]) >= self.background
        )

    def cutoffs(self, worth: Factor) -> Array:
        return selection.cutoffs(self._groups(worth), self.max_nonzeros)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        (rows,) = sliced(block)
        scores, limit = self._ranked(rows, weights)
        kept, cutoffs = cutting.cut_groups(rows, scores, self, limit)
        return kept if rows is block else block, cutoffs

    def _ranked(self, block: Factor, weights: Array) -> tuple[cutting.Scores, int]:
        """What a cut goes by, and how many of each group it keeps."""
        return apply(cutting.scores, block, weights, self.background), self.max_nonzeros

    def _groups(self, worth: Factor) -> selection.AnyGroups:
        scores = apply(cutting.scores, *sliced(worth), UNWEIGHTED, self.background)
        return apply(cutting.groups, scores, self.has_many_prices)


class ColumnCount(SharedCount):
    has_many_prices = True

    @property
    def group_size(self) -> int:
        return self.shape[0]

    def spare(self, by_column: Array) -> Array:
        return self.max_nonzeros - by_column

    def counts(self, block: Factor) -> Array:
        return super().counts(block) + (super().counts(self.fixed.values) if self.fixed else 0)

    def _count_at(self, worth: Factor, price: float) -> int:
        groups = self._groups(worth)

        def is_too_cheap(count: int) -> bool:
            return bool(selection.cutoffs(groups, count)[self.background :].mean() <= price)

        return bisect.bisect(range(self.shape[0]), False, key=is_too_cheap)


@dataclass(frozen=True, eq=False)
class FactorCount(SharedCount):
    keeps_best: bool = False  # whether a cut, too, leaves each row its best entry
    min_share: float = 0.0  # of an even share, what each column keeps come what may

    @property
    def group_size(self) -> int:
        return self.shape[0] * (self.shape[1] - self.background)

    def spare(self, by_column: Array) -> Array:
        return self.max_nonzeros - self._spent.sum() - by_column.sum(keepdims=True)

    def usage(self, block: Factor) -> int:
        return (
            super().usage(block)
            if self.background or self.fixed
            else total(nonzeros.count_all, block)
        )

    def loosened(self, ratio: float) -> Self:
        return replace(super().loosened(ratio), min_share=_MIN_SHARE)

    def _ranked(self, block: Factor, weights: Array) -> tuple[cutting.Scores, int]:
        scores, _ = super()._ranked(block, weights)
        limit = left = self.max_nonzeros - (int(self._spent.sum()) if self.fixed else 0)
        if self.keeps_best and limit >= self.shape[0]:
            scores, left = apply(cutting.keep_best, scores, block, weights), limit - self.shape[0]
        if share := int(min(self.min_share * limit, left) / self.shape[1]):
            bars = selection.cutoffs(apply(cutting.groups, scores, True), share)
            scores = apply(cutting.keep_above, scores, bars)
        return scores, limit

    def _count_at(self, worth: Factor, price: float) -> int:
        return total(_count_above, worth, price, self.keeps_best)


SCOPES: dict[str, type[Count]] = {"factor": FactorCount, "component": ColumnCount, "item": RowCount}


def _fullest_row(factor: Array, first: int, spent: Array) -> int:
    by_row = nonzeros.count(factor)[0] - np.count_nonzero(factor[:, :first], axis=1)
    return int((by_row + spent).max())


def _row_cutoffs(worth: Array, first: int, keep: int) -> Array:
    return np.partition(worth[:, first:], -1 - keep, axis=1)[:, -1 - keep, None]


def _count_above(worth: Array, price: float, keeps_best: bool) -> int:
    counts = np.count_nonzero(worth > price, axis=1)
    return int(np.maximum(counts, keeps_best & worth.any(axis=1)).sum())
