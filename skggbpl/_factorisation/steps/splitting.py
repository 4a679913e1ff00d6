"""A component that covers two things takes the place of one that is hardly needed.

This is the split-and-merge move of Ueda et al. (2000), for counts. Each
component explains a part of X, of size N. If that part falls into two groups, of samples and of
features, whose correlation is rho, then a split gains about N rho^2 / 2. A merger costs about the
same, with the rho that the two components' columns imply.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skggbpl._data.algebra import gram, inverse, without
from skggbpl._data.cells import Cells
from skggbpl._factorisation.losses.newton import exposure, pulls
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.exchange import regrown
from skggbpl._parallel.shards import apply, local, total
from skggbpl._typing import Array, Factor, Factors

# Of the power iteration that finds the groups. With two, 1 corpus in 20 still lost a topic.
_ROUNDS = 3
# The estimates can be out by this factor, so one move is tried even then. Without that, 9 in 30
# corpora of short documents lost a topic.
_HOPE = 4
# A try is given up when this many more iterations like its last would not make it pay.
_HORIZON = 2
# No try begins after so many. On real text some try always pays, but at twice the time in all.
_ITERATIONS = 4
# The halves of a split begin with this much more of their own group, and less of the other.
_APART = 0.8


class _Move(NamedTuple):
    split: int
    kept: int
    freed: int  # by its merger with the one that is kept


class Splitter:
    """Serves one run, until a try fails or the tries have had their iterations."""

    def __init__(self, problem: CPProblem, gamma: float, rng: np.random.Generator) -> None:
        self._problem, self._gamma, self._rng, self._hope = problem, gamma, rng, _HOPE
        self._is_open = np.all([constraint.learnt for constraint in problem.constraints], axis=0)
        self._is_open[: problem.background] = False
        is_possible = self._is_open.sum() >= len(_Move._fields) and problem.loss.family.beta == 1
        self._iterations = _ITERATIONS * is_possible

    def __call__(self, blocks: Factors, objective: float) -> Factors | None:
        """Blocks within the budgets and with a lower objective, if it finds any."""
        if self._iterations <= 0:
            return None
        problem, last, new = self._problem, math.inf, self._proposed(blocks)
        while new:
            for mode in problem.free_modes:
                rows = problem.restrict(new, mode).rows(new[mode])
                new[mode] = regrown(rows, new[mode], problem.constraints[mode], self._gamma)
            self._iterations -= 1
            if (value := problem.objective(new)) < objective:
                return new
            if not value - objective < _HORIZON * (last - value):
                break
            last = value
        self._iterations = 0
        return None

    def _proposed(self, blocks: Factors) -> list[Factor] | None:
        parts = _Parts(self._problem, self._problem.factors(blocks))
        (sides, gains), costs = parts.best_splits(self._rng), parts.merging_costs()
        is_open = self._is_open & (parts.sizes > 0)
        if not (moves := _choose(gains, costs, is_open.copy())):
            moves, self._hope = _choose(self._hope * gains, costs, is_open)[:1], 1
        if not moves:
            return None
        sums = np.array([total(np.sum, block, 0) for block in blocks], float)
        return [apply(_moved, each, sides.get(m), moves, sums, m) for m, each in enumerate(blocks)]


class _Parts:
    """What each component explains of X, and how that is spread over each mode's indices."""

    def __init__(self, problem: CPProblem, factors: Factors) -> None:
        self._factors, self._shape = factors, problem.data.shape
        self._source = problem.data.shards, problem.loss.family, factors[0], factors[1:]
        self._rates = [
            (total if mode else apply)(exposure, *self._source, mode)
            for mode in range(len(factors))
        ]
        self._masses = [
            apply(np.multiply, *each) for each in zip(factors, self._rates, strict=True)
        ]
        self.sizes = total(np.sum, self._masses[0], 0)

    def best_splits(self, rng: np.random.Generator) -> tuple[dict[int, Factor], Array]:
        """For the samples and the widest other mode, each index's side; and the gains."""
        wide = 1 + int(np.argmax(self._shape[1:]))
        cells = {mode: apply(pulls, *self._source, mode) for mode in (0, wide)}
        leaning: Factor = rng.standard_normal(local(self._factors[wide]).shape)
        sides = {wide: self._sides(leaning, wide)}
        for mode, other in [(0, wide), (wide, 0)] * _ROUNDS:
            tilted = list(self._factors)
            tilted[other] = apply(_tilted, tilted[other], sides[other])
            first, *rest = without(tilted, mode)
            sums = (total if mode else apply)(_mttkrp, cells[mode], first, rest, mode)
            leaning = apply(lambda sums, rates: sums * inverse(rates), sums, self._rates[mode])
            sides[mode] = self._sides(leaning, mode)
        covariance = self._mean(apply(np.multiply, leaning, sides[wide]), wide)
        variances = np.prod([self._mean(apply(np.square, sides[m]), m) for m in sides], axis=0)
        return sides, self.sizes * covariance**2 * inverse(variances) / 2

    def _sides(self, leaning: Factor, mode: int) -> Factor:
        """Centred, and clipped near -1 and 1, so that no rare index makes a group on its own."""
        centred = apply(np.subtract, leaning, self._mean(leaning, mode))
        scale = inverse(self._mean(apply(np.abs, centred), mode))
        sides = apply(lambda values: np.clip(values * scale, -1, 1), centred)
        return apply(np.subtract, sides, self._mean(sides, mode))

    def _mean(self, values: Factor, mode: int) -> Array:
        return total(np.einsum, "ij,ij->j", values, self._masses[mode]) * inverse(self.sizes)

    def merging_costs(self) -> Array:
        """For each pair, by Bhattacharyya's overlap in the two modes where they differ most."""
        sizes, scale = self.sizes, np.sqrt(inverse(self.sizes))
        overlaps = [total(lambda rows: gram(np.sqrt(rows)), masses) for masses in self._masses]
        apart = np.sort(1 - np.square(overlaps * np.outer(scale, scale)), axis=0)[-2:].prod(axis=0)
        costs = 2 * apart * np.outer(sizes, sizes) * inverse(sizes + sizes[:, None])
        np.fill_diagonal(costs, np.inf)
        return costs


def _tilted(factor: Array, sides: Array) -> Array:
    return (factor * sides).astype(factor.dtype, copy=False)


def _mttkrp(cells: Cells, first: Array, rest: Sequence[Array], mode: int) -> Array:
    return cells.mttkrp([first, *rest], mode)


def _choose(gains: Array, costs: Array, is_open: Array) -> list[_Move]:
    """The best splits with the cheapest mergers, while they pay. No component moves twice."""
    moves = []
    while np.count_nonzero(is_open) >= len(_Move._fields):
        split = int(np.argmax(np.where(is_open, gains, -1)))
        is_open[split] = False
        left = np.where(np.outer(is_open, is_open), costs, np.inf)
        if not gains[split] > left.min():
            break
        kept, freed = divmod(int(left.argmin()), len(left))
        is_open[[kept, freed]] = False
        moves.append(_Move(split, kept, freed))
    return moves


def _moved(block: Array, sides: Array | None, moves: list[_Move], sums: Array, mode: int) -> Array:
    """The model keeps its sum. `sums` has those of all the columns, by mode."""
    new, order = block.copy(), len(sums)
    for split, *pair in moves:
        sizes = sums[:, pair].prod(axis=0)
        mixing = sizes / sums[mode, pair] * sizes.sum() ** (1 / order - 1)
        new[:, pair[0]] = block[:, pair] @ mixing
        tilt = 0 if sides is None else _APART * sides[:, split].clip(-1, 1)
        half = block[:, split] * 0.5 ** (1 / order)
        new[:, split], new[:, pair[1]] = half * (1 + tilt), half * (1 - tilt)
    return new
