"""Counting, listing and cutting the nonzeros of a matrix."""

from skggbpl._kernels.jit import kernel, signed, unsigned
from skggbpl._kernels.vectors import short_loops
from skggbpl._typing import Array


@kernel
def count_nonzeros(values: Array, by_row: Array, by_column: Array) -> None:
    for i in range(values.shape[0]):
        count = 0
        for j in range(values.shape[1]):
            nonzero = signed(values[i, j] != 0)
            by_column[j] += nonzero
            count += nonzero
        by_row[i] = count


@kernel
def list_by_column(
    values: Array, by_row: Array, first: int, cursors: Array, rows: Array, out: Array
) -> None:
    """Write column first + j's nonzeros and rows from `cursors[j]` on, and perhaps a 0 after."""
    short_loops()
    for i in range(values.shape[0]):
        for j in range(len(cursors) if by_row[i] else 0):
            value = values[i, unsigned(first + j)]
            rows[cursors[j]], out[cursors[j]] = i, value
            cursors[j] += unsigned(value != 0)


@kernel
def cut(
    values: Array, first: int, scores: Array, starts: Array, rows: Array, cutoffs: Array
) -> None:
    """From column `first` on, zero the values whose scores are not above the column's cutoff."""
    short_loops()
    for j in range(first, len(cutoffs)):
        for p in range(unsigned(starts[j]), unsigned(starts[j + 1] - 1)):
            if scores[p] <= cutoffs[j]:
                values[rows[p], j] = 0


@kernel
def cut_rows(
    values: Array, first: int, weights: Array, limits: Array, columns: Array, scores: Array
) -> None:
    """Zero all but the `limits[i]` values of row i that score highest. Ties go in order.

    A value is its own score or, given `weights`, its weighted square is. Columns before
    `first` are left alone.
    """
    short_loops()
    for i in range(values.shape[0]):
        size = 0
        for j in range(first, values.shape[1]):
            columns[unsigned(size)], scores[unsigned(size)] = j, values[i, j]
            size += values[i, j] > 0
        for s in range(size if len(weights) else 0):
            scores[s] *= scores[s] * weights[columns[s]]
        for s in range(size if size > limits[i] else 0):
            better = 0
            for t in range(size):
                better += (scores[t] > scores[s]) | ((scores[t] == scores[s]) & (t < s))
            values[i, columns[s]] *= better < limits[i]
