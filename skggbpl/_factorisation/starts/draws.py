"""First factors. They are nonnegative, but not yet within their budgets."""

import numpy as np

from skggbpl._data.algebra import column_sums, without
from skggbpl._data.base import Data
from skggbpl._parallel.shards import apply, local, total
from skggbpl._typing import Array, Factors, Rows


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


def with_background(data: Data[Rows], factors: Factors) -> list[Rows]:
    """With the product of the marginal sums of X as the first component.

    It gets a third of the model's sum. On text, that left the other components sharper than
    a random first one did, or one with three quarters.
    """
    ones = [data.ones(mode) for mode in range(len(factors))]
    sums = np.array([total(column_sums, factor) for factor in factors])
    size = (sums[:, 1:].prod(axis=0).sum() / 2) ** (1 / len(factors))
    marginals = [apply(np.abs, data.mttkrp(without(ones, m), m)) for m in range(len(factors))]
    return [
        apply(_with_first, factor, marginal, size / (total(column_sums, marginal)[0] or 1))
        for factor, marginal in zip(factors, marginals, strict=True)
    ]


def scaled_to(data: Data[Rows], factors: Factors, share: float = 1.0) -> list[Rows]:
    """The factors of `share` times that multiple of the model which fits X best."""
    overlap = data.overlap(factors)
    if overlap > 0 and (squared_norm := data.model_squared_norm(factors)) > 0:
        scale = overlap / squared_norm
    else:  # the best is 0, from which no step leads away
        scale = (data.squared_norm / (float(data.gram(factors).sum()) or 1)) ** 0.5
    return [apply(np.multiply, f, (share * scale) ** (1 / len(factors))) for f in factors]


def zeros_filled(data: Data[Rows], factors: Factors, rng: np.random.Generator | None) -> list[Rows]:
    """With each factor's mean in place of its zeros or, given `rng`, up to a hundredth of it."""
    rank = local(factors[-1]).shape[1]
    means = [total(np.sum, f) / (n * rank) for f, n in zip(factors, data.shape, strict=True)]
    if rng:
        means = [
            apply(np.multiply, u, m / 100)
            for u, m in zip(uniform(data, rank, rng), means, strict=True)
        ]
    filled = [apply(_fill_zeros, *pair) for pair in zip(factors, means, strict=True)]
    for mode in range(1, len(filled)):
        local(filled[mode])[~data.observed(mode)] = 0
    return scaled_to(data, filled)


def _with_first(factor: Array, column: Array, scale: float) -> Array:
    return np.hstack([(scale * column).astype(factor.dtype), factor[:, 1:]])


def _fill_zeros(factor: Array, fill: Array | float) -> Array:
    return np.where(factor > 0, factor, fill).astype(factor.dtype)


def _uniform_rows(rows: range, rank: int, seed: int, dtype: np.dtype) -> Array:
    """These rows of a matrix that does not depend on how it is split."""
    bits = np.random.PCG64(seed).advance(rows.start * rank)
    return np.random.Generator(bits).random((len(rows), rank)).astype(dtype, copy=False)
