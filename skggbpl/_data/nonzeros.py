"""The nonzeros of a factor in memory: their counts, and lists of them."""

from typing import NamedTuple

import numpy as np

from skggbpl._kernels import selection as kernels
from skggbpl._parallel.threads import split
from skggbpl._typing import Array


def count(factor: Array) -> tuple[Array, Array]:
    """The nonzeros of each row, and of each column."""
    by_row = np.empty(len(factor), np.int64)

    def of_rows(rows: slice) -> Array:
        by_column = np.zeros(factor.shape[1], np.int64)
        kernels.count_nonzeros(factor[rows], by_row[rows], by_column)
        return by_column

    first, *rest = split(of_rows, len(factor), 10 * factor.size, even=True)
    return by_row, sum(rest, first)


def count_by_column(factor: Array) -> Array:
    return count(factor)[1]


def count_all(factor: Array) -> int:
    return int(count_by_column(factor).sum())


class Columns(NamedTuple):
    """Column j has the nonzeros from `starts[j]` on, and then one zero, whose row is void."""

    values: Array
    starts: Array
    rows: Array


def by_column(factor: Array) -> Columns:
    row_sizes, sizes = count(factor)
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes + 1, out=starts[1:])
    rows, values = np.empty(starts[-1], np.uint32), np.zeros(starts[-1], factor.dtype)

    def of_columns(s: slice) -> None:
        kernels.list_by_column(
            factor, row_sizes, s.start, starts[s].astype(np.uint64), rows, values
        )

    split(of_columns, len(sizes), 20 * factor.size, even=True)
    return Columns(values, starts, rows)
