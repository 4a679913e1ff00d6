"""A sparse matrix times a factor, a strip of the factor's columns at a time."""

import functools

from skggbpl._kernels import cells as kernels
from skggbpl._kernels.memory import CACHE_LINE, aligned_empty
from skggbpl._parallel.threads import in_batches, split
from skggbpl._typing import Array

# Copying a factor pays when each of its rows is fetched about this often.
_REUSE = 10
# The cache lines in a row of a strip.
_STRIP = 8


def gather_product(matrix: kernels.Matrix, factor: Array, out: Array) -> None:
    """Multiply in strips of columns, narrow enough that the factor's stays in the cache."""
    starts, leaves, values = matrix
    (length, rank), strip = factor.shape, factor
    if packed := len(leaves) > _REUSE * length:
        strip = aligned_empty(length, min(rank, _STRIP * CACHE_LINE // factor.itemsize), out.dtype)

    def pack(first: int, s: slice) -> None:
        strip[s, : rank - first] = factor[s, first : first + strip.shape[1]]

    def multiply(first: int, s: slice) -> None:
        kernels.gather_product((starts[s.start :], leaves, values), strip, first, out[s])

    def convert_and_multiply(first: int, s: slice) -> None:
        cells, own = slice(starts[s.start], starts[s.stop]), starts[s.start : s.stop + 1]
        batch = own - cells.start, leaves[cells], values[cells].astype(out.dtype)
        kernels.gather_product(batch, strip, first, out[s])

    for first in range(0, rank, strip.shape[1]):
        if packed:
            split(functools.partial(pack, first), length, 4 * strip.size, even=True)
        if values.dtype == out.dtype:
            split(functools.partial(multiply, first), len(out), 4 * len(leaves) * strip.shape[1])
        else:  # a whole copy of the values would take longer than the product
            in_batches(functools.partial(convert_and_multiply, first), len(out), len(leaves))
