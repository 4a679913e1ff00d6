"""Sees whether spikes dominate a fit: by their error, or by capturing a component."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skggbpl._data.algebra import inverse
from skggbpl._data.base import LocalData, in_float64
from skggbpl._data.whitened import Whitened
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.losses.cellwise import of_cells
from skggbpl._factorisation.problem import NEGLIGIBLE, CPProblem
from skggbpl._kernels.families import Family
from skggbpl._parallel.shards import gather, local, total
from skggbpl._typing import Array, Factor, Factors

# "A few" is so many; or, among more than its square, one in so many.
FEW = 10
# A column is as good as one entry if its sum of squares is under this many times that entry's.
_NARROW = 1.2
# Cells at this many times the mean loss are suspect if they hold this share of it. Spikes bend the
# fit, and so pass most of their loss on to other cells.
_HIGH, _MUCH = 10, 0.25


class Suspect(NamedTuple):
    cell: Array  # an index a mode
    features: list[Array]  # the fit's, but for the components that are captured


def dominating(problem: CPProblem, factors: Factors, value: float) -> Suspect | None:
    """The worst cell of a fit whose loss is `value`, if a few cells dominate that fit.

    They do if those far above the mean loss hold much of it, or if they have captured a component.
    """
    if (count := problem.data.n_nonzero) < FEW**2:
        return None
    loss, is_captured = problem.loss, captured(problem, factors)
    value = max(value, NEGLIGIBLE * loss.null_value)
    features = [*map(local, factors[1:-1]), local(factors[-1]) * ~is_captured]
    coords, losses = above(loss, [factors[0], *features], _HIGH * value / count)
    has_captured = is_captured.any() and losses.max(initial=0) > value / FEW**2
    is_dominated = has_captured or losses.sum() > _MUCH * value
    return Suspect(coords[:, losses.argmax()], features) if is_dominated else None


def captured(problem: CPProblem, factors: Factors) -> Array:
    """Which components are a few cells of one sample, or one cell of a few samples."""
    whitened, (n_samples, *sizes) = Whitened.by_weights(problem.data), problem.data.shape
    samples, *rest = (_widths(whitened.scaled(f, mode)) for mode, f in enumerate(factors))
    widths = np.array([samples, np.prod(rest, axis=0)])
    are_few = widths <= np.maximum(FEW, [[n_samples / FEW], [math.prod(sizes) / FEW]])
    is_narrow = (widths.min(axis=0) < _NARROW) & widths.all(axis=0)
    return is_narrow & are_few.all(axis=0) & problem.learnt


def _widths(factor: Factor) -> Array:
    """Each column's sum of squares, over its largest square."""
    peaks = np.max(gather(np.max, factor, 0), axis=0).astype(float)
    return total(lambda rows, units: np.square(rows * units).sum(axis=0), factor, inverse(peaks))


def above(loss: Loss, factors: Factors, bar: float) -> tuple[Array, Array]:
    """The cells that top the model at a loss of over `bar`, a row a mode; and those losses."""
    of_shard, data = functools.partial(_above, loss.family, bar), loss.data
    parts = gather(of_shard, data.shards, data.sample_ranges, factors[0], factors[1:])
    coords, losses = map(np.hstack, zip(*parts, strict=True))
    return coords, losses


def _above(
    family: Family, bar: float, data: LocalData, rows: range, codes: Array, rest: Sequence[Array]
) -> tuple[Array, Array]:
    def of_batch(s: slice, model: Array) -> tuple[Array, Array]:
        x = cells.values[s]
        losses = cells.weighed((x > model) * of_cells(family, x.astype(float), model), s)
        return s.start + np.flatnonzero(losses > bar), losses[losses > bar]

    factors, gap = in_float64([codes, *rest]), np.sqrt(2 * bar)
    cells = data.cells_above(factors, gap) if family.is_quadratic else data.listed_cells
    found, losses = np.zeros(0, int), np.zeros(0)
    if cells.count:  # which spares most fits the compiling
        found, losses = map(np.concatenate, zip(*cells.visit(of_batch, factors), strict=True))
    coords = np.array(cells.coords(found), np.int64)
    coords[0] += rows.start
    return coords, losses
