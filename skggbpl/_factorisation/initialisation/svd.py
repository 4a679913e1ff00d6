"""Leading singular terms of X, and the NNDSVD start that is made of them."""

import numpy as np

from skggbpl._data import algebra
from skggbpl._data.algebra import without
from skggbpl._data.whitened import Whitened
from skggbpl._parallel.shards import apply, local, total
from skggbpl._parallel.threads import in_batches
from skggbpl._typing import Array, Factor, Factors

_OVERSAMPLING, _POWER_ITERATIONS = 10, 2


def singular_terms(X: Whitened, rank: int, rng: np.random.Generator) -> list[Factor]:
    """Orthonormal features, and the samples' coordinates in them.

    They come from subspace iteration, which needs only MTTKRPs. For a tensor they are rough.
    """
    data, width = X.data, rank + _OVERSAMPLING
    factors: list[Factor] = [np.empty((0, width))]  # the samples' is computed first
    factors += [_signs(n, width, rng).astype(data.dtype) for n in data.shape[1:]]
    for left in reversed(range(_POWER_ITERATIONS)):
        for mode in range(len(factors)):
            factors[mode] = product = X.mttkrp(without(factors, mode), mode)
            rotation = _orthonormalising(data.factor_gram(product), data.dtype)
            if not left and mode == len(factors) - 1:
                rotation = rotation[:, :rank]
            factors[mode] = apply(algebra.product, product, rotation)
            del product
    features = [np.ascontiguousarray(local(f)[:, :rank]) for f in factors[1:]]
    return [X.mttkrp(features, 0), *features]


def nndsvd(terms: Factors) -> list[Factor]:
    """The largest nonnegative part of each term: Boutsidis and Gallopoulos's start."""
    # Each mode takes its heavier sign. If that makes the term negative, the mode that
    # loses least changes over.
    norms = np.sqrt([total(_squared_norms_by_sign, f) for f in terms])
    negative = norms[:, 1] > norms[:, 0]
    ratios = norms.min(axis=1) / np.maximum(norms.max(axis=1), np.finfo(float).tiny)
    negative[ratios.argmax(axis=0), np.arange(norms.shape[2])] ^= negative.sum(axis=0) % 2 == 1
    kept = np.where(negative, norms[:, 1], norms[:, 0])
    scales = kept.prod(axis=0) ** (1 / len(terms)) / np.where(kept > 0, kept, 1)
    scales = np.where(negative, -scales, scales)
    return [apply(_positive_part, *pair) for pair in zip(terms, scales, strict=True)]


def _signs(n_rows: int, n_columns: int, rng: np.random.Generator) -> Array:
    """A matrix of noise. Random bytes do as well as normal numbers, and come ten times faster."""
    return rng.integers(-127, 128, (n_rows, n_columns), np.int8)


def _orthonormalising(gram: Array, dtype: np.dtype) -> Array:
    """The rotation to left singular vectors, the leading first; 0 past the numerical rank."""
    values, vectors = np.linalg.eigh(gram)
    # The Gram matrix is summed in float64, and so holds the square of the product's rounding.
    rounding = max(100 * np.finfo(float).eps, (100 * float(np.finfo(dtype).eps)) ** 2)
    sound = values > rounding * values[-1]
    return (vectors * sound / np.sqrt(np.where(sound, values, 1)))[:, ::-1].astype(dtype, order="C")


def _squared_norms_by_sign(factor: Array) -> Array:
    def of_rows(rows: slice) -> list[Array]:
        batch = factor[rows].astype(float, copy=False)
        parts = np.maximum(batch, 0), np.minimum(batch, 0)
        return [np.einsum("ij,ij->j", part, part) for part in parts]

    return np.sum(in_batches(of_rows, len(factor), factor.size), axis=0)


def _positive_part(factor: Array, scales: Array) -> Array:
    scaled = factor * scales.astype(factor.dtype)
    return np.maximum(scaled, 0, out=scaled)
