"""Moves on whole components: balancing their scales, and finding work for wasted ones."""

import math
from typing import Any

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._factorisation.steps.splitting import Splitter
from skggbpl._parallel.shards import apply, local, total
from skggbpl._typing import Array, Factors

# Two components are duplicates below the first squared sine; or up to the second, if the
# objective is small beside them. With the first alone, one planted tensor in ten kept a
# pair that was closing in too slowly. No merge may cost over the objective / rank.
_PARALLEL, _NEARLY = 0.02, 0.2
# Reviving ends after this many tries that leave the objective above this share of what it was.
_TRIES, _PROGRESS = 3, 0.98
# With no ridge, a column's scale matters only if it drifts out of float32's range.
_UNEVEN = 1e4


class Revival:
    """Proposes these moves to the solver, which keeps them only if they pay."""

    def __init__(
        self, problem: CPProblem, schedule: Schedule, gamma: float, rng: np.random.Generator
    ) -> None:
        self._problem, self._schedule, self._gamma, self._rng = problem, schedule, gamma, rng
        self._tries, self._objective = 0, math.inf
        self._splitter = Splitter(problem, gamma, rng)

    def __call__(self, blocks: Factors) -> Factors:
        problem, objective = self._problem, self._schedule.objective
        if self._schedule.is_slowing and (split := self._splitter(blocks, objective)):
            return split
        if not self._schedule.revival_is_due:
            return blocks
        blocks = balance(problem, blocks)
        if objective < _PROGRESS * self._objective:
            self._tries, self._objective = 0, objective
        if self._tries >= _TRIES or objective <= problem.resolution:
            return blocks
        merged = _merge_duplicates(problem, blocks, objective)
        reseeded = reseed(problem, merged, self._rng)
        if reseeded is merged:  # nothing is wasted; if nothing moves either, that will not change
            self._tries = _TRIES if self._schedule.is_slow else self._tries
            return blocks
        self._tries += 1
        return self._grow(reseeded, column_norms(problem, merged).min(axis=0) == 0)

    def _grow(self, blocks: Factors, seeds: Array) -> Factors:
        """Fit the seeds to the residual with no budget: as drawn, they are worth nothing."""
        problem, blocks, dtype = self._problem, list(blocks), self._problem.data.dtype
        for mode in problem.free_modes:
            rows = (block := problem.restrict(blocks, mode)).rows(blocks[mode])
            opening = (seeds & problem.constraints[mode].learnt) * np.finfo(dtype).tiny
            opened = apply(np.add, blocks[mode], opening.astype(dtype))
            blocks[mode] = rows.descend(opened, self._gamma, keep_zeros=True, exactly=False)
            block.read_ahead(blocks[mode])
        return blocks


def column_norms(problem: CPProblem, blocks: Factors) -> Array:
    """Shape (modes, rank)."""
    return np.sqrt([problem.data.factor_gram(f).diagonal() for f in problem.factors(blocks)])


def spreads(problem: CPProblem, blocks: Factors) -> Array:
    """How many cells each component c covers, faint ones counting little: (|c|_1 / |c|_2)^2."""
    sums = np.array([total(np.sum, block, 0) for block in blocks])
    norms = column_norms(problem, blocks)
    return (sums / np.where(norms > 0, norms, 1)).prod(axis=0) ** 2


def balance(problem: CPProblem, blocks: Factors, uneven: float = _UNEVEN) -> Factors:
    """Rescale the columns to the least ridge that leaves the model as it is.

    With no ridge they are made equally long, if one is over `uneven` times another.
    """
    ridged = any(problem.alphas)
    has_least = all(problem.alphas) and not problem.shrinks_to_mean
    if any(each.fixed for each in problem.constraints) or (ridged and not has_least):
        return blocks  # there is no least, or it cannot be reached
    sizes = column_norms(problem, blocks)
    if ridged:
        sizes *= np.sqrt(problem.alphas)[:, None]
    elif (sizes <= uneven * sizes.min(axis=0)).all():
        return blocks
    sizes[:, ~sizes.all(axis=0)] = 1
    scales = (np.exp(np.log(sizes).mean(axis=0)) / sizes).astype(problem.data.dtype)
    return [apply(np.multiply, *pair) for pair in zip(blocks, scales, strict=True)]


def reseed(problem: CPProblem, blocks: Factors, rng: np.random.Generator) -> Factors:
    """Give empty components random features, for the samples to take up or not.

    The model stays as it is, but the budgets may break.
    """
    alive: Any = column_norms(problem, blocks).all(axis=0)
    if alive.all() or not alive.any() or len(problem.free_modes) == 1:
        return blocks
    features = seeded(problem, problem.factors(blocks)[1:], ~alive, rng, peak=4)
    pairs = zip(problem.constraints[1:], features, strict=True)
    return [apply(np.multiply, blocks[0], alive), *(each.block(factor) for each, factor in pairs)]


def seeded(
    problem: CPProblem, features: Factors, empty: Array, rng: np.random.Generator, peak: int
) -> list[Array]:
    """With random columns of the others' length in place of the `empty` ones that are not fixed.

    The higher `peak` is, the more the seeds differ from each other, and from the data's mean.
    """
    new = [local(factor).copy() for factor in features]
    for mode in problem.free_modes[1:]:
        constraint, factor = problem.constraints[mode], new[mode - 1]
        lengths = np.sqrt(problem.data.factor_gram(features[mode - 1]).diagonal())
        seeds = rng.random((len(factor), np.count_nonzero(empty & constraint.learnt))) ** peak
        seeds[~problem.data.observed(mode)] = 0
        seeds *= (1 if empty.all() else np.median(lengths[~empty])) / np.linalg.norm(seeds, axis=0)
        factor[:, empty & constraint.learnt] = seeds
    return new


def _merge_duplicates(problem: CPProblem, blocks: Factors, objective: float) -> Factors:
    """Where two components are parallel in all modes but one, the first takes both.

    In that mode, with G the Gram matrix of the others, column i gains G_ij / G_ii of
    column j. That costs sine^2 |component j|^2 / 2.
    """
    factors, blocks = problem.factors(blocks), list(blocks)
    sizes = problem.data.weighted_gram(factors).diagonal() * problem.loss.weight / 2
    rank, taken = len(sizes), sizes == 0
    taken[: problem.background] = True
    for mode in problem.free_modes:
        taken |= ~problem.constraints[mode].learnt
    shares = np.maximum(sizes / objective, np.finfo(float).tiny)
    widest = np.minimum(np.minimum(np.maximum(shares, _PARALLEL), _NEARLY), 1 / (rank * shares))
    for mode in problem.free_modes:
        gram = problem.data.weighted_gram(without(factors, mode), mode)
        squares = gram.diagonal()
        parallel = gram * gram > (1 - widest) * squares * squares[:, None]
        parallel.flat[:: rank + 1] = False
        if parallel.any():
            mixing = np.eye(rank)
            for i, j in np.argwhere(parallel):
                if not taken[i] and not taken[j]:
                    mixing[j, i], mixing[j, j], taken[[i, j]] = gram[i, j] / gram[i, i], 0, True
            blocks[mode] = apply(np.matmul, blocks[mode], mixing.astype(problem.data.dtype))
    return blocks
