"""Takes a start to its budgets: fit freely, and then close them in.

Cutting at once freezes the supports and empties components. Here each iteration takes a cheap step
and prunes by magnitude, whose errors shake the supports loose. These iterates break the budgets
and may raise the objective, which is why they belong to the start and not to the solver.
"""

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.descent import report_start
from skggbpl._factorisation.initialisation.starts import cut
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import MAX_BETA, CoordinateSolver
from skggbpl._factorisation.steps.replacement import reseed
from skggbpl._factorisation.steps.scales import balance, spreads
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Factor, Factors

# The inertia of each free iteration. The first are too wild for any, and more spoils spectra.
_FREE_BETAS = 0, 0, 0.5, 0.5, 0.5
# Closing in takes between so many iterations: one more for each such share of the objective that
# cutting at once would cost.
_LEAST, _MOST, _COST_EACH = 4, 24, 0.01
# Budgets tighten between these shares of the way, and every second iteration is so much looser.
_CLOSING, _LOOSER = (0.25, 0.45), 1.3


def fit_freely(
    problem: CPProblem, blocks: list[Factor], rng: np.random.Generator, deadline: Deadline
) -> list[Factor]:
    """A few iterations with no limit."""
    for beta, progress in zip(_FREE_BETAS, deadline.paced(len(_FREE_BETAS)), strict=False):
        report_start(problem, f"fitting freely, {progress:.0%}")
        blocks = _regrown(problem.unlimited(), blocks, beta, False, rng)
    if problem.background:  # the widest component makes the best one
        order, widest = np.arange(problem.rank), int(spreads(problem, blocks).argmax())
        order[[0, widest]] = widest, 0
        blocks = [apply(np.take, block, order, 1) for block in blocks]
    return blocks


def close_in(
    problem: CPProblem, blocks: Factors, count: int, rng: np.random.Generator, deadline: Deadline
) -> list[Factor]:
    """Every second iteration has looser budgets. The next prunes what grew, and refits the rest."""
    loads = np.maximum(problem.loads(blocks), 1)
    for done, progress in enumerate(deadline.paced(count), 1):
        report_start(problem, f"closing in, {progress:.0%}")
        prunes = progress == 1 or (count - done) % 2 == 0
        ratios = loads ** np.interp(progress, _CLOSING, [1, 0]) * (1 if prunes else _LOOSER)
        looser = [each.loosened(r) for each, r in zip(problem.limits, ratios, strict=True)]
        blocks = _regrown(problem.under(looser), blocks, MAX_BETA, prunes, rng)
    return cut(problem, blocks)


def _regrown(
    problem: CPProblem, blocks: Factors, beta: float, refits: bool, rng: np.random.Generator
) -> list[Factor]:
    """One iteration of cheap steps, each cut to its limit. So early, an exact step is greedy."""
    blocks = list(reseed(problem, balance(problem, blocks), rng))
    for mode, limit in enumerate(problem.limits):
        rows = problem.rows(blocks, mode)
        new = rows.descend(blocks[mode], CoordinateSolver.gamma, keep_zeros=False, exactly=False)
        if not limit.holds(new):
            new = rows.prune(new, limit)
            if refits:
                new = rows.descend(new, CoordinateSolver.gamma, keep_zeros=True, exactly=False)
        if beta:
            rows.overshoot(new, blocks[mode], beta)
        blocks[mode] = new
    return blocks


def closing_length(problem: CPProblem, blocks: Factors, cost: float) -> int:
    """The iterations for closing in, if cutting at once has this cost. On noisy data it is low."""
    if not cost:
        return 0
    share = cost / max(problem.objective(blocks), problem.resolution)
    return int(min(_LEAST + share / _COST_EACH, _MOST, max(problem.rank + 1, _LEAST)))


def cutting_costs(problem: CPProblem, blocks: Factors) -> list[float]:
    """About what the loss would rise by, if each factor were cut to its budget at once."""
    costs = [0.0] * len(blocks)
    for mode, budget in enumerate(problem.limits):
        if not budget.holds(blocks[mode]):
            weights = problem.data.weighted_gram(without(blocks, mode), mode).diagonal().copy()
            block = problem.data.weighed(blocks[mode], mode, 0.5)
            kept = budget.project(apply(np.copy, block), weights)
            distance = total(rowwise.squared_distance, block, kept, weights)
            costs[mode] = distance * problem.loss.weight / 2
    return costs
