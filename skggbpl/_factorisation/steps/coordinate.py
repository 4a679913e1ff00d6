"""The step with exact curvature: coordinate sweeps, and exchanges within the budget."""

import math

import numpy as np

from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.losses.quadratic import NEWCOMERS, RowProblems, recharge
from skggbpl._factorisation.problem import FactorBlock
from skggbpl._parallel.shards import apply, total
from skggbpl._solver.iteration import Step
from skggbpl._typing import Array, Rows

# These steps are long already; with more inertia, too many are restarted.
MAX_BETA = 0.85
# The MTTKRP does about this many multiply-adds in the time that a sweep takes for one.
_SWEEP_COST = 3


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
        new, exchanged = self._improve(block, block.target(x))
        self._refit_is_due = exchanged and not self._exploring
        if beta and not self._refit_is_due:
            new = apply(rowwise.overshoot, new, x, beta)
        curvature = np.diag(block.hessian).copy()
        return Step(new, total(rowwise.squared_distance, new, x, curvature))

    def _improve(self, block: FactorBlock, target: Rows) -> tuple[Rows, bool]:
        """The new factor, and whether an exchange was tried."""
        x, budget = block.current, block.term
        if not self._budget_binds:
            new = self._descend(block, target, keep_zeros=False)
            if budget.holds(new):
                return new, False
        elif self._refit_is_due and budget.holds(x):
            return self._descend(block, target, keep_zeros=True), False
        new = self._exchange(block, target)
        if block.rise(new, target) > 0 and budget.holds(x):
            new = self._descend(block, target, keep_zeros=True)
        return new, True

    def _descend(self, block: FactorBlock, target: Rows, keep_zeros: bool) -> Rows:
        """Work for about as long as the MTTKRP takes, however X happens to be stored."""
        x, hessian, rank = block.current, block.hessian, len(block.hessian)
        sweeps = 1 + block.data.n_nonzero // (_SWEEP_COST * math.prod(block.term.shape))
        # An exact solve costs about rank / 2 sweeps. From a random start, it is greedy.
        if sweeps > rank / 2 and not self._exploring:
            new = RowProblems.sharing(target, hessian).solve(x, 0 if keep_zeros else rank)
            return apply(np.asarray, new, block.data.dtype)
        alive = np.diag(hessian) > np.finfo(block.data.dtype).tiny
        length = alive / (self._gamma * np.where(alive, np.diag(hessian), 1))
        sweeps = min(sweeps, 1 + rank // 2)
        return apply(rowwise.sweep, x, target, hessian, length, sweeps, keep_zeros)

    def _exchange(self, block: FactorBlock, target: Rows) -> Rows:
        budget, rows = block.term, RowProblems.sharing(target, block.hessian)
        if self._charges is None:
            self._charges = np.zeros(len(block.hessian))
        worth = rows.appraise(block.current, NEWCOMERS, self._charges)
        self._budget_binds = not budget.holds(worth)
        if self._budget_binds:
            if budget.by_column:
                self._charges = recharge(self._charges, budget.cutoffs(worth))
            worth = budget.keep_best(worth, worth)
        return apply(np.asarray, rows.solve(worth), block.data.dtype)
