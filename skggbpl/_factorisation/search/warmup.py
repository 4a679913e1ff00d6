"""Takes a start to its budgets: fit freely, close them in, then prune and regrow.

Cutting at once freezes the supports and empties components. Here every second iteration
has a looser budget, and the next prunes what grew, by magnitude. That is cheap, and its
errors shake the supports loose. These iterates break the budgets and may raise the
objective, which is why they belong to the start and not to the solver.
"""

from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._factorisation.steps.coordinate import MAX_BETA
from skggbpl._factorisation.steps.exchange import regrown
from skggbpl._factorisation.steps.revival import balance, reseed, spreads
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Factor, Factors

_FREE_BETAS = (0.0, 0.0, 0.5, 0.5, 0.5)
# The figures are for images at ranks 50 to 300, where supports matter most.
# Twice as many iterations ended 0.6% lower.
_LEAST, _MOST = 4, 24
# One more for each such share of the objective that cutting at once would cost.
_COST_EACH = 0.01
# Budgets close in between these shares of the way. Closing by 0.7 did no better.
_CLOSING, _CLOSED = 0.25, 0.45
# From 1.3 to 1.8 did equally well.
_LOOSER = 1.3


def fit_freely(search: Search, starts: Starts) -> Starts:
    """A few iterations with no budget."""
    problem, (blocks,) = search.problem, starts
    for k, beta in enumerate(_FREE_BETAS, 1):
        search.report(f"free iteration {k} of {len(_FREE_BETAS)}")
        _advance(search, blocks, [c.lifted() for c in problem.constraints], beta, refit=False)
        if search.time_spent >= 1:
            break
    if problem.background:  # the widest component makes the best one
        order, widest = np.arange(problem.rank), int(spreads(problem, blocks).argmax())
        order[[0, widest]] = widest, 0
        blocks[:] = [apply(np.take, block, order, 1) for block in blocks]
    return starts


def close_in(search: Search, starts: Starts) -> Starts:
    """On the first start. As its deadline nears it hurries, and may end over budget."""
    problem, blocks = search.problem, starts[0]
    loads = [max(load, 1) for load in problem.loads(blocks)]
    count = closing_length(problem, blocks)
    for k in range(1, count + 1):
        search.report(f"closing in, {k} of {count}")
        hurry = 2 * search.time_spent - 1
        is_last = k == count or hurry >= 1
        left = max((_CLOSED - max(k / count, hurry)) / (_CLOSED - _CLOSING), 0)
        prunes = is_last or (count - k) % 2 == 0
        stage = [
            constraint.loosened(load**left * (1 if prunes else _LOOSER))
            for constraint, load in zip(problem.constraints, loads, strict=True)
        ]
        _advance(search, blocks, stage, MAX_BETA, refit=prunes)
        if is_last:
            break
    return starts


def _advance(
    search: Search, blocks: list[Factor], stage: Sequence[Constraint], beta: float, refit: bool
) -> None:
    problem, gamma = search.problem, search.solver.gamma
    blocks[:] = balance(problem, blocks) if any(problem.alphas) else blocks
    blocks[:] = reseed(problem, blocks, search.rng)
    for mode, budget in enumerate(stage):
        rows = problem.restrict(blocks, mode).rows(blocks[mode])
        new = regrown(rows, blocks[mode], budget, gamma, refit)
        if beta:
            rows.overshoot(new, blocks[mode], beta)
        blocks[mode] = new


def closing_length(problem: CPProblem, blocks: Factors) -> int:
    """The iterations that `close_in` takes. On noisy data, the entries to go hardly matter."""
    if max(problem.loads(blocks)) <= 1:
        return 0
    cost = 0.0
    for mode, budget in enumerate(problem.constraints):
        weights = problem.data.weighted_gram(without(blocks, mode), mode).diagonal().copy()
        block = problem.data.weighed(blocks[mode], mode, 0.5)
        kept = budget.project(apply(np.copy, block), weights)
        cost += total(rowwise.squared_distance, block, kept, weights) / 2
    cost *= problem.loss.weight
    objective = max(problem.objective(blocks), problem.resolution)
    return int(min(_LEAST + cost / (_COST_EACH * objective), _MOST, max(problem.rank + 1, _LEAST)))
