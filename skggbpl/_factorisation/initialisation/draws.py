"""First factors. They are nonnegative, but not yet within their budgets."""

import numpy as np

from skggbpl._data.base import Data
from skggbpl._parallel.shards import apply, local, total
from skggbpl._typing import Array, Factor, Factors


def uniform(data: Data[Factor], rank: int, rng: np.random.Generator) -> list[Factor]:
    """Factors whose entries are uniform on [0, 1)."""
    ranges = [data.sample_ranges, *map(range, data.shape[1:])]
    factors = [
        apply(_uniform_rows, rows, rank, int(rng.integers(2**63)), data.dtype) for rows in ranges
    ]
    # No step would move the row of an index that is never observed.
    for mode in range(1, len(factors)):
        local(factors[mode])[~data.observed(mode)] = 0
    return factors


def scaled_to(data: Data[Factor], factors: Factors, share: float = 1.0) -> list[Factor]:
    """The factors of `share` times that multiple of the model which fits X best."""
    overlap = data.overlap(factors)
    if overlap > 0 and (squared_norm := data.model_squared_norm(factors)) > 0:
        scale = overlap / squared_norm
    else:  # the best is 0, from which no step leads away
        scale = (data.squared_norm / (float(data.weighted_gram(factors).sum()) or 1)) ** 0.5
    return [apply(np.multiply, f, float(share * scale) ** (1 / len(factors))) for f in factors]


def zeros_filled(
    data: Data[Factor], factors: Factors, rng: np.random.Generator | None
) -> list[Factor]:
    """The factors, each with its mean for its zeros or, given `rng`, up to a hundredth of it."""
    rank, filled = local(factors[-1]).shape[1], list(factors)
    draws = uniform(data, rank, rng) if rng else [100.0] * len(factors)
    for mode, factor in enumerate(factors):
        scale = float(total(np.sum, factor)) / (100 * data.shape[mode] * rank)
        seen = data.observed(mode)[:, None] if mode else True
        filled[mode] = apply(_fill_zeros, factor, apply(np.multiply, draws[mode], scale * seen))
    return scaled_to(data, filled)


def lifted(data: Data[Factor], factors: Factors) -> list[Factor]:
    """The factors, each raised by a tenth of its mean, so that the model covers every count."""
    size = local(factors[-1]).shape[1] * np.array(data.shape)
    means = [float(total(np.sum, factor) / n) for factor, n in zip(factors, size, strict=True)]
    return [apply(np.add, factor, mean / 10) for factor, mean in zip(factors, means, strict=True)]


def _fill_zeros(factor: Array, fill: Array) -> Array:
    return np.where(factor > 0, factor, fill).astype(factor.dtype)


def _uniform_rows(rows: range, rank: int, seed: int, dtype: np.dtype) -> Array:
    """These rows of a matrix that does not depend on how it is split."""
    bits = np.random.PCG64(seed).advance(rows.start * rank)
    return np.random.Generator(bits).random((len(rows), rank)).astype(dtype, copy=False)
