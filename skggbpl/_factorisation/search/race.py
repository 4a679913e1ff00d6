"""Picks between two starts by running the solver from both, for as long as that is open."""

import math

from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._factorisation.steps.revival import spreads
from skggbpl._typing import Factors

# A runner is given up when this many more laps like its last would not catch the leader.
# On four real scenes and six made up, 20 picked no better winners.
_HORIZON = 10
_MAX_LAPS = 20
# Fine enough that a runner goes on exchanging. Two fits that each leave less than this share of
# X unexplained are equally good, and the sparser wins.
_TOL = 1e-5


class _Runner:
    """A lap is two iterations, since an exchange gains more than the refit after it."""

    def __init__(self, search: Search, blocks: Factors) -> None:
        self._states = search.solver.states(search.problem, blocks, _TOL)
        self.blocks, self.objective, self.gain = blocks, search.problem.objective(blocks), math.inf

    def lap(self) -> None:
        next(self._states)
        state = next(self._states)
        self.gain, self.objective = self.objective - state.objective, state.objective
        self.blocks = state.blocks


def race(search: Search, starts: Starts) -> Starts:
    """The leader's last iterate. Only the one behind runs."""
    if len(starts) == 1:
        return starts
    problem, (leader, behind) = search.problem, (_Runner(search, blocks) for blocks in starts)
    for lap in range(1, _MAX_LAPS + 2):
        search.report(f"two starts race, lap {lap}")
        if behind.objective < leader.objective:
            leader, behind = behind, leader
        if behind.objective < _TOL * problem.loss.null_value:
            return [[*min(leader.blocks, behind.blocks, key=lambda b: spreads(problem, b).sum())]]
        if _HORIZON * behind.gain <= behind.objective - leader.objective or search.time_spent >= 1:
            break
        behind.lap()
    return [[*min(leader, behind, key=lambda runner: runner.objective).blocks]]
