"""The first stage, which draws a start or completes the user's; and the cut to the budgets."""

from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.evened import Evened
from skggbpl._factorisation import encoder
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search import draws, svd
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._factorisation.steps.coordinate import MAX_BETA
from skggbpl._factorisation.steps.revival import column_norms, reseed
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factor, Factors

# Twice as many found no more of the programs in made-up cells.
_PLAIN_ITERATIONS, _SWEEPS = 15, 3


def at_random(search: Search, _: Starts) -> Starts:
    problem, data = search.problem, search.problem.data
    blocks = draws.uniform(data, problem.rank, search.rng)
    if data.cell_weights and problem.loss.family.is_quadratic and not data.is_mostly_missing:
        # On air samples, twice as many starts then reach the best fits.
        blocks = _plainly_fitted(search, search.evened, blocks)
    blocks = search.evened.all_scaled_back(blocks)
    if problem.background and not problem.loss.family.is_quadratic:
        blocks = draws.with_background(data, blocks)
    return [draws.scaled_to(data, blocks)]


def as_in_the_paper(search: Search, _: Starts) -> Starts:
    problem, data = search.problem, search.problem.data
    pairs = zip(problem.constraints, draws.uniform(data, problem.rank, search.rng), strict=True)
    blocks = [constraint.project(block, np.ones(problem.rank)) for constraint, block in pairs]
    # With no ridge the problem has no scale of its own, so the start takes X's.
    # It stays small: at full size, the first steps cannot redraw its supports.
    return [blocks if any(problem.alphas) else draws.scaled_to(data, blocks, 0.1)]


def from_the_svd(search: Search, _: Starts) -> Starts:
    problem, data, init = search.problem, search.problem.data, search.settings.init
    search.singular_terms = svd.singular_terms(search.evened, problem.rank, search.rng)
    blocks = search.evened.all_scaled_back(svd.nndsvd(search.singular_terms))
    if init == "auto":  # left as it is, it overshoots, and the first sweep empties components
        return [draws.scaled_to(data, blocks)]
    if init != "nndsvd":
        blocks = draws.zeros_filled(data, blocks, search.rng if init == "nndsvdar" else None)
    return [list(reseed(problem, blocks, search.rng))]


def from_evened_counts(search: Search, _: Starts) -> Starts:
    """Least squares on those shows faint components, which a random start would miss."""
    data, evened = search.problem.data, Evened.as_counts(search.problem.data)
    blocks = svd.nndsvd(svd.singular_terms(evened, search.problem.rank, search.rng))
    blocks = draws.lifted(data, _plainly_fitted(search, evened, blocks))  # to cover every count
    return [draws.scaled_to(data, evened.all_scaled_back(blocks))]


def _plainly_fitted(search: Search, evened: Evened, blocks: list[Factor]) -> list[Factor]:
    """By least squares, with no weights and no budget."""
    for mode in [*range(len(blocks))] * _PLAIN_ITERATIONS:
        if search.time_spent >= 1:
            break
        others = without(blocks, mode)
        target, gram = evened.mttkrp(others, mode), evened.data.gram(others)
        new = apply(rowwise.sweep, blocks[mode], target, gram, 1.0, _SWEEPS, False)
        apply(rowwise.overshoot, new, blocks[mode], MAX_BETA, gram.diagonal().copy(), False)
        blocks[mode] = new
    return blocks


def complete(given: Sequence[Array | None], search: Search, _: Starts) -> Starts:
    """Draw the features that are left open, and encode the samples if they are."""
    problem = search.problem
    drawn = draws.uniform(problem.data, problem.rank, search.rng)
    features = [local(drawn[m]) if f is None else f for m, f in enumerate(given) if m]
    if given[0] is None:
        codes = encoder.sketch(problem, features)
    else:
        codes = problem.data.scatter(given[0])
    return [problem.blocks([codes, *features])]


def cut(search: Search, starts: Starts) -> Starts:
    """Each factor to its budget, keeping the entries that carry most of the model."""
    return [_feasible(search.problem, blocks) for blocks in starts]


def _feasible(problem: CPProblem, blocks: Factors) -> list[Factor]:
    norms, feasible = column_norms(problem, blocks), list(blocks)
    for mode, constraint in enumerate(problem.constraints):
        if not constraint.holds(blocks[mode]):
            weights = np.delete(norms, mode, axis=0).prod(axis=0) ** 2
            weights += np.finfo(float).eps * (weights.max() or 1)
            feasible[mode] = constraint.cut(apply(np.copy, blocks[mode]), weights)[0]
    return feasible
