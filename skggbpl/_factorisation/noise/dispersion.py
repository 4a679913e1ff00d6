"""How far counts vary beyond Poisson's law, by Pearson's statistic."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from skggbpl._data.algebra import ENOUGH_CELLS, inverse
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._data.local import check_room_for_cells, is_dask
from skggbpl._data.nonzeros import count_all
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.descent import ROUNDS, Start, roughly_fitted
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.reader import Reader
from skggbpl._kernels.families import family_of
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import apply, gather, local, total
from skggbpl._typing import Array, Factor, Factors

# The dispersion that "auto" begins with.
FIRST_GUESS = 0.1
# A cell whose mean is below this says little of the dispersion, and much of the model's flaws.
_LEAST_MEAN = 0.5
# Not 0, since Poisson's own steps are not made for a list of cells that holds zeros.
_LOWEST, _HIGHEST = 1e-8, 1e3


def holds_counts(data: Data[Factor]) -> bool:
    """Whether X holds whole numbers with no common factor, as counts do until they are scaled."""
    factors = gather(_common_factor, data.shards)
    return None not in factors and math.gcd(*factors) <= 1


def _common_factor(data: LocalData) -> Any:
    values = data.listed_cells.values
    is_whole = not np.any(values % 1) and values.max(initial=0) <= np.iinfo(np.int64).max / 2
    return np.gcd.reduce(values.astype(np.int64)) if is_whole else None


def with_dispersion(start: Start, rng: np.random.Generator, deadline: Deadline) -> Start:
    """Alternate between a fit, and the negative binomial that its residuals show."""
    for _ in deadline.paced(ROUNDS):
        problem, blocks, *_ = start = roughly_fitted(start, rng, deadline)
        phi = _pearsons_phi(problem.data, problem.factors(blocks), blocks)
        start = start._replace(
            problem=replace(problem, loss=loss_on(problem.data, family_of(1, phi)))
        )
    return start


def _pearsons_phi(data: Data[Factor], factors: Factors, blocks: Factors) -> float:
    """The phi at which (x - m)^2 / (m + phi m^2) averages the share of the freedom that is left.

    `blocks` are the parts of the factors that were fitted. All observed cells must be listed.
    """
    stride = data.n_observed // ENOUGH_CELLS + 1
    x, m, w = np.hstack(gather(_sampled, data.shards, factors[0], factors[1:], stride))
    if not len(x):
        return _LOWEST
    fitted = sum(total(count_all, block) for block in blocks)
    freedom, squares = max(1 - fitted / data.tally.n_cells, 0.1), np.square(x - m) / m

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
    weights = cells.weighed(np.ones_like(model))
    return np.array([cells.values, model, weights])[:, model > _LEAST_MEAN]


def having_seen(reader: Reader, X: Weighted) -> Reader:
    """The reader, with these samples added to its sums. Each cell of a sample is a feature."""
    if len(reader.sample_shape) > 1 and not is_dask(X.array):
        cause = "For a tensor, dispersion='per-feature' holds a weight for every cell"
        check_room_for_cells(X.shape, cause, "Set dispersion=0, or flatten the samples.")
    flat = replace(reader, sample_shape=(math.prod(reader.sample_shape),), pearson_sums=None)
    with flat.loss(X) as loss:
        earlier = 0 if reader.pearson_sums is None else reader.pearson_sums
        return replace(reader, pearson_sums=earlier + _pearson_sums(loss.data))


def _pearson_sums(data: Data[Factor]) -> Array:
    """Each feature's sums of x^2 / s, x, s and 1 over the samples of a matrix.

    s is a sample's size: its total, were no cell missing. Sums from several batches add up.
    """
    samples = data.nonempty()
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
