"""Zeroing the entries that score lowest, in the form that `apply` takes."""

import itertools
from typing import TypeAlias

import numpy as np

from skggbpl._data import nonzeros
from skggbpl._data.nonzeros import Columns
from skggbpl._factorisation.constraints import selection
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._kernels import selection as kernels
from skggbpl._parallel.shards import PerShard, Sharded, apply, gather, total
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Factor

Scores: TypeAlias = Columns | Sharded[Columns]


def cut_groups(block: Factor, scores: Scores, budget: Limit, limit: int) -> tuple[Factor, Array]:
    """Keep `limit` entries of each column, or of all together. Also returns the cutoffs."""
    grouped = apply(groups, scores, budget.is_by_component)
    cutoffs = selection.cutoffs(grouped, limit)
    room = (limit - total(_count_where, np.greater, grouped, cutoffs)) * (cutoffs > 0)
    if room.any():
        tied = np.array(gather(_count_where, np.equal, grouped, cutoffs))
        shares = PerShard(list(np.maximum(room - (tied.cumsum(axis=0) - tied), 0)))
        scores = apply(_keep_first_ties, scores, cutoffs, shares)
    cutoffs = cutoffs.repeat(budget.domain.shape[1] // len(cutoffs))
    cutoffs[: budget.domain.background] = 0
    return apply(_cut, block, scores, cutoffs, budget.domain.background), cutoffs


def scores(factor: Array, weights: Array, first: int) -> Columns:
    values, starts, rows = nonzeros.by_column(factor)
    values[: starts[first]] = 0
    if not len(weights):
        return Columns(values, starts, rows)
    scores = np.square(values, dtype=float)
    scores *= weights.repeat(starts[1:] - starts[:-1])
    return Columns(scores, starts, rows)


def groups(scores: Columns, by_column: bool) -> list[Array]:
    if not by_column:
        return [scores.values]
    return [scores.values[a:b] for a, b in itertools.pairwise(scores.starts.tolist())]


def _count_where(compare: np.ufunc, groups: list[Array], cutoffs: Array) -> Array:
    return np.array([*map(np.count_nonzero, map(compare, groups, cutoffs))])


def keep_above(scores: Columns, cutoffs: Array) -> Columns:
    values, starts, _ = scores
    np.putmask(values, values > cutoffs.repeat(starts[1:] - starts[:-1]), np.inf)
    return scores


def keep_best(scores: Columns, factor: Array, weights: Array) -> Columns:
    values, starts, rows = scores
    best = (factor * np.sqrt(weights) if len(weights) else factor).argmax(axis=1)
    columns = np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])
    np.putmask(values, (best.take(rows, mode="clip") == columns) & (values > 0), np.inf)
    return scores


def _keep_first_ties(scores: Columns, cutoffs: Array, counts: Array) -> Columns:
    by_column = len(cutoffs) > 1
    row_groups = groups(scores._replace(values=scores.rows), by_column)
    for group, rows, cutoff, count in zip(
        groups(scores, by_column), row_groups, cutoffs, counts, strict=True
    ):
        tied = np.flatnonzero(group == cutoff)
        group[tied[np.argsort(rows[tied], kind="stable")[:count]]] = np.inf
    return scores


def keep_where(factor: Array, scores: Array, first: int) -> Array:
    factor[:, first:] *= scores[:, first:] > 0
    return factor


def _cut(factor: Array, scores: Columns, cutoffs: Array, first: int) -> Array:
    kernels.cut(factor, first, *scores, cutoffs)
    return factor


def cut_rows(factor: Array, first: int, weights: Array, limits: Array) -> Array:
    n_rows, rank = factor.shape
    limits = np.full(n_rows, limits)

    def of_rows(s: slice) -> None:
        scratch = np.empty(rank, np.uint32), np.empty(rank)
        kernels.cut_rows(factor[s], first, weights, limits[s], *scratch)

    split(of_rows, n_rows, factor.size * (8 + limits[0]))
    return factor
