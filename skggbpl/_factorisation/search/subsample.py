"""A start for many samples: the features that fit a random part of them, itself started so."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skggbpl._data.base import Data
from skggbpl._factorisation import encoder
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search.base import Search, Stage, Starts
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.steps.revival import column_norms
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factor, Factors

# A subsample has this share of the samples; or less, so as to hold at most so many values.
_SHARE, _MOST_VALUES = 1 / 5, 2**25
# It must have this many samples, so that a kind of which there is one in 500 has about eight.
_LEAST_SAMPLES = 4000
# And this many nonzeros for each entry of the features, which would else fit its noise.
_LEAST_PER_ENTRY = 8
# A closer fit to a subsample is no closer to X.
_TOL = 1e-4


def _size(data: Data[Factor], rank: int) -> int:
    """0 if there are too few samples to spare any."""
    share = min(_SHARE, _MOST_VALUES / (data.n_stored or 1))
    size = int(share * data.shape[0])
    is_telling = share * data.n_nonzero >= _LEAST_PER_ENTRY * rank * sum(data.shape[1:])
    return size if size >= _LEAST_SAMPLES and is_telling and data.can_subsample else 0


def where_it_pays(settings: Settings, data: Data[Factor]) -> Settings:
    """For a start from a subsample, if X has samples to spare."""
    # Budgets on "auto" are chosen between rival starts, of which a subsample leaves only one.
    if settings.init != "auto" or settings.automatic or not _size(data, settings.rank):
        return settings
    if isinstance(solver := settings.solver, CoordinateSolver):
        # The smallest subsample crosses the plateaus. Later iterations cost more, and so must gain
        # more. On patches and cells, a second exchange on all of X gained under 0.2%.
        once = settings.stopping.tol >= _TOL and not _settles_slowly(settings, data)
        solver = replace(solver, window=2, exchanges_once=once)
        settings = replace(settings, solver=solver, stopping=settings.stopping.hastened())
    return replace(settings, from_subsample=True)


def _settles_slowly(settings: Settings, data: Data[Factor]) -> bool:
    """One exchange ended 30% higher with a budget a component, and 3% with most cells missing."""
    has_many_prices = any(each.has_many_prices for each in settings.constraints)
    return has_many_prices or settings.has_prices or data.is_mostly_missing


def start(first_stages: Sequence[tuple[Stage, float]], search: Search, _: Starts) -> Starts:
    """`first_stages` start the smallest subsample."""
    part = search.on(_part_of(search))
    if _size(part.problem.data, part.problem.rank):
        blocks = _fitted(part, [(functools.partial(start, first_stages), 0.5)])
        guess = part.problem.constraints[0].guess
    else:
        tol = max(_SHARE * part.settings.stopping.tol, _TOL)  # the haste is for the larger ones
        stopping = replace(part.settings.stopping, tol=tol)
        part.settings = replace(part.settings, solver=part.solver, stopping=stopping)
        blocks = _fitted(part, first_stages)
        # Of counts, one random start in six missed a kind that one sample in 500 had.
        if not part.problem.loss.family.is_quadratic and part.time_spent < 1 / 2:
            blocks = min(blocks, _fitted(part, first_stages), key=part.problem.objective)
        guess = encoder.guess(part.problem, blocks)
    features = [*map(local, blocks[1:])]
    if isinstance(solver := search.settings.solver, CoordinateSolver):
        # Other tries have failed already, and would cost far more here.
        revives = _has_spare(part.problem, blocks)
        search.settings = replace(search.settings, solver=replace(solver, revives=revives))
    del part, blocks

    search.report("first codes", at_once=True)
    budget, *others = search.problem.constraints
    search.problem = search.problem.under([replace(budget, guess=guess), *others])
    return [[_first_codes(search, features), *features]]


def _first_codes(search: Search, features: Sequence[Array]) -> Factor:
    """Rough, since the solver's first exchange refits them."""
    problem, budget = search.problem, search.problem.constraints[0]
    rows = problem.loss.sample_rows(features, problem.alphas[0], problem.background)
    codes = apply(np.asarray, rows.outline(*encoder.shortcut_for(budget)[:2]), problem.data.dtype)
    if budget.holds(codes):
        return codes
    rows = problem.restrict([codes, *features], 0).rows(codes)
    pruned = rows.prune(codes, budget)
    return rows.descend(pruned, search.solver.gamma, keep_zeros=True, exactly=False)


def _fitted(search: Search, stages: Sequence[tuple[Stage, float]]) -> list[Factor]:
    (blocks,) = search.run(stages)
    tol, solver = max(search.settings.stopping.tol, _TOL), search.settings.solver
    own = solver if isinstance(solver, CoordinateSolver) else None
    return search.converged(search.problem, blocks, tol, solver=own)


def _has_spare(problem: CPProblem, blocks: Factors) -> bool:
    """Whether a component is empty, or the fit exact: the other samples may have work for it."""
    is_exact = problem.objective(blocks) < _TOL * problem.loss.null_value
    return is_exact or not column_norms(problem, blocks).all()


def _part_of(search: Search) -> CPProblem:
    problem, data = search.problem, search.problem.data
    size = _size(data, problem.rank)
    # One from each stretch of X, so that a kind whose samples lie together gets its share.
    bounds = np.arange(size + 1) * data.shape[0] // size
    loss = loss_on(
        data.subsample(search.rng.integers(bounds[:-1], bounds[1:])), problem.loss.family
    )
    constraints = [problem.constraints[0].for_rows(size), *problem.constraints[1:]]
    alphas = [problem.alphas[0], *(a * size / data.shape[0] for a in problem.alphas[1:])]
    return CPProblem(loss, constraints, alphas, problem.shrinks_to_mean)
