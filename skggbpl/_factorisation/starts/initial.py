"""The solver's first iterate: drawn or given, and then made feasible."""

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Given, Settings
from skggbpl._factorisation.starts import draws, revival, svd, warmup
from skggbpl._factorisation.starts.extremes import extremes
from skggbpl._factorisation.starts.race import race
from skggbpl._parallel.clock import Clock
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factors

# Up to this rank, two starts race. The mean that NNDSVD begins from matters at a low rank,
# and a race takes up to 40 iterations. Under the Kullback-Leibler loss those cost far more.
_RACE_RANK = {"frobenius": 30, "kullback-leibler": 10}


def draw(
    problem: CPProblem, settings: Settings, rng: np.random.Generator, clock: Clock, is_restart: bool
) -> list[Factors]:
    """The start that `settings.init` names. If budgets are yet to be chosen, there may be two."""
    data, rank = problem.data, settings.rank
    if settings.init == "auto":
        return _automatic(problem, settings, rng, clock, is_restart)
    if settings.init == "uniform":
        blocks = [
            budget.project(block, np.ones(rank))
            for budget, block in zip(problem.budgets, draws.uniform(data, rank, rng), strict=True)
        ]
        # With no ridge the problem has no scale of its own, so the start takes X's.
        # It stays small: at full size, the first steps cannot redraw its supports.
        return [blocks if any(problem.alphas) else draws.scaled_to(data, blocks, 0.1)]
    if settings.init == "random":
        return [_feasible(problem, draws.scaled_to(data, draws.uniform(data, rank, rng)))]
    blocks = svd.nndsvd(svd.singular_terms(data, rank, rng))
    if settings.init != "nndsvd":
        blocks = draws.zeros_filled(data, blocks, rng if settings.init == "nndsvdar" else None)
    return [_feasible(problem, revival.reseed(problem, blocks, rng))]


def _automatic(
    problem: CPProblem, settings: Settings, rng: np.random.Generator, clock: Clock, is_restart: bool
) -> list[Factors]:
    data, rank, gamma = problem.data, settings.rank, settings.gamma

    def time_spent() -> float:
        return settings.stopping.time_spent(clock())

    # The SVD shares a matrix's components out by strength, as chance does not. For a
    # tensor it is too rough to help, and a restart needs something new. Under the
    # Kullback-Leibler loss it ended higher than chance, on text and on gene counts.
    is_quadratic, background = problem.loss.is_quadratic, problem.budgets[0].exempt
    is_first_matrix = len(data.shape) == 2 and not is_restart
    terms: Factors = []
    if is_first_matrix and is_quadratic:
        terms = svd.singular_terms(data, rank, rng)
        blocks = svd.nndsvd(terms)
    else:
        blocks = draws.uniform(data, rank, rng)
        if background and not is_quadratic:
            blocks = draws.with_background(data, blocks)
    # A background gives the mean a place of its own.
    races = is_first_matrix and not background and 1 < rank <= _RACE_RANK[problem.loss.name]
    terms = terms if races else []
    # Left as it is, NNDSVD overshoots, and the first sweep empties many components.
    blocks = draws.scaled_to(data, blocks)
    warmup.free_fit(problem, blocks, gamma, rng, time_spent)
    excess = [b.usage(f) / b.limit for b, f in zip(problem.budgets, blocks, strict=True)]
    if max(excess) > 1:
        warmup.close_in(problem, blocks, gamma, rng, time_spent)
    first = _feasible(problem, blocks)
    if not races or (max(excess) <= 1 and not settings.automatic):
        return [first]
    mode = int(np.argmax(excess)) if max(excess) > 1 else settings.automatic[0]
    terms = terms or svd.singular_terms(data, rank, rng)
    second = _feasible(problem, extremes(problem, terms, mode))
    if settings.automatic:
        return [first, second]
    return [race(problem, first, second, gamma, lambda: time_spent() < 0.5)]


def complete(problem: CPProblem, given: Given, rng: np.random.Generator) -> Factors:
    """Draw the features that are left open, and encode the samples if they are."""
    data, rank = problem.data, problem.budgets[0].shape[1]
    drawn = draws.uniform(data, rank, rng)
    features = [local(drawn[m]) if f is None else f for m, f in enumerate(given.factors) if m]
    if (samples := given.factors[0]) is None:
        codes, _ = encoder.calibrate(problem.loss, features, problem.alphas[0], problem.budgets[0])
    else:
        codes = data.scatter(samples)
    for mode, fixed in problem.held.items():
        features[mode - 1] = features[mode - 1] - fixed.values
    return _feasible(problem, [codes, *features])


def _feasible(problem: CPProblem, blocks: Factors) -> Factors:
    """Cut each factor to its budget, keeping the entries that carry most of the model."""
    norms = revival.column_norms(problem, blocks)
    return [
        block
        if budget.holds(block)
        else budget.project(apply(np.copy, block), _importance(norms, mode))
        for mode, (budget, block) in enumerate(zip(problem.budgets, blocks, strict=True))
    ]


def _importance(norms: Array, mode: int) -> Array:
    weights = np.delete(norms, mode, axis=0).prod(axis=0) ** 2
    return weights + np.finfo(float).eps * (weights.max() or 1)
