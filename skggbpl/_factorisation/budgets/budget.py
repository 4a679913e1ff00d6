"""The limit on a factor's nonzeros, and the projection onto it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skggbpl._factorisation.budgets import selection
from skggbpl._kernels import selection as kernels
from skggbpl._parallel.shards import PerShard, apply, gather, local, total
from skggbpl._parallel.threads import split
from skggbpl._solver.terms import project_nonnegative
from skggbpl._typing import Array, Rows

SCOPES = ("factor", "component", "item")


def group_size(scope: str, shape: tuple[int, int]) -> int:
    """How many entries of a factor one budget covers."""
    return {"factor": math.prod(shape), "component": shape[0], "item": shape[1]}[scope]


@dataclass(frozen=True, eq=False)
class Budget:
    """At most `limit` nonzeros in each group: the factor, a column or a row.

    `spent` holds what each row already uses, in columns that are held fixed.
    `reserve` is the part of an even share that each column keeps, come what may.
    """

    scope: str
    limit: int
    shape: tuple[int, int]
    spent: Array | None = None
    reserve: float = 0.0

    @property
    def is_void(self) -> bool:
        return self.limit >= group_size(self.scope, self.shape)

    @property
    def by_column(self) -> bool:
        return self.scope == "component"

    def beside(self, fixed: Array) -> "Budget":
        """What the nonzeros of `fixed` leave for the other columns."""
        if self.is_void or self.by_column:
            return self
        if self.scope == "item":
            return replace(self, spent=np.count_nonzero(fixed, axis=1))
        return replace(self, limit=self.limit - int(np.count_nonzero(fixed)))

    def counts(self, factor: Rows) -> Array:
        """The nonzeros of each group; for the scope "item", of each shard's fullest."""
        by_column, fullest_row = zip(*gather(_count, factor, self.spent), strict=True)
        if self.scope == "item":
            return np.array(fullest_row)
        counts = np.sum(by_column, axis=0)
        return counts if self.by_column else counts.sum(keepdims=True)

    def usage(self, factor: Rows) -> int:
        return int(self.counts(factor).max())

    def holds(self, factor: Rows) -> bool:
        return self.is_void or self.usage(factor) <= self.limit

    def cutoffs(self, scores: Rows) -> Array:
        """The best score that each group must leave out. Not for the scope "item"."""
        return selection.cutoffs(scores, self.by_column, self.limit)

    def keep_best(self, values: Rows, scores: Rows) -> Rows:
        """Zero, in place, all values but those that score highest. Ties go in order."""
        if self.scope == "item":
            return apply(_cut_rows, values, scores, self.limit, self.spent)
        if share := int(self.reserve * self.limit / self.shape[1]) * (not self.by_column):
            scores = apply(_exempt, scores, selection.cutoffs(scores, True, share))
        cutoffs = self.cutoffs(scores)
        tallies = np.array(gather(_tally, scores, cutoffs))
        above, tied = tallies[:, 0], tallies[:, 1]
        room = self.limit - above.sum(axis=0) - (tied.cumsum(axis=0) - tied)
        ties = PerShard(list(np.clip(room, 0, tied)))
        return apply(_cut, values, scores, cutoffs, ties, 0, int(self.by_column))

    def project(self, point: Rows, weights: Array) -> Rows:
        """Project a nonnegative point, in place, under a diagonal metric."""
        if self.holds(point):
            return point
        return self.keep_best(point, apply(_weighted_squares, point, weights))

    # What a public metric asks of a term.

    def value(self, x: Array) -> float:
        return 0.0 if x.min() >= 0 and self.holds(np.ascontiguousarray(x)) else math.inf

    def prox(self, point: Array, weights: Array) -> Array:
        return local(self.project(np.maximum(point, 0, order="C"), weights))

    _project = staticmethod(project_nonnegative)  # the estimators require `is_void`


def count_nonzeros(factor: Rows) -> int:
    return int(total(np.count_nonzero, factor))


def _count(factor: Array, spent: Array | None) -> tuple[Array, int]:
    by_row = np.empty(len(factor), np.int64)

    def of_rows(rows: slice) -> Array:
        by_column = np.zeros(factor.shape[1], np.int64)
        kernels.count_nonzeros(factor[rows], by_row[rows], by_column)
        return by_column

    by_column = np.sum(split(of_rows, len(factor), 2 * factor.size, even=True), axis=0)
    return by_column, int((by_row if spent is None else by_row + spent).max())


def _weighted_squares(point: Array, weights: Array) -> Array:
    scores = np.square(point, dtype=float)
    scores *= weights
    return scores


def _exempt(scores: Array, cutoffs: Array) -> Array:
    return np.where(scores > cutoffs, np.inf, scores)


def _tally(scores: Array, cutoffs: Array) -> tuple[Array, Array]:
    """How many scores of each group lie above its cutoff, and at a positive one."""
    axis = 0 if len(cutoffs) > 1 else None
    above = np.count_nonzero(scores > cutoffs, axis=axis)
    tied = np.count_nonzero(scores == cutoffs, axis=axis)
    return np.atleast_1d(above), tied * (cutoffs > 0)


def _cut(
    values: Array, scores: Array, cutoffs: Array, ties: Array, row_stride: int, column_stride: int
) -> Array:
    ties = ties.astype(np.int64)  # a copy, which the kernel counts down
    kernels.cut(values, scores, cutoffs, ties, row_stride, column_stride)
    return values


def _cut_rows(values: Array, scores: Array, limit: int, spent: Array | None) -> Array:
    n_rows, rank = scores.shape
    limits = np.full(n_rows, limit) - (0 if spent is None else spent)
    positions = rank - 1 - limits
    ordered = np.partition(scores, np.unique(positions), axis=1)
    cutoffs = ordered[np.arange(n_rows), positions]
    room = limits - np.count_nonzero(scores > cutoffs[:, None], axis=1)
    return _cut(values, scores, cutoffs, room * (cutoffs > 0), 1, 0)
