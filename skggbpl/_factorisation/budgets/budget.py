"""The limit on a factor's nonzeros, and the projection onto it."""

import bisect
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from skggbpl._data import nonzeros
from skggbpl._data.nonzeros import Columns
from skggbpl._factorisation.budgets import selection
from skggbpl._kernels import selection as kernels
from skggbpl._parallel.shards import PerShard, apply, gather, local, total
from skggbpl._parallel.threads import split
from skggbpl._solver.terms import project_nonnegative
from skggbpl._typing import Array, Rows

SCOPES = ("factor", "component", "item")

_UNWEIGHTED = np.empty(0)


def group_size(scope: str, shape: tuple[int, int]) -> int:
    """How many entries of a factor one budget covers."""
    return shape[0] * shape[1] if scope == "factor" else shape[scope == "item"]


@dataclass(frozen=True, eq=False)
class Budget:
    """At most `limit` nonzeros in each group: the factor, a column or a row.

    `spent` holds what each row already uses, in columns that are held fixed.
    `min_share` is the part of an even share that each column keeps, come what may. If it
    `covers` the rows, each keeps its best entry, provided that the factor has room for that.
    """

    scope: str
    limit: int
    shape: tuple[int, int]
    spent: Array | None = None
    min_share: float = 0.0
    covers: bool = False

    @property
    def is_void(self) -> bool:
        return self.limit >= group_size(self.scope, self.shape)

    @property
    def n_groups(self) -> int:
        return self.shape[0] * self.shape[1] // group_size(self.scope, self.shape)

    @property
    def room(self) -> int:
        """The most nonzeros in the whole factor."""
        return self.limit * self.n_groups

    @property
    def by_column(self) -> bool:
        return self.scope == "component"

    def lifted(self) -> "Budget":
        return replace(self, limit=group_size(self.scope, self.shape), spent=None)

    def beside(self, fixed: Array) -> "Budget":
        """What the nonzeros of `fixed` leave for the other columns."""
        if self.is_void or self.by_column:
            return self
        if self.scope == "item":
            return replace(self, spent=np.count_nonzero(fixed, axis=1))
        return replace(self, limit=self.limit - int(np.count_nonzero(fixed)))

    def counts(self, factor: Rows) -> Array:
        """The nonzeros of each group; for the scope "item", of each shard's fullest."""
        if self.scope == "item":
            return np.array(gather(_fullest_row, factor, self.spent))
        counts = total(_column_counts, factor)
        return counts if self.by_column else counts.sum(keepdims=True)

    def usage(self, factor: Rows) -> int:
        if self.scope == "factor":
            return total(nonzeros.count_all, factor)
        return int(self.counts(factor).max())

    def holds(self, factor: Rows) -> bool:
        return self.is_void or self.usage(factor) <= self.limit

    def cutoffs(self, worth: Rows) -> Array:
        """The highest worth that each group must leave out. Not for the scope "item"."""
        scores = apply(_scores, worth, _UNWEIGHTED)
        return selection.cutoffs(apply(_groups, scores, self.by_column), self.limit)

    def limit_at(self, worth: Rows, price: float) -> int:
        """The highest limit whose last entry in each group is worth the price, on average."""
        if self.scope == "factor":
            return total(_count_above, worth, price, self.covers)
        if self.scope == "item":
            return int(np.count_nonzero(total(_sums_by_place, worth) > price * self.shape[0]))
        groups = apply(_groups, apply(_scores, worth, _UNWEIGHTED), True)
        limits = range(self.shape[0])
        return bisect.bisect(
            limits, False, key=lambda k: selection.cutoffs(groups, k).mean() <= price
        )

    def cut(self, factor: Rows, weights: Array = _UNWEIGHTED) -> tuple[Rows, Array]:
        """Zero, in place, all entries but those that score highest. Ties go in order.

        An entry is its own score or, given `weights`, its weighted square is. Also returns
        the cutoff of each column, which is 0 under the scope "item".
        """
        rank = self.shape[1]
        if self.scope == "item":
            return apply(_cut_rows, factor, weights, self.limit, self.spent), np.zeros(rank)
        scores, spare = apply(_scores, factor, weights), self.limit
        if self.covers and not self.by_column and self.limit >= self.shape[0]:
            scores, spare = apply(_exempt_best, scores, factor, weights), spare - self.shape[0]
        if share := int(min(self.min_share * self.limit, spare) / rank) * (not self.by_column):
            scores = apply(_exempt, scores, selection.cutoffs(apply(_groups, scores, True), share))
        groups = apply(_groups, scores, self.by_column)
        cutoffs = selection.cutoffs(groups, self.limit)
        room = (self.limit - total(_count_where, np.greater, groups, cutoffs)) * (cutoffs > 0)
        if room.any():
            tied = np.array(gather(_count_where, np.equal, groups, cutoffs))
            shares = PerShard(list(np.maximum(room - (tied.cumsum(axis=0) - tied), 0)))
            scores = apply(_exempt_first_ties, scores, cutoffs, shares)
        cutoffs = cutoffs.repeat(rank // len(cutoffs))
        return apply(_cut, factor, scores, cutoffs), cutoffs

    def project(self, point: Rows, weights: Array) -> Rows:
        """Project a nonnegative point, in place, under a diagonal metric."""
        return point if self.holds(point) else self.cut(point, weights)[0]

    # What a public metric asks of a term.

    def value(self, x: Array) -> float:
        return 0.0 if x.min() >= 0 and self.holds(np.ascontiguousarray(x)) else math.inf

    def prox(self, point: Array, weights: Array) -> Array:
        point = np.maximum(point, 0, order="C")
        kept, _ = self.cut(np.square(point, dtype=float) * weights)
        return point * (local(kept) > 0)

    _project = staticmethod(project_nonnegative)  # the estimators require `is_void`


def _column_counts(factor: Array) -> Array:
    return nonzeros.count(factor)[1]


def _fullest_row(factor: Array, spent: Array | None) -> int:
    by_row = nonzeros.count(factor)[0]
    return int((by_row if spent is None else by_row + spent).max())


def _count_above(worth: Array, price: float, covers: bool) -> int:
    return int(
        np.maximum(np.count_nonzero(worth > price, axis=1), covers & worth.any(axis=1)).sum()
    )


def _sums_by_place(worth: Array) -> Array:
    return np.sort(worth, axis=1).sum(axis=0)


def _scores(factor: Array, weights: Array) -> Columns:
    values, starts, rows = nonzeros.by_column(factor)
    if not len(weights):
        return Columns(values, starts, rows)
    scores = np.square(values, dtype=float)
    scores *= weights.repeat(starts[1:] - starts[:-1])
    return Columns(scores, starts, rows)


def _groups(scores: Columns, by_column: bool) -> list[Array]:
    if not by_column:
        return [scores.values]
    return [scores.values[a:b] for a, b in itertools.pairwise(scores.starts.tolist())]


def _count_where(compare: np.ufunc, groups: list[Array], cutoffs: Array) -> Array:
    return np.array([*map(np.count_nonzero, map(compare, groups, cutoffs))])


def _exempt(scores: Columns, cutoffs: Array) -> Columns:
    values, starts, _ = scores
    np.putmask(values, values > cutoffs.repeat(starts[1:] - starts[:-1]), np.inf)
    return scores


def _exempt_best(scores: Columns, factor: Array, weights: Array) -> Columns:
    values, starts, rows = scores
    best = (factor * np.sqrt(weights) if len(weights) else factor).argmax(axis=1)
    columns = np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])
    np.putmask(values, (best.take(rows, mode="clip") == columns) & (values > 0), np.inf)
    return scores


def _exempt_first_ties(scores: Columns, cutoffs: Array, counts: Array) -> Columns:
    by_column = len(cutoffs) > 1
    row_groups = _groups(scores._replace(values=scores.rows), by_column)
    for group, rows, cutoff, count in zip(
        _groups(scores, by_column), row_groups, cutoffs, counts, strict=True
    ):
        tied = np.flatnonzero(group == cutoff)
        group[tied[np.argsort(rows[tied], kind="stable")[:count]]] = np.inf
    return scores


def _cut(factor: Array, scores: Columns, cutoffs: Array) -> Array:
    kernels.cut(factor, *scores, cutoffs)
    return factor


def _cut_rows(factor: Array, weights: Array, limit: int, spent: Array | None) -> Array:
    n_rows, rank = factor.shape
    limits = np.full(n_rows, limit) - (0 if spent is None else spent)

    def of_rows(s: slice) -> None:
        kernels.cut_rows(factor[s], weights, limits[s], np.empty(rank, np.uint32), np.empty(rank))

    split(of_rows, n_rows, factor.size * (8 + limit))
    return factor
