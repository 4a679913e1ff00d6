"""Picks between two starts by running the solver from both, for as long as that is open."""

from collections.abc import Callable

from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.starts.revival import spreads
from skggbpl._factorisation.steps.coordinate import descent
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._typing import Factors

# A runner is given up when this many more laps like its last would not catch the leader.
# On four real scenes and six made up, 20 picked no better winners.
_HORIZON = 10
_MAX_LAPS = 20
# Fine enough that a runner goes on exchanging.
_TOL = 1e-5
# Fits that leave less than this share of X unexplained are equally good; the sparser wins.
_EXACT = 1e-5


class _Runner:
    """A lap is two iterations, since an exchange gains more than the refit after it."""

    def __init__(self, problem: CPProblem, blocks: Factors, gamma: float) -> None:
        self._states = descent(problem, blocks, gamma, Schedule(_TOL))
        self.blocks, self.objective, self.gain = blocks, problem.objective(blocks), float("inf")

    def lap(self) -> None:
        next(self._states)
        state = next(self._states)
        self.gain, self.objective = self.objective - state.objective, state.objective
        self.blocks = state.blocks


def race(
    problem: CPProblem, first: Factors, second: Factors, gamma: float, has_time: Callable[[], bool]
) -> Factors:
    """The leader's last iterate. Only the one behind runs."""
    leader, behind = _Runner(problem, first, gamma), _Runner(problem, second, gamma)
    for _ in range(_MAX_LAPS + 1):
        if behind.objective < leader.objective:
            leader, behind = behind, leader
        if behind.objective < _EXACT * problem.loss.null_value:
            return min(leader.blocks, behind.blocks, key=lambda b: spreads(problem, b).sum())
        if _HORIZON * behind.gain <= behind.objective - leader.objective or not has_time():
            break
        behind.lap()
    return min(leader, behind, key=lambda runner: runner.objective).blocks
