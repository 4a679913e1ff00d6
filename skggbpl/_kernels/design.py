"""A row's design: the other factors' product at its cells, one component a row.

Gathered once, it lets all further work on that row run along contiguous cells.
"""

import numpy as np

from skggbpl._kernels.cells import Arranged
from skggbpl._kernels.jit import kernel, routine, unsigned
from skggbpl._kernels.memory import CACHE_LINE, LANES, aligned_empty
from skggbpl._kernels.vectors import (
    gather_columns,
    padded_length,
    pointer,
    seldom_loops,
    short_loops,
)
from skggbpl._typing import Array

# A Gram matrix is summed over this many cells at a time, which stay in the cache.
_STRIP = 256


def memory(n_cells: int, rank: int, leaf: Array) -> tuple[Array, Array]:
    """Scratch for the design of a row with this many cells, and for as many indices."""
    # Rows of an odd number of cache lines spread over all of the cache.
    line, width = CACHE_LINE // leaf.itemsize, leaf.shape[1]
    length = (-(-max(n_cells, width + 1) // line) | 1) * line
    return aligned_empty(width, length, leaf.dtype)[:rank], np.empty(length, np.uint32)


@routine
def gather(cells: Arranged, i: int, design: Array, indices: Array) -> tuple[int, int]:
    """Gather the design of row i. Returns its first cell, and their number."""
    seldom_loops()
    rows, fibres, branches, leaves, _, _, stack, leaf = cells
    first = fibres[rows[i]]
    count = fibres[rows[i + 1]] - first
    gather_columns(design, leaf, pointer(leaves[first:]), count, False)
    for m in range(branches.shape[1]):
        for f in range(rows[i], rows[i + 1]):
            for p in range(fibres[f], fibres[f + 1]):
                indices[unsigned(p - first)] = branches[f, m]
        gather_columns(design, stack, pointer(indices), count, True)
    return first, count


@routine
def dot_rows(vector: Array, design: Array, first: int, rows: Array, last: int, out: Array) -> None:
    """Multiply `vector` by the design from cell `first` on, for `rows` up to `last`.

    Four rows a pass; the last stands in past the end.
    """
    for s in range(0, last + 1, 4):
        t, u, v = min(s + 1, last), min(s + 2, last), min(s + 3, last)
        a, b = pointer(design[rows[s], first:]), pointer(design[rows[t], first:])
        c, d = pointer(design[rows[u], first:]), pointer(design[rows[v], first:])
        va = vb = vc = vd = vector.dtype.type(0)
        for p in range(padded_length(vector)):
            va += vector[p] * a[p]
            vb += vector[p] * b[p]
            vc += vector[p] * c[p]
            vd += vector[p] * d[p]
        out[s], out[t], out[u], out[v] = va, vb, vc, vd


@routine
def _scale(row: Array, by: Array) -> None:
    short_loops()
    for p in range(len(row)):
        row[p] *= by[p]


@kernel
def grams(
    cells: Arranged, design: Array, indices: Array, counting: Array, dots: Array, out: Array
) -> None:
    """Each row's Gram matrix, for cells that hold the square roots of their weights.

    `counting` counts the components, and `dots` is as long.
    """
    rank = out.shape[1]
    for i in range(len(out)):
        origin, count = gather(cells, i, design, indices)
        for j in range(rank if len(cells.weights) else 0):
            _scale(design[j, :count], pointer(cells.weights[origin:]))
        padded = (count + LANES - 1) & -LANES
        for j in range(rank):
            for p in range(count, padded):
                design[j, p] = 0
        for first in range(0, max(padded, 1), _STRIP):
            for j in range(rank):
                strip = design[j, first : min(first + _STRIP, padded)]
                dot_rows(strip, design, first, pointer(counting), j, pointer(dots))
                for k in range(j + 1):
                    out[i, j, k] = out[i, k, j] = dots[k] + (out[i, j, k] if first else 0.0)
