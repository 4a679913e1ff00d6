"""Runs an iteration until it should stop, and keeps its history."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skggbpl._checks import check_number, warn
from skggbpl._parallel.clock import Deadline
from skggbpl._solver.iteration import State, States
from skggbpl._typing import Array

SOLVERS = ("palm", "ggbpl", "iggbpl")
# From a start that has nearly converged, `tol` counts this many times.
_HASTE = 5


def check_stopping(max_iter: int, tol: float, t_max: float | None) -> None:
    check_number("max_iter", max_iter, at_least=1, integer=True)
    check_number("tol", tol, at_least=0)
    if t_max is not None and t_max != np.inf:
        check_number("t_max", t_max, above=0)


class Goal(NamedTuple):
    """An objective to get below. It is given up if `horizon` windows like the last would not do."""

    objective: float
    horizon: float


@dataclass(frozen=True)
class Stopping:
    """When a run ends. Single iterations are erratic, so progress is judged over a `window`."""

    deadline: Deadline
    tol: float = 0.0
    max_iter: int = 500
    window: int = 6
    goal: Goal | None = None
    floor: float = 0.0  # near an exact fit, `tol` is a share of this instead
    haste: float = 1

    def hastened(self) -> "Stopping":
        """The rule for a start that has crossed the plateaus, and leaves only small gains."""
        return replace(self, haste=_HASTE, window=2)

    def reason(self, objectives: Sequence[float]) -> str | None:
        """Why to stop, if it is time to."""
        if self._has_levelled(objectives) or self._has_decided(objectives):
            return "tol"
        if self.deadline.is_past:
            return "t_max"
        return "max_iter" if len(objectives) >= self.max_iter else None

    def _has_levelled(self, objectives: Sequence[float]) -> bool:
        """Whether progress is slow and slowing: on a plateau it is slow, but grows."""
        if not self.tol or len(objectives) <= self.window:
            return False
        first, middle, last = objectives[-self.window - 1 :: self.window // 2]
        slow = (first - last) / self.window <= self.haste * self.tol * max(abs(last), self.floor)
        return slow and middle - last <= first - middle

    def _has_decided(self, objectives: Sequence[float]) -> bool:
        """Whether the goal is passed, or out of reach."""
        if self.goal is None:
            return False
        left, recent = objectives[-1] - self.goal.objective, objectives[-self.window - 1 :]
        reach = self.goal.horizon * (recent[0] - recent[-1])
        return left < 0 or (len(recent) > self.window and left >= reach)


def warn_if_unconverged(reason: str, max_iter: int, tol: float) -> None:
    if reason == "max_iter" and tol:
        warn(
            f"The objective was still falling after max_iter={max_iter} iterations, with "
            f"tol={tol} unmet. Raise max_iter or tol.",
            ConvergenceWarning,
        )


class Run(NamedTuple):
    state: State
    stop_reason: str
    history: dict[str, Array]


def drive(
    states: States,
    stopping: Stopping,
    measures: Mapping[str, Callable[[State], float]],
) -> Run:
    """Consume `states`, which end only where a callback has ended them.

    `measures` add columns to the history.
    """
    columns: dict[str, list[Any]] = defaultdict(list)
    with closing(states):
        for state in states:
            row = {
                "objective": state.objective,
                **{name: measure(state) for name, measure in measures.items()},
                "time": stopping.deadline.clock(),
                "restarted": state.restarted,
            }
            for key, value in row.items():
                columns[key].append(value)
            if reason := "tol" if state.is_last else stopping.reason(columns["objective"]):
                break
    history = {key: np.array(column) for key, column in columns.items()}
    return Run(state, reason or "callback", history)
