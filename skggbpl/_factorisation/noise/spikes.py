"""Finds the few cells that dominate a fit: by their error, or by taking a component."""

import functools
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
from skggbpl._parallel.shards import apply, gather, total
from skggbpl._typing import Array, Factors

# "A few" is this share of the nonzeros.
_FEW = 1e-3
# A spike's loss is this many times the mean: under the squared loss, 10 times the RMS error.
_STANDS_OUT = 100
# One that takes a component has no error. So it must be this many times the RMS of the nonzeros.
_TALL = 4
# Spikes that share a component also share an index, which has at least this share of it.
_NARROW = 0.9


class Spikes(NamedTuple):
    coords: Array  # a row a mode
    values: Array
    heights: Array  # the values, times the roots of their weights
    losses: Array

    def only(self, which: Array) -> "Spikes":
        return Spikes(*(each[..., which] for each in self))


def above(loss: Loss, factors: Factors, bar: float) -> Spikes:
    """The cells that are above the model, at a loss of over `bar`. It takes one pass over X."""
    of_shard, data = functools.partial(_above, loss.family, bar), loss.data
    parts = gather(of_shard, data.shards, data.sample_ranges, factors[0], factors[1:])
    return Spikes(*map(np.hstack, zip(*parts, strict=True)))


def _above(
    family: Family, bar: float, data: LocalData, rows: range, codes: Array, rest: Sequence[Array]
) -> Spikes:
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
    x, weights = cells.values[found], cells.weighed(np.ones(len(found)), found)
    return Spikes(coords, x, x * np.sqrt(weights), losses)


def dominating(
    problem: CPProblem, factors: Factors, value: float, is_wary: bool = False
) -> Spikes | None:
    """The worst cells of a fit whose loss is `value`, if a few hold half of that or of a component.

    Of cells that stand out as far again, a hundredth of the loss is enough.
    """
    loss, few = problem.loss, max(int(_FEW * problem.data.n_nonzero), 1)
    if loss.data.n_nonzero < _STANDS_OUT:
        return None
    is_taken = problem.learnt & _taken_components(loss, factors, few if is_wary else 1)
    rest = [apply(np.multiply, factors[0], ~is_taken), *factors[1:]]
    spikes = above(loss, rest, least := bar(loss, value))
    spikes = spikes.only(np.sort(np.argsort(-spikes.losses)[:few]))
    if is_taken.any() and np.any(spikes.heights > _tall(loss)):
        return spikes
    held, towering = spikes.losses.sum(), spikes.losses[spikes.losses > _STANDS_OUT * least].sum()
    is_dominated = held > value / 2 or towering > value / _STANDS_OUT
    return spikes if is_dominated and held > NEGLIGIBLE * loss.null_value else None


def bar(loss: Loss, value: float) -> float:
    """The least loss of a spike, in a fit whose whole loss is `value`."""
    return _STANDS_OUT * max(value, NEGLIGIBLE * loss.null_value) / (loss.data.n_nonzero or 1)


def _tall(loss: Loss) -> float:
    return _TALL * np.sqrt(loss.data.squared_norm / loss.data.n_nonzero)


def _taken_components(loss: Loss, factors: Factors, n_cells: int) -> Array:
    """The components that so many tall cells hold half of, all at one index of some mode."""
    whitened, power = Whitened.by_weights(loss.data), 1 + loss.family.is_quadratic
    scaled = [whitened.scaled(factor, mode) for mode, factor in enumerate(factors)]
    peaks = np.array([np.max(gather(np.max, factor, 0), axis=0) for factor in scaled], float)
    sums = [total(lambda f: np.sum(np.power(f, power, dtype=float), axis=0), f) for f in scaled]
    shares = peaks**power * inverse(np.array(sums))
    is_tall = peaks.prod(axis=0) > _tall(loss)
    is_narrow = (n_cells == 1) | (shares.max(axis=0) > _NARROW)
    return is_tall & is_narrow & (shares.prod(axis=0) * n_cells > 1 / 2)
