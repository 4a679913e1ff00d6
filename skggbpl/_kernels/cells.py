"""Products over a list of cells of a tensor, arranged for one mode.

The rows of `scratch` are as wide as `leaf`.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from skggbpl._kernels.jit import kernel, routine, unsigned
from skggbpl._kernels.memory import CACHE_LINE
from skggbpl._kernels.vectors import add_rows, pointer, prefetch, short_loops
from skggbpl._typing import Array

# How many fibres or cells ahead the rows of scattered cells are asked for.
_AHEAD = 8

Matrix: TypeAlias = tuple[Array, Array, Array]


class Arranged(NamedTuple):
    """Row i of the mode owns the fibres `rows[i]:rows[i + 1]`.

    Fibre f owns the cells `fibres[f]:fibres[f + 1]`, which differ only in their index
    `leaves[cell]` into the factor `leaf`. They share the rows `branches[f]` of `stack`, which
    holds the remaining factors one on top of another. A matrix has one fibre a row, and no
    branches. `leaf` and `stack` are equally wide, and may be padded. `weights` are float64, one a
    cell or none.
    """

    rows: Array
    fibres: Array
    branches: Array
    leaves: Array
    values: Array
    weights: Array
    stack: Array = np.empty(0)
    leaf: Array = np.empty(0)


@routine
def _branch_product(branches: Array, f: int, stack: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = 1
    for m in range(branches.shape[1]):
        branch = branches[f, m]
        for k in range(len(out)):
            out[k] *= stack[branch, k]


@routine
def _add_leaves(out: Array, leaf: Array, leaves: Array, values: Array) -> None:
    add_rows(out, leaf, pointer(leaves), pointer(values), len(leaves))


@routine
def _clear(vector: Array) -> None:
    for k in range(len(vector)):
        vector[k] = 0


@routine
def _dot_leaves(leaf: Array, leaves: Array, vector: Array, out: Array) -> None:
    """out = leaf[leaves] @ vector, four rows a pass; the last stands in past the end."""
    last = len(leaves) - 1
    for p in range(0, last + 1, 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        a, b, c, d = leaves[p], leaves[q], leaves[r], leaves[s]
        va = vb = vc = vd = vector.dtype.type(0)
        for k in range(len(vector)):
            va += vector[k] * leaf[a, k]
            vb += vector[k] * leaf[b, k]
            vc += vector[k] * leaf[c, k]
            vd += vector[k] * leaf[d, k]
        out[p], out[q], out[r], out[s] = va, vb, vc, vd


@kernel
def mttkrp(cells: Arranged, scratch: Array, out: Array) -> None:
    """The MTTKRP of the tensor that holds the values at the cells."""
    rows, fibres, branches, leaves, values, _, stack, leaf = cells
    shared, summed = scratch[0], scratch[1]
    width, line = leaf.shape[1], CACHE_LINE // leaf.itemsize
    for i in range(len(out)):
        _clear(out[i])
        for f in range(rows[i], rows[i + 1]):
            if branches.shape[1] == 1 and fibres[f + 1] == fibres[f] + 1:
                # Most cells of a very sparse 3-way tensor are alone in their fibres.
                ahead, p = min(f + _AHEAD, len(branches) - 1), fibres[f]
                a, b = leaves[fibres[ahead]], branches[ahead, 0]
                for k in range(0, width + line - 1, line):
                    prefetch(leaf, a * width + k)
                    prefetch(stack, b * width + k)
                a, b, value = leaves[p], branches[f, 0], values[p]
                for k in range(out.shape[1]):
                    out[i, k] += value * leaf[a, k] * stack[b, k]
                continue
            span = slice(fibres[f], fibres[f + 1])
            _clear(summed)
            _add_leaves(summed, leaf, leaves[span], values[span])
            _branch_product(branches, f, stack, shared)
            for k in range(out.shape[1]):
                out[i, k] += summed[k] * shared[k]


@kernel
def gather_product(matrix: Matrix, strip: Array, first: int, out: Array) -> None:
    """`mttkrp` for a matrix, in the columns from `first` on that `strip` holds of `leaf`."""
    short_loops()
    starts, leaves, values = matrix
    for i in range(len(out)):
        row, cells = out[i, first : first + strip.shape[1]], slice(starts[i], starts[i + 1])
        for k in range(len(row)):
            row[k] = 0
        count = cells.stop - cells.start
        add_rows(row, strip, pointer(leaves[cells]), pointer(values[cells]), count)


@routine
def row_model(cells: Arranged, i: int, own: Array, product: Array, out: Array) -> None:
    """The model's value at the cells of row i, whose factor is `own`."""
    rows, fibres, branches, leaves, _, _, stack, leaf = cells
    for f in range(rows[i], rows[i + 1]):
        _branch_product(branches, f, stack, product)
        for k in range(len(product)):
            product[k] = product[k] * own[k] if k < len(own) else 0
        first = fibres[f] - fibres[rows[i]]
        _dot_leaves(leaf, leaves[fibres[f] : fibres[f + 1]], product, out[first:])


@kernel
def model(cells: Arranged, scratch: Array, own: Array, out: Array) -> None:
    """The model's value at each cell of these rows."""
    for i in range(len(own)):
        first = cells.fibres[cells.rows[i]] - cells.fibres[cells.rows[0]]
        row_model(cells, i, own[i], scratch[0], out[first:])


@kernel
def tally(index: Array, counts: Array) -> None:
    for p in range(len(index)):
        counts[index[p]] += 1


@kernel
def transpose(matrix: Matrix, first: int, places: Array, rows: Array, out: Array) -> None:
    """Move each cell of the rows from `first` on to the next of its column's places."""
    starts, columns, values = matrix
    for i in range(first, len(starts) - 1):
        for p in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            place = unsigned(places[columns[p]])
            rows[place], out[place], places[columns[p]] = i, values[p], place + 1
