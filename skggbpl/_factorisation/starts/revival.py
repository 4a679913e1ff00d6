"""Moves on whole components: balancing their scales, and reseeding empty ones."""

import itertools
from collections.abc import Callable

import numpy as np

from skggbpl._factorisation.problem import CPProblem
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factors


def column_norms(problem: CPProblem, blocks: Factors) -> Array:
    """Shape (modes, rank)."""
    return np.sqrt([np.diag(problem.data.factor_gram(f)) for f in problem.factors(blocks)])


def balance(problem: CPProblem, blocks: Factors) -> Factors:
    """Rescale the columns to the least ridge that leaves the model as it is.

    With no ridge they are made equally long, lest they drift out of float32's range.
    """
    alphas = np.array(problem.alphas) + (not any(problem.alphas))
    if problem.held or not alphas.all():  # there is no least, or it cannot be reached
        return blocks
    sizes = column_norms(problem, blocks) * np.sqrt(alphas)[:, None]
    sizes[:, ~sizes.all(axis=0)] = 1
    scales = (np.exp(np.log(sizes).mean(axis=0)) / sizes).astype(problem.data.dtype)
    return [apply(np.multiply, *pair) for pair in zip(blocks, scales, strict=True)]


def reseed(problem: CPProblem, blocks: Factors, rng: np.random.Generator) -> Factors:
    """Give empty components random features, for the samples to take up or not.

    The model stays as it is, but the budgets may break.
    """
    norms = column_norms(problem, blocks)
    alive = norms.all(axis=0)
    if alive.all() or not alive.any():
        return blocks
    blocks = [apply(np.multiply, blocks[0], alive), *blocks[1:]]
    for mode in problem.free_modes[1:]:
        empty = ~alive & ~problem.held[mode].columns if mode in problem.held else ~alive
        # Peaked seeds differ from each other, and from the data's mean.
        seeds = rng.random((problem.data.shape[mode], np.count_nonzero(empty))) ** 4
        seeds[~problem.data.observed(mode)] = 0
        seeds *= np.median(norms[mode, alive]) / np.linalg.norm(seeds, axis=0)
        blocks[mode] = factor = local(blocks[mode]).copy()
        factor[:, empty] = seeds
    return blocks


def occasionally(problem: CPProblem, rng: np.random.Generator) -> Callable[[Factors], Factors]:
    """Propose both moves at iterations 2, 4, 8, ..., so that failures cost little."""
    iterations = itertools.count(1)

    def propose(blocks: Factors) -> Factors:
        k = next(iterations)
        if k == 1 or k.bit_count() > 1:
            return blocks
        return reseed(problem, balance(problem, blocks), rng)

    return propose
