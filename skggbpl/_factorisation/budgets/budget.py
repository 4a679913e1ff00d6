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


@dataclass(frozen=True, eq=False)
class Budget:
    """At most `limit` nonzeros in each group: the factor, a column or a row.

    The first `exempt` columns, which are the background, belong to no group.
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
    exempt: int = 0

    @property
    def group_size(self) -> int:
        n_rows, width = self.shape[0], self.shape[1] - self.exempt
        return {"factor": n_rows * width, "component": n_rows, "item": width}[self.scope]

    @property
    def is_void(self) -> bool:
        return self.limit >= self.group_size

    @property
    def n_groups(self) -> int:
        return self.shape[0] * (self.shape[1] - self.exempt) // self.group_size

    @property
    def room(self) -> int:
        """The most nonzeros in the whole factor."""
        return self.limit * self.n_groups

    @property
    def by_column(self) -> bool:
        return self.scope == "component"

    def lifted(self) -> "Budget":
        return replace(self, limit=self.group_size, spent=None)

    def beside(self, fixed: Array) -> "Budget":
        """What the nonzeros of `fixed` leave for the other columns."""
        if self.is_void or self.by_column:
            return self
        fixed = fixed[:, self.exempt :]
        if self.scope == "item":
            return replace(self, spent=np.count_nonzero(fixed, axis=1))
        return replace(self, limit=self.limit - int(np.count_nonzero(fixed)))

    def counts(self, factor: Rows) -> Array:
        """The nonzeros of each group; for the scope "item", of each shard's fullest."""
        if self.scope == "item":
            return np.array(gather(_fullest_row, factor, self.exempt, self.spent))
        counts = total(_column_counts, factor)
        counts[: self.exempt] = 0
        return counts if self.by_column else counts.sum(keepdims=True)

    def usage(self, factor: Rows) -> int:
        if self.scope == "factor" and not self.exempt:
            return total(nonzeros.count_all, factor)
        return int(self.counts(factor).max())

    def holds(self, factor: Rows) -> bool:
        return self.is_void or self.usage(factor) <= self.limit

    def cutoffs(self, worth: Rows) -> Array:
        """The highest worth that each group must leave out. Not for the scope "item"."""
        scores = apply(_scores, worth, _UNWEIGHTED, self.exempt)
        return selection.cutoffs(apply(_groups, scores, self.by_column), self.limit)

    def limit_at(self, worth: Rows, price: float) -> int:
        """The highest limit whose last entry in each group is worth the price, on average."""
        if self.scope == "factor":
            return total(_count_above, worth, price, self.covers)
        if self.scope == "item":
            return int(np.count_nonzero(total(_sums_by_place, worth) > price * self.shape[0]))
        groups = apply(_groups, apply(_scores, worth, _UNWEIGHTED, self.exempt), True)
        limits = range(self.shape[0])
        return bisect.bisect(
            limits, False, key=lambda k: selection.cutoffs(groups, k)[self.exempt :].mean() <= price
        )

    def cut(self, factor: Rows, weights: Array = _UNWEIGHTED) -> tuple[Rows, Array]:
        """Zero, in place, all entries but those that score highest. Ties go in order.

        An entry is its own score or, given `weights`, its weighted square is. Also returns
        the cutoff of each column, which is 0 under the scope "item".
        """
        rank, first = self.shape[1], self.exempt
        if self.scope == "item":
            return apply(_cut_rows, factor, first, weights, self.limit, self.spent), np.zeros(rank)
        scores, spare = apply(_scores, factor, weights, first), self.limit
        if self.covers and not self.by_column and self.limit >= self.shape[0]:
            scores = apply(_keep_best, scores, factor, weights)
            spare -= self.shape[0]
        if share := int(min(self.min_share * self.limit, spare) / rank) * (not self.by_column):
            bars = selection.cutoffs(apply(_groups, scores, True), share)
            scores = apply(_keep_above, scores, bars)
        groups = apply(_groups, scores, self.by_column)
        cutoffs = selection.cutoffs(groups, self.limit)
        room = (self.limit - total(_count_where, np.greater, groups, cutoffs)) * (cutoffs > 0)
        if room.any():
            tied = np.array(gather(_count_where, np.equal, groups, cutoffs))
            shares = PerShard(list(np.maximum(room - (tied.cumsum(axis=0) - tied), 0)))
            scores = apply(_keep_first_ties, scores, cutoffs, shares)
        cutoffs = cutoffs.repeat(rank // len(cutoffs))
        cutoffs[:first] = 0
        return apply(_cut, factor, scores, cutoffs, first), cutoffs

    def keep_best(self, factor: Rows, scores: Rows) -> Rows:
        """As `cut`, by scores that are given, and which it overwrites."""
        return apply(_keep_where, factor, self.cut(scores)[0], self.exempt)

    def project(self, point: Rows, weights: Array) -> Rows:
        """Project a nonnegative point, in place, under a diagonal metric."""
        return point if self.holds(point) else self.cut(point, weights)[0]

    # What a public metric asks of a term.

    def value(self, x: Array) -> float:
        x = self._checked(x)
        return 0.0 if x.min() >= 0 and self.holds(x) else math.inf

    def prox(self, point: Array, weights: Array) -> Array:
        point = np.maximum(self._checked(point), 0)
        kept, _ = self.cut(self._checked(np.square(point, dtype=float) * weights))
        return point * (local(kept) > 0)

    def _checked(self, x: Array) -> Array:
        if np.shape(x) != self.shape:
            raise ValueError(f"This term takes a block of shape {self.shape}; got {np.shape(x)}.")
        return np.ascontiguousarray(x)

    _project = staticmethod(project_nonnegative)  # the estimators require `is_void`


def _column_counts(factor: Array) -> Array:
    return nonzeros.count(factor)[1]


def _fullest_row(factor: Array, first: int, spent: Array | None) -> int:
    by_row = nonzeros.count(factor)[0]
    for column in factor.T[:first]:
        by_row -= column != 0
    return int((by_row if spent is None else by_row + spent).max())


def _count_above(worth: Array, price: float, covers: bool) -> int:
    return int(
        np.maximum(np.count_nonzero(worth > price, axis=1), covers & worth.any(axis=1)).sum()
    )


def _sums_by_place(worth: Array) -> Array:
    return np.sort(worth, axis=1).sum(axis=0)


def _scores(factor: Array, weights: Array, first: int) -> Columns:
    values, starts, rows = nonzeros.by_column(factor)
    values[: starts[first]] = 0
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


def _keep_above(scores: Columns, cutoffs: Array) -> Columns:
    values, starts, _ = scores
    np.putmask(values, values > cutoffs.repeat(starts[1:] - starts[:-1]), np.inf)
    return scores


def _keep_best(scores: Columns, factor: Array, weights: Array) -> Columns:
    values, starts, rows = scores
    best = (factor * np.sqrt(weights) if len(weights) else factor).argmax(axis=1)
    columns = np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])
    np.putmask(values, (best.take(rows, mode="clip") == columns) & (values > 0), np.inf)
    return scores


def _keep_first_ties(scores: Columns, cutoffs: Array, counts: Array) -> Columns:
    by_column = len(cutoffs) > 1
    row_groups = _groups(scores._replace(values=scores.rows), by_column)
    for group, rows, cutoff, count in zip(
        _groups(scores, by_column), row_groups, cutoffs, counts, strict=True
    ):
        tied = np.flatnonzero(group == cutoff)
        group[tied[np.argsort(rows[tied], kind="stable")[:count]]] = np.inf
    return scores


def _keep_where(factor: Array, scores: Array, first: int) -> Array:
    factor[:, first:] *= scores[:, first:] > 0
    return factor


def _cut(factor: Array, scores: Columns, cutoffs: Array, first: int) -> Array:
    kernels.cut(factor, first, *scores, cutoffs)
    return factor


def _cut_rows(factor: Array, first: int, weights: Array, limit: int, spent: Array | None) -> Array:
    n_rows, rank = factor.shape
    limits = np.full(n_rows, limit) - (0 if spent is None else spent)

    def of_rows(s: slice) -> None:
        scratch = np.empty(rank, np.uint32), np.empty(rank)
        kernels.cut_rows(factor[s], first, weights, limits[s], *scratch)

    split(of_rows, n_rows, factor.size * (8 + limit))
    return factor
