"""Takes a start to its budgets: fit freely, close them in, then prune and regrow.

Cutting at once freezes the supports and empties components. Here every second iteration
has a looser budget, and the next prunes what grew, by magnitude. That is cheap, and its
errors shake the supports loose. These iterates break the budgets and may raise the
objective, which is why they belong to the start and not to the solver.

The list of blocks is changed in place, so that old factors are freed at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.starts.revival import balance, reseed, spreads
from skggbpl._factorisation.steps.coordinate import MAX_BETA
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Factors, Rows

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
# Of an even share, each component keeps this much, so that weak ones can find their place.
_MIN_SHARE = 0.6


def free_fit(
    problem: CPProblem,
    blocks: list[Rows],
    gamma: float,
    rng: np.random.Generator,
    time_spent: Callable[[], float],
) -> None:
    """A few iterations with no budget, in at most about a quarter of the time allowed."""
    free = [budget.lifted() for budget in problem.budgets]
    for beta in _FREE_BETAS:
        _advance(problem, blocks, free, gamma, rng, beta, refit=False)
        if time_spent() > 0.25:
            break
    if problem.budgets[0].exempt:  # the widest component makes the best background
        order, widest = np.arange(free[0].shape[1]), int(spreads(problem, blocks).argmax())
        order[[0, widest]] = widest, 0
        blocks[:] = [apply(np.take, block, order, 1) for block in blocks]


def close_in(
    problem: CPProblem,
    blocks: list[Rows],
    gamma: float,
    rng: np.random.Generator,
    time_spent: Callable[[], float],
) -> None:
    """Is done by about half of the time allowed; then it may end over budget."""
    budgets = problem.budgets
    excess = [max(b.usage(f) / b.limit, 1) for b, f in zip(budgets, blocks, strict=True)]
    count = _length(problem, blocks)
    for k in range(1, count + 1):
        hurry = 4 * time_spent() - 1
        is_last = k == count or hurry >= 1
        left = max((_CLOSED - max(k / count, hurry)) / (_CLOSED - _CLOSING), 0)
        prunes = is_last or (count - k) % 2 == 0
        stage = [
            replace(
                b,
                limit=int(b.limit * ratio**left * (1 if prunes else _LOOSER)),
                min_share=_MIN_SHARE,
            )
            for b, ratio in zip(budgets, excess, strict=True)
        ]
        _advance(problem, blocks, stage, gamma, rng, MAX_BETA, refit=prunes)
        if is_last:
            break


def _advance(
    problem: CPProblem,
    blocks: list[Rows],
    stage: Sequence[Budget],
    gamma: float,
    rng: np.random.Generator,
    beta: float,
    refit: bool,
) -> None:
    blocks[:] = reseed(problem, balance(problem, blocks) if any(problem.alphas) else blocks, rng)
    for mode, budget in enumerate(stage):
        rows = problem.restrict(blocks, mode).rows(blocks[mode])
        # From a random start, an exact solve is greedy.
        new = rows.descend(blocks[mode], gamma, keep_zeros=False, exactly=False)
        if not budget.holds(new):
            new = rows.prune(new, budget)
            if refit:
                new = rows.descend(new, gamma, keep_zeros=True, exactly=False)
        if beta:
            rows.overshoot(new, blocks[mode], beta)
        blocks[mode] = new


def _length(problem: CPProblem, blocks: Factors) -> int:
    """On noisy data, such as counts, the entries that must go hardly matter."""
    cost = 0.0
    for mode, budget in enumerate(problem.budgets):
        weights = problem.data.gram(without(blocks, mode)).diagonal().copy()
        kept = budget.project(apply(np.copy, blocks[mode]), weights)
        cost += total(rowwise.squared_distance, blocks[mode], kept, weights) / 2
    cost *= problem.loss.weight
    objective = max(problem.objective(blocks), problem.resolution)
    rank = problem.budgets[0].shape[1]
    return int(min(_LEAST + cost / (_COST_EACH * objective), _MOST, max(rank + 1, _LEAST)))
