"""The eigenvalues of a matrix, as multiples of the largest that its noise alone would give.

Rows and columns are scaled until the variance of the noise averages 1 in each. The noise's
eigenvalues then follow the law of Marchenko and Pastur, which ends at an edge. That is biwhitening
(Landa, Zhang and Kluger, 2022). The variance is taken as x^(2 - beta) + phi x^2. A wrong phi puts
noise past the edge, so the phi is the one that leaves fewest eigenvalues there.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skggbpl._data.algebra import ROUNDING, inverse
from skggbpl._factorisation.rank.filling import correction, weight_levels
from skggbpl._factorisation.rank.unfolding import Unfolding
from skggbpl._parallel.clock import Deadline
from skggbpl._typing import Array

# An eigenvalue counts from this share above the edge, since the variance is not quite right; plus
# so many times the spread of the largest, by Tracy and Widom. For 200 samples that is 1.15 in all.
_LEEWAY, _SPREADS = 0.05, 4.5
# The powers of 10 that are tried for phi, where the median x is 1; then those beside the best.
# The middle comes first, since the deadline may allow no other.
_DECADES, _STEPS = sorted(range(-3, 4), key=abs), (0.5, 0.25)
_SCALINGS, _PASSES = 8, 30
# The multiple of the edge from which an eigenvalue is plain to see.
STRONG = 2


@dataclass(frozen=True)
class Spectrum:
    evidence: Array  # each eigenvalue over the edge, the largest first
    n_signal: int  # of those that are clearly past the edge
    misfit: float  # of the others to the law: Kolmogorov's distance
    plain: Array  # the eigenvalues with no scaling
    x: Array  # filled in
    is_full: bool  # whether no more could be counted
    has_more: bool  # whether others stand far above the last ones

    @functools.cached_property
    def equalised(self) -> tuple[Array, int]:
        """The evidence and the count again, with no law for the variance."""
        values = _eigenvalues(_equaliser(self.x) * self.x)
        return _against_the_edge(values, len(self.x), self.n_signal)


def spectrum(matrix: Unfolding, beta: float, deadline: Deadline) -> Spectrum:
    x, weights = matrix
    x = x / np.abs(x).max()
    variance = np.where(x != 0, np.abs(x), beta >= 2) ** (2 - beta)
    if weights is None:
        return _of(x, variance, x * x, _most(x.shape[1]), deadline)
    # Weights are levelled over the rows and columns, and a cell then counts in full from 1.
    roots = np.sqrt(weight_levels(weights))
    x, weights = x * roots, weights / roots**2
    trust = np.minimum(weights, 1)
    terms = trust**2 * variance * inverse(weights), (trust * x) ** 2
    most = _most(round(np.count_nonzero(weights) / len(x)))
    return _of(_filled(x, trust, most, deadline), *terms, most, deadline)


def count_above(evidence: Array, count: int, bar: float) -> int:
    return max(int(np.sum(evidence[:count] > bar)), 1)


def _most(width: int) -> int:
    """The most components that rows of so many cells can show. The rest must show the noise."""
    return max(width // 2, min(width - 3, 10), min(width - 1, 2), 1)


def _filled(x: Array, trust: Array, most: int, deadline: Deadline) -> Array:
    """Each pass uses the strong components of the last. A weak one would feed on its own fill."""
    filled = trust * x
    for _ in deadline.paced(_PASSES):
        scales = _equaliser(filled)  # or a badly filled row would count as a component
        values, vectors = _eigenpairs(scales * filled)
        evidence, count = _against_the_edge(values, len(x), most)
        strong = vectors[:, : count_above(evidence, count, STRONG)]
        step = correction(scales * filled, scales * x, trust, values, strong)
        filled += step / scales
        if np.max(step**2) < _LEEWAY * values[0] / evidence[0] / len(x):  # lost in a cell's noise
            break
    return filled


def _of(x: Array, variance: Array, squares: Array, most: int, deadline: Deadline) -> Spectrum:
    squares = squares * (np.median(variance[squares > 0]) / np.median(squares[squares > 0]))

    @functools.cache
    def at(power: float) -> tuple[Array, int]:
        values = _eigenvalues(_whitened(x, variance + 10**power * squares))
        return _against_the_edge(values, len(x), most)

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
    shown = count_above(*_against_the_edge(evidence, len(x), len(evidence) - 1), STRONG)
    return Spectrum(evidence, count, misfit, _eigenvalues(x), x, count == most, shown > count)


def _whitened(x: Array, variance: Array) -> Array:
    """x, scaled by Sinkhorn's iteration until the variance is alike in all rows and columns."""
    columns = np.ones(x.shape[1])
    for _ in range(_SCALINGS):
        rows = inverse(variance @ columns)
        columns = inverse(rows @ variance)
    return x * np.sqrt(rows)[:, None] * np.sqrt(columns)


def _equaliser(x: Array) -> Array:
    """Scales that level a noise of unknown variance: the Dyson equaliser (Landa and Kluger)."""
    values, vectors = _eigenpairs(x)
    damped = 1 / (values + np.median(values))
    leverages = (x @ vectors) ** 2 @ damped, vectors**2 @ (values * damped)
    return np.sqrt(np.outer(*(np.maximum(inverse(each) - 1, ROUNDING) for each in leverages)))


def _eigenpairs(x: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(x.T @ x)
    return np.maximum(values[::-1], ROUNDING * values[-1]), vectors[:, ::-1]


def _eigenvalues(x: Array) -> Array:
    values = np.linalg.eigvalsh(x.T @ x)[::-1]
    return np.maximum(values, ROUNDING * values[0])


def _against_the_edge(values: Array, n_rows: int, most: int) -> tuple[Array, int]:
    """The last eigenvalue that passes the edge which the median of those after it implies."""
    width, counts = len(values), np.arange(most + 1)
    middles = (values[(width + counts - 1) // 2] + values[(width + counts) // 2]) / 2
    edges = middles / np.interp((width - counts) / (n_rows - counts), *_medians())
    spread = (n_rows**-0.5 + width**-0.5) ** (1 / 3) / (n_rows**0.5 + width**0.5)
    bars = edges * (1 + _LEEWAY + _SPREADS * spread)
    count = counts[1:][values[:most] > bars[1:]].max(initial=0)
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
