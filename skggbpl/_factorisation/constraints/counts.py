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
from skggbpl._factorisation.constraints.limit import UNWEIGHTED, Limit
from skggbpl._parallel.shards import apply, gather, local, total
from skggbpl._parallel.slices import in_place, sliced
from skggbpl._typing import Array, Factor

# In a start each component keeps this much of an even share, so that weak ones find a place.
_MIN_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Count(Limit, ABC):
    """A limit of `max_nonzeros` in each group of entries."""

    fraction: float | None = None  # of a group, if that is what was asked for

    @property
    @abstractmethod
    def group_size(self) -> int: ...

    @abstractmethod
    def usage(self, block: Factor) -> int:
        """The nonzeros of the fullest group, the fixed ones included."""

    @abstractmethod
    def cutoffs(self, saliency: Factor) -> Any:
        """The highest saliency, or other score, that each group must leave out, to broadcast."""

    @abstractmethod
    def _count_at(self, saliency: Factor, penalty: float) -> int:
        """The highest count at which the groups' last entries top the penalty, on average."""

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
        if not (fixed := self.domain.fixed):
            return np.zeros(1, np.int64)
        return np.count_nonzero(fixed.values * self.domain.counted, axis=1)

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

    def at_penalty(self, saliency: Factor, penalty: float, least: int) -> Self:
        """The budget that drops just the entries whose saliency is below the penalty.

        It is no looser than this one, holds what is fixed, and has room for `least` entries.
        """
        least = -(-least // self._n_groups)
        if fixed := self.domain.fixed:
            least = max(least, self.usage(np.zeros(self.domain.shape)))
            saliency = np.where((fixed.values > 0) & self.domain.counted, np.inf, local(saliency))
        return self.with_count(
            min(max(self._count_at(saliency, penalty), least), self.max_nonzeros)
        )

    def load(self, block: Factor) -> float:
        usage = self.usage(block)
        return usage / self.max_nonzeros if self.max_nonzeros else math.inf if usage else 0.0

    def keep_best(self, block: Factor, scores: Factor) -> Factor:
        return in_place(
            cutting.keep_where, block, self.cut(scores)[0], self.domain.background, n_sliced=2
        )


class RowCount(Count):
    @property
    def group_size(self) -> int:
        return self.domain.n_counted

    @property
    def per_row(self) -> int:
        return self.max_nonzeros

    def usage(self, block: Factor) -> int:
        return max(gather(_fullest_row, block, self.domain.background, self._spent))

    def cutoffs(self, saliency: Factor) -> Factor:
        return apply(_row_cutoffs, saliency, self.domain.background, self.max_nonzeros)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        limits = self.max_nonzeros - self._spent
        return super().cut(apply(cutting.cut_rows, block, self.domain.background, weights, limits))

    def _count_at(self, saliency: Factor, penalty: float) -> int:
        by_place = total(lambda rows: np.sort(rows, axis=1).sum(axis=0), saliency)
        return int(np.count_nonzero(by_place > penalty * self.domain.shape[0]))


class SharedCount(Count):
    """A group spans the rows, so that these meet their budget through a penalty."""

    is_shared = True

    @abstractmethod
    def spare(self, by_column: Array) -> Array:
        """What each group has left, if the columns have this many nonzeros."""

    def usage(self, block: Factor) -> int:
        return self.max_nonzeros - int(self.spare(self.counts(block)).min())

    def counts(self, block: Factor) -> Array:
        """The nonzeros of each column, with none for the background."""
        return total(nonzeros.count_by_column, block) * self.domain.counted

    def cutoffs(self, saliency: Factor) -> Array:
        return selection.cutoffs(self._groups(saliency), self.max_nonzeros)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        (rows,) = sliced(block)
        scores, limit = self._ranked(rows, weights)
        kept, cutoffs = cutting.cut_groups(rows, scores, self, limit)
        return kept if rows is block else block, cutoffs

    def _ranked(self, block: Factor, weights: Array) -> tuple[cutting.Scores, int]:
        """What a cut goes by, and how many of each group it keeps."""
        return apply(cutting.scores, block, weights, self.domain.background), self.max_nonzeros

    def _groups(self, saliency: Factor) -> selection.AnyGroups:
        scores = apply(cutting.scores, *sliced(saliency), UNWEIGHTED, self.domain.background)
        return apply(cutting.groups, scores, self.is_by_component)


class ColumnCount(SharedCount):
    is_by_component = True

    @property
    def group_size(self) -> int:
        return self.domain.shape[0]

    def spare(self, by_column: Array) -> Array:
        return self.max_nonzeros - by_column

    def counts(self, block: Factor) -> Array:
        fixed = self.domain.fixed
        return super().counts(block) + (super().counts(fixed.values) if fixed else 0)

    def _count_at(self, saliency: Factor, penalty: float) -> int:
        groups = self._groups(saliency)

        def is_too_cheap(count: int) -> bool:
            return bool(selection.cutoffs(groups, count)[self.domain.counted].mean() <= penalty)

        return bisect.bisect(range(self.domain.shape[0]), False, key=is_too_cheap)


@dataclass(frozen=True, eq=False)
class FactorCount(SharedCount):
    keeps_best: bool = False  # whether a cut, too, leaves each row its best entry
    min_share: float = 0.0  # of an even share, what each column keeps come what may

    @property
    def group_size(self) -> int:
        return self.domain.shape[0] * self.domain.n_counted

    def spare(self, by_column: Array) -> Array:
        return self.max_nonzeros - self._spent.sum() - by_column.sum(keepdims=True)

    def loosened(self, ratio: float) -> Self:
        return replace(super().loosened(ratio), min_share=_MIN_SHARE)

    def _ranked(self, block: Factor, weights: Array) -> tuple[cutting.Scores, int]:
        scores, _ = super()._ranked(block, weights)
        limit = left = self.max_nonzeros - int(self._spent.sum())
        if self.keeps_best and limit >= self.domain.shape[0]:
            scores, left = (
                apply(cutting.keep_best, scores, block, weights),
                limit - self.domain.shape[0],
            )
        if share := int(min(self.min_share * limit, left) / self.domain.shape[1]):
            bars = selection.cutoffs(apply(cutting.groups, scores, True), share)
            scores = apply(cutting.keep_above, scores, bars)
        return scores, limit

    def _count_at(self, saliency: Factor, penalty: float) -> int:
        return total(_count_above, saliency, penalty, self.keeps_best)


SCOPES: dict[str, type[Count]] = {"factor": FactorCount, "component": ColumnCount, "item": RowCount}


def _fullest_row(factor: Array, first: int, spent: Array) -> int:
    by_row = nonzeros.count(factor)[0] - np.count_nonzero(factor[:, :first], axis=1)
    return int((by_row + spent).max())


def _row_cutoffs(saliency: Array, first: int, keep: int) -> Array:
    return np.partition(saliency[:, first:], -1 - keep, axis=1)[:, -1 - keep, None]


def _count_above(saliency: Array, penalty: float, keeps_best: bool) -> int:
    counts = np.count_nonzero(saliency > penalty, axis=1)
    return int(np.maximum(counts, keeps_best & saliency.any(axis=1)).sum())
