"""Learns the screen for spikes from a pilot: a rough least-squares fit with no budget.

Samples above the median size are scaled down to it, so that a spike outweighs only one sample. The
worst spikes go first, and the pilot is fitted anew until it shows no more. Hiding all that stands
out at once would also hide the sharp peaks of true components, which could then never be learnt.
"""

import math
from dataclasses import replace

import numpy as np

from skggbpl._data.algebra import ENOUGH_CELLS, SCRATCH
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.constraints.domain import Domain, Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.descent import roughly_fitted
from skggbpl._factorisation.initialisation.choice import initialise
from skggbpl._factorisation.model import Fit
from skggbpl._factorisation.noise.screen import FAR, Residuals, Screen
from skggbpl._factorisation.noise.spikes import FEW, Suspect, captured
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.rank.estimate import by_spectrum
from skggbpl._factorisation.settings import Settings
from skggbpl._kernels.families import family_of
from skggbpl._parallel.clock import Clock, Deadline
from skggbpl._parallel.shards import local
from skggbpl._progress import report
from skggbpl._typing import Array

_MOST_PILOTS = 10
# Screening a cell costs the rank squared. Past this, the rank keeps to half of a sample's nonzeros.
_CHEAP_RANK = 30
# The spikes that go at once have this share of the worst one's height.
_AT_ONCE = 0.1


def learn_screen(X: Weighted, settings: Settings, deadline: Deadline) -> Screen:
    report("looking for spikes")
    with settings.reader.loss(X, deadline.clock) as loss:
        X = X.every(loss.data.n_stored // SCRATCH + 1)
    with settings.reader.loss(X) as loss:
        cells, data = local(loss.data.shards).listed_cells, loss.data
        shape, n_zeros = data.shape, data.n_observed - data.n_nonzero
    cells = cells.only(cells.values != 0)
    coords, is_hidden = np.array(cells.coords()), np.zeros(cells.count, bool)
    squares = cells.weighed(np.square(cells.values, dtype=float))
    # With as many components as samples, features or a sample's cells, there is no residual.
    n_samples = len(np.unique(coords[0])) or 1
    limit = min(n_samples, math.prod(shape[1:]), max(2 * _CHEAP_RANK, cells.count // n_samples))
    for _ in range(_MOST_PILOTS):
        sizes = np.bincount(coords[0], squares * ~is_hidden, X.shape[0])
        seen = settings.reader.without(_levelled(X, sizes), coords[:, is_hidden])
        residuals = Residuals(cells, _pilot(seen, settings, (limit + 1) // 2, deadline))
        heights = residuals.standardised(screen := residuals.screen(shape, n_zeros))
        worst = heights.max(where=~is_hidden, initial=0)
        if worst <= FAR or deadline.is_past:
            break
        is_hidden = (heights > FAR) & (is_hidden | (heights > _AT_ONCE * worst))
    return screen


def value_if_spike(X: Weighted, settings: Settings, fit: Fit, suspect: Suspect) -> float:
    """The cell's value, or 0. It must stand out from the fit, and from a pilot on a part of X."""
    row, *place = suspect.cell.tolist()
    # Where spikes were found, others may have fallen just short of the bar.
    bar = FAR / 2 if fit.spikes is not None and fit.spikes.size else FAR
    step = X.shape[0] // FEW + 1
    with settings.reader.loss(X.every(step, row % step)) as loss:
        cells = local(loss.data.shards).listed_cells

    def value_under(screen: Screen) -> float:
        residuals = Residuals(cells, screen["features"])
        is_it = np.equal(residuals.coords.T, [row // step, *place]).all(axis=1)
        return float(residuals.values[is_it & (residuals.standardised(screen) > bar)].sum())

    flat = [np.ones(len(factor)) for factor in suspect.features]
    error = Residuals(cells, suspect.features).median_error()
    if not value_under(Screen(features=suspect.features, profile=flat, error=error)):
        return 0.0
    if fit.screen:
        return value_under(fit.screen)
    stride = min(FEW * fit.problem.data.n_stored // ENOUGH_CELLS, X.shape[0] // FEW**2) + 1
    return value_under(learn_screen(X.every(stride, row % stride), settings, Deadline(Clock())))


def _levelled(X: Weighted, sizes: Array) -> Weighted:
    median = np.median(sizes[sizes > 0]) if sizes.any() else 1
    weights = median / np.maximum(sizes, median)
    return replace(X, weights=[*X.weights, weights.reshape(-1, *[1] * len(X.shape[1:]))])


def _pilot(X: Weighted, settings: Settings, most: int, deadline: Deadline) -> list[Array]:
    """Its factors of features. A seed of its own leaves the fit of a clean X as it would be."""
    shape, rng = (X.shape[0], *settings.reader.sample_shape), np.random.default_rng(0)
    held = [limit.domain.fixed for limit in settings.limits]
    rank = settings.rank if any(held) else min(_rank(X, settings, rng, deadline), most)
    limits = [Limit(Domain((n, rank), 0, fixed)) for n, fixed in zip(shape, held, strict=True)]
    given = [_with_random_columns(fixed, rng) if fixed else None for fixed in held]
    with replace(settings.reader, family=family_of(2)).loss(X) as loss:
        problem = CPProblem(loss, limits, [0.0] * len(shape))
        plain = replace(settings, init="auto", auto_modes=[])
        start = initialise(problem, plain, given if any(held) else None, rng, deadline.halfway())
        blocks = roughly_fitted(start, rng, deadline.halfway()).blocks
        return [factor * ~captured(problem, blocks) for factor in problem.features(blocks)]


def _with_random_columns(fixed: Fixed, rng: np.random.Generator) -> Array:
    return fixed.values + ~fixed.columns * rng.random(fixed.values.shape, fixed.values.dtype)


def _rank(X: Weighted, settings: Settings, rng: np.random.Generator, deadline: Deadline) -> int:
    if not settings.infers_rank:
        return settings.rank
    with settings.reader.loss(X) as loss:
        return by_spectrum(loss, rng, deadline.halfway()).rank
