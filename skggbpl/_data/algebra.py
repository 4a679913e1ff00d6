"""Products of factors, in memory."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from skggbpl._kernels import sums
from skggbpl._parallel.threads import split
from skggbpl._typing import Array

# Below this density, skipping zeros beats BLAS.
_SPARSE = 0.2


def gram(factor: Array) -> Array:
    """factor.T @ factor in float64."""
    n_rows, rank = factor.shape
    sample = factor[:: max(n_rows // 32, 1)]
    density = np.count_nonzero(sample) / sample.size

    def of_rows(rows: slice) -> Array:
        if density > _SPARSE:
            block = factor[rows].astype(float, copy=False)
            return block.T @ block
        lower = np.zeros((rank, rank))
        sums.sparse_gram(factor[rows], lower)
        return lower + np.tril(lower, -1).T

    return functools.reduce(np.add, split(of_rows, n_rows, factor.size * rank / 2, even=True))


def inner(a: Array, b: Array) -> float:
    return sum(split(lambda rows: sums.inner(a[rows], b[rows]), len(a), 4 * a.size, even=True))


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Rows in C order: the last factor's index runs fastest."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def as_matrix_factors(factors: Sequence[Array]) -> tuple[Array, Array]:
    """The smallest L and R for which L @ R.T is the model, reshaped."""
    sizes = [len(factor) for factor in factors]
    cut = min(range(1, len(sizes)), key=lambda m: math.prod(sizes[:m]) + math.prod(sizes[m:]))
    return khatri_rao(factors[:cut]), khatri_rao(factors[cut:])


def reconstruct(factors: Sequence[Array]) -> Array:
    left, right = as_matrix_factors(factors)
    return (left @ right.T).reshape([len(factor) for factor in factors])
