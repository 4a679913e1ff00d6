"""The step with exact curvature: coordinate sweeps, and exchanges within the budget."""

from collections.abc import Callable

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.base import RowProblems
from skggbpl._factorisation.problem import CPProblem, FactorBlock
from skggbpl._factorisation.steps.exchange import Exchange
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._parallel.shards import total
from skggbpl._solver.iteration import States, Step, iterate
from skggbpl._typing import Factors, Rows

# These steps are long already; with more inertia, too many are restarted.
MAX_BETA = 0.85
# They are also steady, so this many iterations show whether progress has ended.
WINDOW = 6


class CoordinateStepper:
    """Steps one factor. With no inertia, no step from a feasible point raises J.

    Plain descent serves while it stays within the budget. Once it does not, the rows
    refit their supports, and exchange nonzeros when the schedule says so.

    Inertia is successive over-relaxation: a step from x to y goes on to y + beta (y - x).
    An exchange has none. Its new entries make up for those that left, and going further
    would overshoot the first while the second stay at 0.
    """

    def __init__(self, gamma: float, rank: int, schedule: Schedule) -> None:
        self._gamma, self._schedule, self._exchange = gamma, schedule, Exchange(rank)
        self._budget_binds = False

    def step(self, block: FactorBlock, beta: float) -> Step:
        x, rows = block.current, block.rows(block.current)
        new, exchanged = self.move(rows, x, block.term)
        return Step(new, total(float, rows.overshoot(new, x, 0.0 if exchanged else beta)))

    def move(self, rows: RowProblems, x: Rows, budget: Budget) -> tuple[Rows, bool]:
        """The step with no inertia, and whether an exchange was tried for it."""
        if not self._budget_binds:
            new = rows.descend(x, self._gamma, keep_zeros=False, exactly=True)
            if budget.holds(new):
                return new, False
            del new
            self._budget_binds = True
        if is_due := self._schedule.exchange_is_due or not budget.holds(x):
            better = self._exchange(rows, x, budget)
            self._budget_binds, self._schedule.exchanged = self._exchange.binds, True
            if better is not None:
                return better, True
        return rows.descend(x, self._gamma, keep_zeros=True, exactly=True), is_due


def descent(
    problem: CPProblem,
    blocks: Factors,
    gamma: float,
    schedule: Schedule,
    propose: Callable[[Factors], Factors] | None = None,
) -> States:
    """The solver with these steps and inertia, as starts use it whatever the user's solver."""
    rank = problem.budgets[0].shape[1]
    steppers = {mode: CoordinateStepper(gamma, rank, schedule) for mode in problem.free_modes}
    return schedule.following(iterate(problem, steppers, blocks, MAX_BETA, propose))
