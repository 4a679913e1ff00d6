"""The step with exact curvature: coordinate sweeps, and exchanges within the budget."""

import numpy as np

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.losses.base import RowProblems
from skggbpl._factorisation.losses.quadratic import NEWCOMERS, recharge
from skggbpl._factorisation.problem import FactorBlock
from skggbpl._parallel.shards import apply, total
from skggbpl._solver.iteration import Step
from skggbpl._typing import Array, Rows

# These steps are long already; with more inertia, too many are restarted.
MAX_BETA = 0.85


class CoordinateStepper:
    """Steps one factor. With no inertia, no step from a feasible point raises J.

    Plain descent serves while it stays within the budget. Once it does not, the rows
    take turns to exchange nonzeros at their exact prices and to refit their supports.

    Inertia carries a descent further the way it went. It would spoil an exchange, whose
    entries balance each other; but that shakes supports loose, so a stepper that is
    `exploring` exchanges at every step, with inertia.
    """

    def __init__(self, gamma: float, exploring: bool = False) -> None:
        self._gamma, self._exploring = gamma, exploring
        self._budget_binds = self._refit_is_due = False
        self._charges: Array | None = None

    def step(self, block: FactorBlock, previous: Rows, beta: float) -> Step:
        x = block.current
        rows = block.rows(x)
        new, exchanged = self._improve(rows, x, block.term)
        self._refit_is_due = exchanged and not self._exploring
        if beta and not self._refit_is_due:
            new = apply(rowwise.overshoot, new, x, beta)
        return Step(new, total(rowwise.squared_distance, new, x, rows.curvature))

    def _improve(self, rows: RowProblems, x: Rows, budget: Budget) -> tuple[Rows, bool]:
        """The new factor, and whether an exchange was tried."""
        if not self._budget_binds:
            new = self._descend(rows, x, keep_zeros=False)
            if budget.holds(new):
                return new, False
        elif self._refit_is_due and budget.holds(x):
            return self._descend(rows, x, keep_zeros=True), False
        new = self._exchange(rows, x, budget)
        if rows.value(new) > rows.value(x) and budget.holds(x):
            new = self._descend(rows, x, keep_zeros=True)
        return new, True

    def _descend(self, rows: RowProblems, x: Rows, keep_zeros: bool) -> Rows:
        # From a random start, an exact solve is greedy.
        return rows.descend(x, self._gamma, keep_zeros, exactly=not self._exploring)

    def _exchange(self, rows: RowProblems, x: Rows, budget: Budget) -> Rows:
        if self._charges is None:
            self._charges = np.zeros(budget.shape[1])
        worth = rows.appraise(x, NEWCOMERS, self._charges)
        self._budget_binds = not budget.holds(worth)
        if self._budget_binds:
            if budget.by_column:
                self._charges = recharge(self._charges, budget.cutoffs(worth))
            worth = budget.keep_best(worth, worth)
        return rows.solve(worth)
