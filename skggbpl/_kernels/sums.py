"""Sums over matrices, accumulated in float64 whatever their type."""

import numpy as np

from skggbpl._kernels.jit import kernel, signed, unsigned
from skggbpl._typing import Array


@kernel
def inner(a: Array, b: Array) -> float:
    result = 0.0
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            result += np.float64(a[i, j]) * b[i, j]
    return result


@kernel
def sparse_gram(factor: Array, support: Array, values: Array, out: Array) -> None:
    """Add the lower triangle of factor.T @ factor, skipping zeros."""
    rank = factor.shape[1]
    for i in range(len(factor)):
        size, live = unsigned(0), False
        for j in range(rank):
            live |= factor[i, j] != 0
        for j in range(rank if live else 0):
            support[size], values[size] = j, factor[i, j]
            size += unsigned(factor[i, j] != 0)
        for s in range(signed(size)):
            j, value = support[s], values[s]
            for t in range(s + 1):
                out[j, support[t]] += value * values[t]
