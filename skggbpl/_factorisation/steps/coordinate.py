"""The step with exact curvature: coordinate sweeps, and exchanges within the budget."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.losses.base import RowProblems
from skggbpl._factorisation.problem import CPProblem, FactorBlock
from skggbpl._factorisation.steps.exchange import Exchange
from skggbpl._factorisation.steps.revival import revived
from skggbpl._factorisation.steps.scales import balance
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._parallel.shards import total
from skggbpl._solver.driver import Stopping
from skggbpl._solver.iteration import States, Step, iterate
from skggbpl._typing import Factor, Factors

# These steps are long already; with more inertia, too many are restarted.
MAX_BETA = 0.85


@dataclass(frozen=True)
class CoordinateSolver:
    gamma: float = 1.01  # the stages keep this one, whatever the user's solver has
    inertial: bool = True
    exchanges_once: bool = False
    window = Stopping.window

    def states(
        self, problem: CPProblem, start: Factors, tol: float, rng: np.random.Generator | None = None
    ) -> States:
        """Given `rng`, it also revives wasted components."""
        schedule, modes = Schedule(tol, self.exchanges_once), problem.free_modes
        steppers = {m: CoordinateStepper(self.gamma, problem.limits[m], schedule) for m in modes}

        def propose(blocks: Factors) -> Factors:
            if not (rng and schedule.revival_is_due):
                return blocks
            blocks = balance(problem, blocks)
            new = revived(problem, blocks, schedule.objective, rng)
            schedule.found_waste = new is not blocks
            return new

        states = iterate(problem, steppers, start, self.inertial * MAX_BETA, propose)
        return schedule.following(states)

    def move(self, rows: RowProblems, block: Factor, limit: Limit) -> Factor:
        """One step on its own, which ends within the constraint wherever it begins."""
        stepper = CoordinateStepper(self.gamma, limit, Schedule(0))
        return stepper.move(rows, block).block

    def tidied(self, problem: CPProblem, blocks: Factors) -> Factors:
        return balance(problem, blocks, uneven=1)


class CoordinateStepper:
    """The steps of one factor. With no inertia, none from a feasible point raises J.

    Plain descent serves while it stays within the budget. Once it does not, the rows
    refit their supports, and exchange nonzeros when the schedule says so.

    Inertia is successive over-relaxation: a step from x to y goes on to y + beta (y - x).
    An exchange has none. Its new entries make up for those that left, and going further
    would overshoot the first while the second stay at 0.
    """

    def __init__(self, gamma: float, limit: Limit, schedule: Schedule) -> None:
        self._gamma, self._limit = gamma, limit
        self._schedule, self._exchange = schedule, Exchange(limit)
        self._budget_binds = limit.is_penalised or limit.guess is not None

    def step(self, block: FactorBlock, beta: float) -> Step:
        x, rows = block.current, block.rows()

        def ended(new: Factor, beta: float) -> Step:
            distances = rows.overshoot(new, x, beta)
            block.read_ahead(new)
            return Step(new, total(float, distances))

        return self.move(rows, x, ended, beta)

    def move(
        self,
        rows: RowProblems,
        x: Factor,
        ended: Callable[[Factor, float], Step] = lambda new, beta: Step(new, 0.0),
        beta: float = 0.0,
    ) -> Step:
        """`ended` adds the inertia."""
        if not self._budget_binds:
            step = ended(rows.descend(x, self._gamma, keep_zeros=False, exactly=True), beta)
            if self._limit.holds(step.block):
                return step
            del step
            self._budget_binds = True
        if self._schedule.exchange_is_due or not self._limit.holds(x):
            better, beta = self._exchange(rows, x), 0.0
            self._budget_binds, self._schedule.exchanged = self._exchange.binds, True
            if better is not None:
                return ended(better, beta)
        return ended(rows.descend(x, self._gamma, keep_zeros=True, exactly=True), beta)
