"""A search is a list of stages, each from starts to starts, under one deadline."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from skggbpl._data.evened import Evened
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._progress import report
from skggbpl._solver.driver import Stopping, drive
from skggbpl._solver.iteration import State, States
from skggbpl._typing import Array, Factor, Factors

# One list of blocks, or two rivals. Stages change them in place, which frees old factors at once.
Starts: TypeAlias = list[list[Factor]]
Stage: TypeAlias = Callable[["Search", Starts], Starts]


@dataclass
class Search:
    """What the stages share. Those that choose a rank, noise or budgets replace `problem`."""

    problem: CPProblem
    settings: Settings
    rng: np.random.Generator
    clock: Callable[[], float]
    path: dict[str, Array] | None = None
    allowed_error: float = math.inf
    unit: float = 0.0  # of "bic": the loss that counts as 1 in the log-likelihood
    scores: dict[int, float] = field(default_factory=dict)  # of the ranks that deletion tried
    singular_terms: Factors = field(default_factory=list)  # from one stage for a later one
    is_settled: bool = False  # whether annealing has left the solver only small gains
    _deadline: float = 1.0

    @property
    def time_spent(self) -> float:
        """Of the time up to the present stage's deadline, as a share."""
        return self.settings.stopping.time_spent(self.clock()) / self._deadline

    @functools.cached_property
    def evened(self) -> Evened:
        data, is_quadratic = self.problem.data, self.problem.loss.family.is_quadratic
        return Evened.by_weights(data) if is_quadratic else Evened(data, {})

    @property
    def solver(self) -> CoordinateSolver:
        """What the stages use, whatever the user's solver."""
        return CoordinateSolver(self.settings.solver.gamma)

    def reason(self, objectives: Sequence[float], seconds: float, floor: float) -> str | None:
        """Why the user's solver should stop, which depends on the start that it got."""
        hurries = self.is_settled and isinstance(self.settings.solver, CoordinateSolver)
        stopping = self.settings.stopping.hastened() if hurries else self.settings.stopping
        return stopping.reason(objectives, seconds, floor)

    def converged(
        self,
        problem: CPProblem,
        blocks: Factors,
        tol: float,
        floor: float = 0.0,
        solver: CoordinateSolver | None = None,
    ) -> list[Factor]:
        """To this `tol` or the stage's deadline, whatever the user's `max_iter` and `tol` are."""
        given, solver = self.settings.stopping, solver or self.solver
        stopping = Stopping(500, tol, 1.0, max(given.window, solver.window))
        states = self._reported(solver.states(problem, blocks, given.tol, self.rng))
        floor = floor or problem.floor
        return [*drive(states, stopping, lambda: self.time_spent, {}, floor).state.blocks]

    def report(self, step: str, at_once: bool = False) -> None:
        report(f"starting on {self.problem.data.shape[0]:,} samples: {step}", at_once)

    def _reported(self, states: States) -> States:
        for count, state in enumerate(states, 1):
            self.report(f"iteration {count}")
            yield state

    def on(self, problem: CPProblem) -> "Search":
        """A search of its own, whose `t_max` is the present stage's deadline."""
        return Search(problem, self.settings, self.rng, lambda: self.clock() / self._deadline)

    def run(self, stages: Sequence[tuple[Stage, float]]) -> Starts:
        """Each stage, up to its share of `t_max`."""
        starts: Starts = []
        for count, (stage, self._deadline) in enumerate(stages, 1):
            self.report(f"stage {count} of {len(stages)}", at_once=count == 1)
            starts = stage(self, starts)
        self.singular_terms, self._deadline = [], 1.0
        return starts

    def states(self, stages: Sequence[tuple[Stage, float]]) -> States:
        """Run the stages, and then the user's solver."""
        start, problem, tol = self.run(stages).pop(), self.problem, self.settings.stopping.tol
        last = State(start, problem.objective(start), False) if self.path else None
        states = self.settings.solver.states(problem, start, tol, self.rng)
        del start  # which is then freed once the solver has moved on
        for state in states:
            # Under a ridge the error can rise as the objective falls; but not past the allowance.
            if last and self.error(last) <= self.allowed_error < self.error(state):
                yield from itertools.repeat(last)
            last = state if last else None
            yield state

    def error(self, state: State) -> float:
        return self.problem.relative_error_at(state)
