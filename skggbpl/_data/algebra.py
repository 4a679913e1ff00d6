"""Products of factors, in memory."""

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from skggbpl._parallel.threads import in_slices, split
from skggbpl._typing import Array

T = TypeVar("T")

# The most values in an array that stands for a part of X, or is made a batch at a time.
SCRATCH = 2**23
# So many cells, drawn at random, are enough to estimate a mean over all.
ENOUGH_CELLS = 10**6
# What a sum in float64 leaves below this share of its largest term is rounding.
ROUNDING = 1e-12


def without(items: Sequence[T], mode: int) -> list[T]:
    return [*items[:mode], *items[mode + 1 :]]


def column_sums(factor: Array) -> Array:
    return np.einsum("ij->j", factor, dtype=float)


def gram(factor: Array) -> Array:
    """factor.T @ factor in float64."""
    n_rows, rank = factor.shape

    def of_rows(rows: slice) -> Array:
        block = factor[rows].astype(float, copy=False)
        return block.T @ block

    return np.sum(split(of_rows, n_rows, factor.size * rank / 2, even=True), axis=0)


def inner(a: Array, b: Array) -> float:
    return sum(in_slices(lambda s: float(np.einsum("ij,ij->", a[s], b[s], dtype=float)), a))


def product(factor: Array, matrix: Array) -> Array:
    out = np.empty((len(factor), matrix.shape[1]), factor.dtype)
    work = out.size * len(matrix)
    split(lambda s: np.matmul(factor[s], matrix, out=out[s]), len(out), work, even=True)
    return out


def scale_rows(factor: Array, column: Array) -> Array:
    out, column = np.empty_like(factor), column.astype(factor.dtype, copy=False)
    in_slices(lambda s: np.multiply(factor[s], column[s], out=out[s]), factor)
    return out


def inverse(weights: Array) -> Array:
    """The reciprocals, with 0 for 0."""
    return np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)


def unit_columns(factor: Array) -> Array:
    return factor * inverse(np.linalg.norm(factor, axis=0))


def khatri_rao(factors: Sequence[Array]) -> Array:
    """The columnwise Kronecker product. The last factor's index runs fastest."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def as_matrix_factors(factors: Sequence[Array]) -> tuple[Array, Array]:
    """The smallest L and R for which L @ R.T is the model, reshaped."""
    sizes = [len(factor) for factor in factors]
    cut = min(range(1, len(sizes)), key=lambda m: math.prod(sizes[:m]) + math.prod(sizes[m:]))
    return khatri_rao(factors[:cut]), khatri_rao(factors[cut:])


def reconstruct(factors: Sequence[Array]) -> Array:
    left, right = as_matrix_factors(factors)
    return (left @ right.T).reshape([len(factor) for factor in factors])
