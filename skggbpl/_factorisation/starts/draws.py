"""First factors. They are nonnegative, but not yet within their budgets."""

import numpy as np

from skggbpl._data.base import Data, without
from skggbpl._parallel.shards import apply, local, total
from skggbpl._typing import Array, Factors, Rows

_OVERSAMPLING, _POWER_ITERATIONS = 10, 2


def uniform(data: Data[Rows], rank: int, rng: np.random.Generator) -> list[Rows]:
    """Entries uniform on [0, 1)."""
    ranges = [data.sample_ranges, *map(range, data.shape[1:])]
    factors = [
        apply(_uniform_rows, rows, rank, int(rng.integers(2**63)), data.dtype) for rows in ranges
    ]
    # No step would move the row of an index that is never observed.
    for mode in range(1, len(factors)):
        local(factors[mode])[~data.observed(mode)] = 0
    return factors


def scaled_to(data: Data[Rows], factors: Factors, share: float = 1.0) -> list[Rows]:
    """The factors of `share` times that multiple of the model which fits X best."""
    overlap = data.overlap(factors)
    if overlap > 0 and (squared_norm := data.model_squared_norm(factors)) > 0:
        scale = overlap / squared_norm
    else:  # the best is 0, from which no step leads away
        scale = (data.squared_norm / (float(data.gram(factors).sum()) or 1)) ** 0.5
    return [apply(np.multiply, f, (share * scale) ** (1 / len(factors))) for f in factors]


def nndsvd(data: Data[Rows], rank: int, rng: np.random.Generator) -> list[Rows]:
    """The largest nonnegative part of each leading singular term.

    The terms come from subspace iteration, which needs only MTTKRPs. For a matrix this
    is Boutsidis and Gallopoulos's start; for a tensor the terms are rough.
    """
    width = rank + _OVERSAMPLING
    factors: list[Rows] = [np.empty((0, width))]  # the samples' is computed first
    factors += [rng.standard_normal((n, width)).astype(data.dtype) for n in data.shape[1:]]
    for _ in range(_POWER_ITERATIONS):
        for mode in range(len(factors)):
            factors[mode] = _orthonormal(data, data.mttkrp(without(factors, mode), mode))
    features = [np.ascontiguousarray(local(f)[:, :rank]) for f in factors[1:]]
    factors = [data.mttkrp(features, 0), *features]

    # Each mode takes its heavier sign. If that makes the term negative, the mode that
    # loses least changes over.
    norms = np.sqrt([total(_squared_norms_by_sign, f) for f in factors])
    negative = norms[:, 1] > norms[:, 0]
    ratios = norms.min(axis=1) / np.maximum(norms.max(axis=1), np.finfo(float).tiny)
    negative[ratios.argmax(axis=0), np.arange(rank)] ^= negative.sum(axis=0) % 2 == 1
    kept = np.where(negative, norms[:, 1], norms[:, 0])
    scales = kept.prod(axis=0) ** (1 / len(factors)) / np.where(kept > 0, kept, 1)
    scales = np.where(negative, -scales, scales).astype(data.dtype)
    return [apply(_positive_part, *pair) for pair in zip(factors, scales, strict=True)]


def _uniform_rows(rows: range, rank: int, seed: int, dtype: np.dtype) -> Array:
    """These rows of a matrix that does not depend on how it is split."""
    bits = np.random.PCG64(seed).advance(rows.start * rank)
    return np.random.Generator(bits).random((len(rows), rank)).astype(dtype, copy=False)


def _orthonormal(data: Data[Rows], matrix: Rows) -> Rows:
    """Left singular vectors, the leading first, and 0 past the numerical rank."""
    values, vectors = np.linalg.eigh(data.factor_gram(matrix))
    sound = values > 100 * np.finfo(data.dtype).eps * values[-1]
    rotation = vectors * sound / np.sqrt(np.where(sound, values, 1))
    return apply(np.matmul, matrix, rotation[:, ::-1].astype(data.dtype, order="C"))


def _squared_norms_by_sign(factor: Array) -> Array:
    squares = np.square(factor, dtype=float)
    return np.array([squares.sum(axis=0, where=part) for part in (factor > 0, factor < 0)])


def _positive_part(factor: Array, scales: Array) -> Array:
    return np.maximum(factor * scales, 0)
