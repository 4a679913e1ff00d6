"""The step with exact curvature: coordinate sweeps, and exchanges within the budget."""

import numpy as np

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.losses.base import RowProblems
from skggbpl._factorisation.problem import FactorBlock
from skggbpl._factorisation.steps.exchange import Exchange
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._parallel.shards import apply, total
from skggbpl._solver.iteration import Step
from skggbpl._typing import Rows

# These steps are long already; with more inertia, too many are restarted.
MAX_BETA = 0.85
# They are also steady, so this many iterations show whether progress has ended.
WINDOW = 6
# Pruning by magnitude serves while it costs under this share of the step that it trims.
# From 0.1 to 0.3 did equally well; without it, COIL20 at rank 300 ended 1.7% higher.
_BARELY = 0.2


class CoordinateStepper:
    """Steps one factor. With no inertia, no step from a feasible point raises J.

    Plain descent serves while it stays within the budget, or barely leaves it. After that
    the rows refit their supports, and exchange nonzeros when the schedule says so.

    Inertia is successive over-relaxation: a step from x to y goes on to y + beta (y - x).
    An exchange has none. Its new entries make up for those that left, and going further
    would overshoot the first while the second stay at 0.
    """

    def __init__(self, gamma: float, rank: int, schedule: Schedule) -> None:
        self._gamma, self._schedule, self._exchange = gamma, schedule, Exchange(rank)
        self._budget_binds = False

    def step(self, block: FactorBlock, beta: float) -> Step:
        x, budget = block.current, block.term
        rows, new = block.rows(x), None
        if not self._budget_binds:
            # Pruning may raise J, but with inertia the loop undoes an iteration that does.
            new = self._descend_freely(rows, x, budget, may_prune=beta > 0)
            self._budget_binds = new is None
        if new is None and (self._schedule.exchange_is_due or not budget.holds(x)):
            new, beta = self._exchange(rows, x, budget), 0.0
            self._budget_binds = self._exchange.binds
        if new is None:
            new = rows.descend(x, self._gamma, keep_zeros=True, exactly=True)
        return Step(new, total(float, apply(rowwise.overshoot, new, x, beta, rows.curvature)))

    def _descend_freely(
        self, rows: RowProblems, x: Rows, budget: Budget, may_prune: bool
    ) -> Rows | None:
        """None if the budget does not allow it."""
        new = rows.descend(x, self._gamma, keep_zeros=False, exactly=True)
        if budget.holds(new):
            return new
        if not may_prune:
            return None
        kept, _ = budget.cut(apply(np.copy, new), rows.curvature)
        lost, moved = (total(rowwise.squared_distance, new, y, rows.curvature) for y in (kept, x))
        return kept if lost < _BARELY * moved else None
