"""Steps on the rows a of a factor, each minimising a H a / 2 - a . target, a >= 0."""

from typing import NamedTuple

import numpy as np

from skggbpl._kernels.jit import kernel, routine, signed, unsigned
from skggbpl._kernels.vectors import add_rows, pointer, prefetch, short_loops
from skggbpl._typing import Array

BLOCK = 32


class Panels(NamedTuple):
    panels: Array  # -H, cut into blocks of `BLOCK` columns and padded
    support: Array  # scratch, twice the rank and a block long
    weights: Array  # likewise
    slope: Array  # scratch for a block


class Tiles(NamedTuple):
    couplings: Array  # -H
    columns: Array  # 0, 1, 2, ...
    values: Array  # scratch for a batch of rows, transposed
    targets: Array  # likewise
    moved: Array  # scratch for one row of those


class Sweeps(NamedTuple):
    step: Array  # one length a column. A column whose length is 0 is emptied
    sweeps: int
    keep_zeros: bool


@routine
def _list_nonzeros(row: Array, support: Array, weights: Array) -> int:
    size = unsigned(0)
    for j in range(len(row)):
        support[size], weights[size] = j, row[j]
        size += unsigned(row[j] != 0)
    return signed(size)


@kernel
def sweep_sparse(point: Array, target: Array, hessian: Panels, plan: Sweeps, out: Array) -> None:
    """Cyclic coordinate descent.

    A row at a time, at a cost that follows its nonzeros: their list, which is kept up to
    date, gives the slopes of each block in turn. Of a block's zeros, only those move
    whose slope is then positive.
    """
    short_loops()
    (panels, support, weights, slope), (step, count, keep_zeros) = hessian, plan
    rank, listed, values = len(step), pointer(support), pointer(weights)
    moving = pointer(support[2 * rank :])
    for i in range(len(point)):
        for j in range(rank):
            out[i, j] = point[i, j] if step[j] > 0 else 0
        for _ in range(count):
            size, next_listed = _list_nonzeros(out[i], support, weights), 0
            for b in range(len(panels)):
                first, panel = b * BLOCK, panels[b]
                width, n_moving = min(BLOCK, rank - first), 0
                row, wanted = pointer(out[i, first:]), pointer(target[i, first:])
                for j in range(0, BLOCK, 8):  # for the next row
                    prefetch(point, (i + 1) * rank + first + j)
                    prefetch(target, (i + 1) * rank + first + j)
                    prefetch(out, (i + 1) * rank + first + j)
                for j in range(BLOCK):
                    slope[j] = wanted[j] if j < width else 0
                add_rows(slope, panel, listed, values, size)
                for j in range(width):
                    moving[n_moving] = j
                    n_moving += (row[j] > 0) | ((slope[j] > 0) & (not keep_zeros))
                for m in range(n_moving):
                    j = moving[m]
                    column, old = unsigned(first + j), row[j]
                    row[j] = max(old + step[column] * slope[j], 0.0)
                    change, place = row[j] - old, next_listed if old > 0 else size
                    listed[place], values[place] = column, row[j]
                    next_listed, size = next_listed + (old > 0), size + (old == 0)
                    for k in range(BLOCK):
                        slope[k] += change * panel[column, k]


@kernel
def sweep_dense(point: Array, target: Array, hessian: Tiles, plan: Sweeps, out: Array) -> None:
    """Coordinate descent on a batch of rows at a time: they are the vector lanes."""
    short_loops()
    (couplings, columns, values, targets, moved), (step, count, keep_zeros) = hessian, plan
    rank, batch = values.shape
    for first in range(0, len(point), batch):
        size = min(batch, len(point) - first)
        start, wanted, result = point[first:], target[first:], out[first:]
        for j in range(rank):
            for i in range(size):
                values[j, i], targets[j, i] = start[i, j] * (step[j] > 0), wanted[i, j]
        for _ in range(count):
            for j in range(rank):
                for i in range(size):
                    moved[i] = targets[j, i]
                add_rows(moved[:size], values, pointer(columns), pointer(couplings[j]), rank)
                for i in range(size):
                    new = max(values[j, i] + step[j] * moved[i], 0.0)
                    values[j, i] = 0 if keep_zeros & (values[j, i] == 0) else new
        for i in range(size):
            for j in range(rank):
                result[i, j] = values[j, i]


@kernel
def overshoot(new: Array, old: Array, weight: float, curvature: Array, gently: bool) -> float:
    """Move `new` further from `old` in place, where both are nonzero; and measure the whole step.

    If `gently`, a falling entry goes on in its inverse, and so stays positive.
    """
    result = 0.0
    for i in range(new.shape[0]):
        for j in range(new.shape[1]):
            a, push = new[i, j], weight * (new[i, j] - old[i, j]) * (old[i, j] > 0)
            new[i, j] = a * (a / (a - push)) if gently and push < 0 else max(a + push, 0.0)
            result += curvature[j] * np.float64(new[i, j] - old[i, j]) ** 2
    return result
