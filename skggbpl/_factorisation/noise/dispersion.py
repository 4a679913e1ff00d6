"""How far counts vary beyond Poisson's law, by Pearson's statistic."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from skggbpl._data.algebra import inverse
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._data.nonzeros import count_all
from skggbpl._parallel.shards import apply, gather, local, total
from skggbpl._typing import Array, Factor, Factors

# A cell whose mean is below this says little of the dispersion, and much of the model's flaws.
_LEAST_MEAN = 0.5
# So many cells are enough to tell.
_SAMPLED = 10**6
# Not 0, since Poisson's own steps are not made for a list of cells that holds zeros.
_LOWEST, _HIGHEST = 1e-8, 1e3


def negative_binomial(data: Data[Factor], factors: Factors, blocks: Factors) -> float:
    """The phi at which (x - m)^2 / (m + phi m^2) averages the share of the freedom that is left.

    `blocks` are the parts of the factors that were fitted. All observed cells must be listed.
    """
    stride = data.n_observed // _SAMPLED + 1
    x, m, w = np.hstack(gather(_sampled, data.shards, factors[0], factors[1:], stride))
    if not len(x):
        return _LOWEST
    fitted = sum(total(count_all, block) for block in blocks)
    freedom, squares = max(1 - fitted / data.n_observed, 0.1), np.square(x - m) / m

    def excess(log_phi: float) -> float:
        return np.average(squares / (1 + math.exp(log_phi) * m), weights=w) - freedom

    low, high = math.log(_LOWEST), math.log(_HIGHEST)
    if excess(low) <= 0:
        return _LOWEST
    return math.exp(brentq(excess, low, high, xtol=1e-3)) if excess(high) < 0 else _HIGHEST


def _sampled(data: LocalData, codes: Array, features: Sequence[Array], stride: int) -> Array:
    cells = data.listed_cells
    if stride > 1:  # at random, since a stride could fall in step with the features
        cells = cells.only(np.random.default_rng(0).integers(stride, size=cells.count) == 0)
    model = cells.model(in_float64([codes, *features]))
    return np.array([cells.values, model, cells.weighed(np.ones_like(model))])[
        :, model > _LEAST_MEAN
    ]


def pearson_sums(data: Data[Factor]) -> Array:
    """For each feature of a matrix, the sums of x^2 / s, x, s and 1 over the samples.

    s is a sample's size: its total, were no cell missing. Sums from several batches add up.
    """
    samples = data.ones(0)
    counts = local(data.weighed(data.mttkrp([samples], 1), 1)).astype(float)
    seen = local(data.observed_sums([samples], 1))
    profile = counts * inverse(seen)
    totals = data.weighed(data.sample_targets([np.ones_like(profile)]), 0)
    shown = data.observed_sums([profile / (profile.sum() or 1)], 0)
    sizes = apply(lambda totals, shown: totals * inverse(shown), totals, shown)
    squares = total(_squares_over_sizes, data.shards, sizes)
    sums = squares, counts, local(data.observed_sums([sizes], 1)), seen
    return np.hstack(np.broadcast_arrays(*sums)).T


def _squares_over_sizes(data: LocalData, sizes: Array) -> Array:
    cells = data.listed_cells
    return cells.holding(np.square(cells.values, dtype=float)).mttkrp([inverse(sizes)], 1)


def variance_ratios(sums: Array) -> Array:
    """Each feature's variance over its mean, about the model of rank 1; but at least 1."""
    squares, counts, sizes, seen = sums
    rates = counts * inverse(sizes)
    return np.maximum((squares - rates * counts) * inverse(rates * seen), 1)
