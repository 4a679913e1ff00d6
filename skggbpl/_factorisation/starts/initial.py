"""The solver's first iterate: drawn or given, and then made feasible."""

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Given, Settings
from skggbpl._factorisation.starts import draws, revival
from skggbpl._factorisation.starts.warmup import warm_up
from skggbpl._parallel.shards import apply, local
from skggbpl._solver.clock import Clock
from skggbpl._typing import Array, Factors


def draw(
    problem: CPProblem, settings: Settings, rng: np.random.Generator, clock: Clock, is_restart: bool
) -> Factors:
    """The start that `settings.init` names."""
    data, rank = problem.data, settings.rank
    blocks: Factors
    if settings.init == "uniform":
        blocks = [
            budget.project(block, np.ones(rank))
            for budget, block in zip(problem.budgets, draws.uniform(data, rank, rng), strict=True)
        ]
        # With no ridge the problem has no scale of its own, so the start takes X's.
        # It stays small: at full size, the first steps cannot redraw its supports.
        return blocks if any(problem.alphas) else draws.scaled_to(data, blocks, 0.1)
    if settings.init == "nndsvd":
        blocks = revival.reseed(problem, draws.nndsvd(data, rank, rng), rng)
    else:
        # The SVD shares a matrix's components out by strength, as chance does not. For a
        # tensor it is too rough to help, and a restart needs something new.
        if len(data.shape) == 2 and not is_restart:
            blocks = draws.nndsvd(data, rank, rng)
        else:
            blocks = draws.scaled_to(data, draws.uniform(data, rank, rng))
        time_spent = settings.stopping.time_spent
        blocks = warm_up(problem, blocks, settings.gamma, rng, lambda: time_spent(clock()))
    return _feasible(problem, blocks)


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
