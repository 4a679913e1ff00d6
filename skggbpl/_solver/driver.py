"""Runs an iteration until it should stop, and keeps its history."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from skggbpl._checks import check_number, warn
from skggbpl._solver.iteration import Blocks, State, States
from skggbpl._typing import Array

SOLVERS = ("palm", "ggbpl", "iggbpl")
# After a start that has nearly converged, `tol` counts this many times.
_HASTE = 5


class Rule(Protocol):
    def reason(self, objectives: Sequence[float], seconds: float, floor: float) -> str | None:
        """Why to stop, if it is time to."""


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float
    t_max: float | None
    window: int = 10  # inertia makes single iterations erratic, so progress is judged over so many

    def __post_init__(self) -> None:
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_number("tol", self.tol, at_least=0)
        if self.t_max is not None and self.t_max != np.inf:
            check_number("t_max", self.t_max, above=0)

    def hastened(self) -> "Stopping":
        """For a start that has crossed the plateaus, and so leaves only small gains."""
        return replace(self, tol=_HASTE * self.tol, window=2)

    def time_spent(self, seconds: float) -> float:
        """As a share of the time allowed."""
        return 0.0 if self.t_max is None else seconds / self.t_max

    def reason(self, objectives: Sequence[float], seconds: float, floor: float) -> str | None:
        if self.tol and self._has_levelled(objectives, floor):
            return "tol"
        if self.time_spent(seconds) >= 1:
            return "t_max"
        return "max_iter" if len(objectives) >= self.max_iter else None

    def _has_levelled(self, objectives: Sequence[float], floor: float) -> bool:
        """Whether progress is slow and slowing: on a plateau it is slow, but grows."""
        if len(objectives) <= self.window:
            return False
        first, middle, last = objectives[-self.window - 1 :: self.window // 2]
        slow = (first - last) / self.window <= self.tol * max(abs(last), floor)
        return slow and middle - last <= first - middle

    def warn_if_unmet(self, reason: str, category: type[Warning]) -> None:
        if reason == "max_iter" and self.tol:
            warn(
                f"The objective was still falling after max_iter={self.max_iter} "
                f"iterations, with tol={self.tol} unmet. Raise max_iter or tol.",
                category,
            )


class Run(NamedTuple):
    state: State
    stop_reason: str
    history: dict[str, Array]

    def holding(self, blocks: Blocks) -> "Run":
        return self._replace(state=self.state._replace(blocks=blocks))


def drive(
    states: States,
    stopping: Rule,
    clock: Callable[[], float],
    measures: Mapping[str, Callable[[State], float]],
    floor: float = 0.0,
) -> Run:
    """Consume `states`, which end only where a callback has ended them.

    `measures` add columns to the history. For `tol`, an objective below `floor`
    counts as `floor`, since the relative decrease says nothing near an exact fit.
    """
    columns: dict[str, list[Any]] = defaultdict(list)
    with closing(states):
        for state in states:
            row = {
                "objective": state.objective,
                **{name: measure(state) for name, measure in measures.items()},
                "time": clock(),
                "restarted": state.restarted,
            }
            for key, value in row.items():
                columns[key].append(value)
            if reason := stopping.reason(columns["objective"], row["time"], floor):
                break
    history = {key: np.array(column) for key, column in columns.items()}
    return Run(state, reason or "callback", history)
