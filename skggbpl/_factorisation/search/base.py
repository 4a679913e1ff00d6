"""A search is a list of stages, each from starts to starts, under one deadline."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._solver.iteration import State, States
from skggbpl._typing import Array, Factor, Factors

# One list of blocks, or two rivals. Stages change them in place, which frees old factors at once.
Starts: TypeAlias = list[list[Factor]]
Stage: TypeAlias = Callable[["Search", Starts], Starts]


@dataclass
class Search:
    """What the stages share. One that chooses budgets replaces `problem`, and leaves a `path`."""

    problem: CPProblem
    settings: Settings
    rng: np.random.Generator
    clock: Callable[[], float]
    path: dict[str, Array] | None = None
    allowed_error: float = math.inf
    singular_terms: Factors = field(default_factory=list)  # from one stage for a later one
    _deadline: float = 1.0

    @property
    def time_spent(self) -> float:
        """Of the time up to the present stage's deadline, as a share."""
        return self.settings.stopping.time_spent(self.clock()) / self._deadline

    @property
    def solver(self) -> CoordinateSolver:
        """What the stages use, whatever the user's solver."""
        return CoordinateSolver(self.settings.solver.gamma)

    def states(self, stages: Sequence[tuple[Stage, float]]) -> States:
        """Run each stage, up to its share of `t_max`; and then the user's solver."""
        starts: Starts = []
        for stage, self._deadline in stages:
            starts = stage(self, starts)
        self.singular_terms, tol = [], self.settings.stopping.tol
        problem, start = self.problem, starts.pop()
        last = State(start, problem.objective(start), False) if self.path else None
        states = self.settings.solver.states(problem, start, tol, self.rng)
        del start  # which is then freed once the solver has moved on
        for state in states:
            # Under a ridge the error can rise as the objective falls; but not past the allowance.
            if last and self._error(last) <= self.allowed_error < self._error(state):
                yield from itertools.repeat(last)
            last = state if last else None
            yield state

    def _error(self, state: State) -> float:
        return self.problem.relative_error_at(state)
