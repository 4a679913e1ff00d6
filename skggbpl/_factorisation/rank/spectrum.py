"""The eigenvalues of a matrix, as multiples of the largest that its noise alone would give.

Rows and columns are scaled until the variance of the noise averages 1 in each. The noise's
eigenvalues then follow the law of Marchenko and Pastur, which ends at an edge. That is biwhitening
(Landa, Zhang and Kluger, 2022). The variance is taken as x^(2 - beta) + phi x^2. A wrong phi puts
noise past the edge, so the phi is the one that leaves fewest eigenvalues there.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skggbpl._data.algebra import ROUNDING, inverse
from skggbpl._factorisation.rank.filling import fits, typical_weights
from skggbpl._factorisation.rank.unfolding import Unfolding
from skggbpl._parallel.clock import Deadline
from skggbpl._typing import Array

# An eigenvalue counts from this share above the edge, since the variance is not quite right; plus
# so many times the spread of the largest, by Tracy and Widom. For 200 samples that is 1.15 in all.
_LEEWAY, _SPREADS = 0.05, 4.5
# The powers of 10 that are tried for phi, where the median x is 1; then those beside the best.
# The middle comes first, since the deadline may allow no other.
_DECADES, _STEPS = sorted(range(-3, 4), key=abs), (0.5, 0.25)
_SCALINGS = 8
# Uncertain cells are filled in from a fit of at most this rank, and of half a row's cells.
_FILL_RANK = 20


class Spectrum(NamedTuple):
    evidence: Array  # each eigenvalue over the edge, the largest first
    n_signal: int  # of those that are clearly past the edge
    misfit: float  # of the others to the law: Kolmogorov's distance; infinite if no fill was sound
    plain: Array  # the eigenvalues with no scaling


def spectrum(matrix: Unfolding, beta: float, deadline: Deadline) -> Spectrum:
    x, weights = matrix
    x = x / np.abs(x).max()
    variance = np.where(x != 0, np.abs(x), beta >= 2) ** (2 - beta)
    if weights is None:
        return _of(x, variance, x * x, deadline)
    # Weights are levelled over the rows and columns, and a cell then counts in full from 1.
    roots = np.sqrt(typical_weights(weights))
    x, weights = x * roots, weights / roots**2
    trust = np.minimum(weights, 1)
    terms, found = (trust**2 * variance * inverse(weights), (trust * x) ** 2), []
    most = min(_FILL_RANK, max(int(np.count_nonzero(weights)) // (2 * len(x)), 1))
    for rank, model in enumerate(itertools.islice(fits(x, weights, deadline), most), 1):
        found.append(_of(model + trust * (x - model), *terms, deadline))
        # Too low a rank fills in badly, which can hide components. So the next must agree.
        if rank > 1 and found[-2].n_signal < rank and found[-1].n_signal <= rank:
            return found[-2]
    return found[-1]._replace(misfit=np.inf)


def _of(x: Array, variance: Array, squares: Array, deadline: Deadline) -> Spectrum:
    squares = squares * (np.median(variance[squares > 0]) / np.median(squares[squares > 0]))

    @functools.cache
    def at(power: float) -> tuple[Array, int]:
        return _against_the_edge(_eigenvalues(_whitened(x, variance + 10**power * squares)), len(x))

    def excess(power: float) -> tuple[int, float]:
        evidence, count = at(power)
        return count, evidence[count]

    def in_time(*powers: float) -> Iterator[float]:
        return (power for k, power in enumerate(powers) if not (k and deadline.is_past))

    best = min(in_time(*_DECADES), key=excess)
    for step in _STEPS:
        best = min(in_time(best, best - step, best + step), key=excess)
    evidence, count = at(best)
    noise = evidence[count:][::-1]
    grid, law = _marchenko_pastur(len(noise) / (len(x) - count))
    misfit = np.abs(np.interp(noise, grid, law) - (np.arange(len(noise)) + 0.5) / len(noise)).max()
    return Spectrum(evidence, count, misfit, _eigenvalues(x))


def _whitened(x: Array, variance: Array) -> Array:
    """x, scaled by Sinkhorn's iteration until the variance is alike in all rows and columns."""
    columns = np.ones(x.shape[1])
    for _ in range(_SCALINGS):
        rows = inverse(variance @ columns)
        columns = inverse(rows @ variance)
    return x * np.sqrt(rows)[:, None] * np.sqrt(columns)


def _eigenvalues(x: Array) -> Array:
    values = np.linalg.eigvalsh(x.T @ x)[::-1]
    return np.maximum(values, ROUNDING * values[0])


def _against_the_edge(values: Array, n_rows: int) -> tuple[Array, int]:
    """The last eigenvalue that passes the edge which the median of those after it implies."""
    width = len(values)
    counts = np.arange(max(width // 2, min(width - 3, 10), min(width - 1, 2)) + 1)
    middles = (values[(width + counts - 1) // 2] + values[(width + counts) // 2]) / 2
    edges = middles / np.interp((width - counts) / (n_rows - counts), *_medians())
    spread = (n_rows**-0.5 + width**-0.5) ** (1 / 3) / (n_rows**0.5 + width**0.5)
    bars = edges * (1 + _LEEWAY + _SPREADS * spread)
    count = counts[1:][values[: len(counts) - 1] > bars[1:]].max(initial=0)
    return values / edges[count], int(count)


def _marchenko_pastur(aspect: float) -> tuple[Array, Array]:
    """The distribution function, on a grid that ends at the edge, 1."""
    low = ((1 - aspect**0.5) / (1 + aspect**0.5)) ** 2
    angles = np.linspace(0, np.pi, 200)[1:]
    grid = low + (1 - low) * (1 - np.cos(angles)) / 2
    density = np.sin(angles) ** 2 / grid
    return grid, (np.cumsum(density) - density / 2) / density.sum()


@functools.cache
def _medians() -> tuple[Array, Array]:
    """The medians of that law, by the matrix's width over its height."""
    aspects = np.linspace(1e-3, 1, 100) ** 2
    return aspects, np.array([np.interp(0.5, *_marchenko_pastur(each)[::-1]) for each in aspects])
