"""Picks between two candidates by descending from both, for as long as that is open."""

from skggbpl._factorisation.descent import ROUGH, descend
from skggbpl._factorisation.problem import EXACT, CPProblem
from skggbpl._factorisation.steps.scales import spreads
from skggbpl._parallel.clock import Deadline
from skggbpl._solver.driver import Goal, Stopping
from skggbpl._typing import Factors

# A candidate is given up when this many more pairs of iterations like its last would not catch up.
_HORIZON = 10


def best_of(problem: CPProblem, candidates: list[Factors], deadline: Deadline) -> Factors:
    """The leader converges roughly; and then the other descends, while it may catch up."""
    leader, other = sorted(map(problem.state, candidates), key=lambda state: state.objective)
    if deadline.is_past:
        return leader.blocks
    leader = descend(problem, leader.blocks, Stopping(deadline, ROUGH, window=2)).state
    exact = EXACT * problem.loss.null_value
    goal = Goal(max(leader.objective, exact), _HORIZON)
    other = descend(problem, other.blocks, Stopping(deadline, window=2, goal=goal)).state
    if max(leader.objective, other.objective) < exact:  # then the sparser wins
        return min(leader.blocks, other.blocks, key=lambda each: spreads(problem, each).sum())
    return min(leader, other, key=lambda state: state.objective).blocks
