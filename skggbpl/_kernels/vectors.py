"""The few operations that numba cannot express well. `lowering` has their LLVM code.

These plain definitions are their specification. They run on arrays, and under plain numba.
"""

from typing import Any

import numpy as np

from skggbpl._kernels.jit import intrinsic
from skggbpl._kernels.memory import LANES
from skggbpl._typing import Array


@intrinsic
def add_rows(out: Array, matrix: Array, rows: Array, weights: Array, count: int) -> None:
    """Add a weighted sum of `count` rows of `matrix`, as far as `out` is long.

    `rows`, which are uint32, and `weights` must come from `pointer`.

    Nearly all arithmetic outside BLAS is this. A compiled loop stores the sum after every
    row; the LLVM code keeps it in vector registers.
    """
    for s in range(count):
        for k in range(len(out)):
            out[k] += weights[s] * matrix[rows[s], k]


@intrinsic
def gather_columns(out: Array, matrix: Array, rows: Array, count: int, multiply: bool) -> None:
    """Copy `count` rows of `matrix` to the first columns of `out`, or multiply those by them.

    The last is repeated up to a multiple of `LANES`. Both must have rows of whole cache lines, and
    the rest of the last line may be overwritten. Square tiles are transposed in registers, while
    later ones are prefetched. `rows` must come from `pointer`.
    """
    for p in range((count + LANES - 1) & -LANES):
        for k in range(len(out)):
            out[k, p] = matrix[rows[min(p, count - 1)], k] * (out[k, p] if multiply else 1)


@intrinsic
def log(x: Any) -> Any:
    """The logarithm of a positive, normal number. Unlike the C library's, it is vectorised."""
    return np.log(x)


@intrinsic
def power(x: Any, exponent: float) -> Any:
    """A power of such a number, which stays within the range of normal numbers."""
    return np.power(x, exponent)


@intrinsic
def larger(a: float, b: float) -> float:
    """The larger of two floats of one type, neither NaN. Unlike `max`, a loop can vectorise it."""
    return max(a, b)


@intrinsic
def prefetch(array: Array, index: int) -> None:
    """Ask for the cache line of an entry, by its flat index. Any index is safe."""


@intrinsic
def short_loops() -> None:
    """Declare that the calling function's arrays do not overlap, and its loops are short.

    LLVM then keeps no spare copies of them for overlaps; nor, where masks can end a loop, for
    remainders.
    """


@intrinsic
def seldom_loops() -> None:
    """Declare that the calling function spends its time in others, and is best kept small."""


@intrinsic
def padded_length(vector: Array) -> int:
    """The length, a multiple of `LANES`. It declares `short_loops` that need no remainder."""
    return len(vector)


@intrinsic
def pointer(vector: Array) -> Array:
    """A bare pointer, which can only be indexed. An array is seven words to pass on."""
    return vector
