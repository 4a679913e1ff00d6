"""`descend`, by which every stage of a fit iterates; and the start that the stages hand on."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.steps.linearised import LinearisedSolver
from skggbpl._parallel.clock import Deadline
from skggbpl._progress import report
from skggbpl._solver.driver import Run, Stopping, drive
from skggbpl._solver.iteration import States
from skggbpl._typing import Factor, Factors

# The estimators' `tol`; and that of a fit which only has to show the noise, or to be compared.
DEFAULT_TOL, ROUGH = 1e-4, 1e-3
# How often a stage refines an estimate by a fit that rests on the last one.
ROUNDS = 3


class Start(NamedTuple):
    """Blocks within the limits of a problem. A stage takes one, and returns a new one."""

    problem: CPProblem
    blocks: list[Factor]
    rival: Factors | None = None  # other blocks, if the choice is left to "auto"
    is_settled: bool = False  # whether the plateaus are crossed, and only small gains are left
    has_many_samples: bool = False  # so that it came from a subsample


Solver: TypeAlias = CoordinateSolver | LinearisedSolver
_DEFAULT = CoordinateSolver()


def _counted(problem: CPProblem, states: States) -> States:
    for count, state in enumerate(states, 1):
        report_start(problem, f"iteration {count}")
        yield state


def unwatched(problem: CPProblem, states: States) -> States:
    """For a descent that is no start, and so must not be reported as one."""
    return states


def descend(
    problem: CPProblem,
    start: Factors,
    until: Stopping,
    rng: np.random.Generator | None = None,
    solver: Solver = _DEFAULT,
    watch: Callable[[CPProblem, States], States] = _counted,
) -> Run:
    """Iterate from `start`. Given `rng`, the default solver also replaces wasted components."""
    states = watch(problem, solver.states(problem, start, until.tol, rng))
    del start  # which is then freed once the solver has moved on
    until = replace(until, floor=max(until.floor, problem.floor))
    return drive(states, until, {"relative_error": problem.relative_error_at})


def descend_to_the_end(
    start: Start,
    until: Stopping,
    rng: np.random.Generator,
    solver: Solver = _DEFAULT,
    watch: Callable[[CPProblem, States], States] = _counted,
) -> Run:
    """The last descent, in which the coordinate solver hurries if the start is settled.

    It uses the start up, since to keep it would take a further copy of the factors.
    """
    problem = start.problem
    if start.is_settled and isinstance(solver, CoordinateSolver):
        # On many samples a second exchange costs more than it gains, unless supports settle slowly.
        needs_more = any(limit.is_by_component or limit.is_penalised for limit in problem.limits)
        needs_more |= problem.data.is_mostly_missing or until.tol < DEFAULT_TOL
        solver = replace(solver, exchanges_once=start.has_many_samples and not needs_more)
        until = until.hastened()
    return descend(problem, taken(start.blocks), until, rng, solver, watch)


def taken(blocks: list[Factor]) -> list[Factor]:
    """The blocks, taken out of their list, so that they are freed once the taker has moved on."""
    return [blocks.pop(0) for _ in range(len(blocks))]


def roughly_fitted(start: Start, rng: np.random.Generator, deadline: Deadline) -> Start:
    if deadline.is_past:
        return start
    run = descend(start.problem, start.blocks, Stopping(deadline, ROUGH), rng)
    return start._replace(blocks=[*run.state.blocks])


def report_start(problem: CPProblem, step: str, at_once: bool = False) -> None:
    report(f"starting on {problem.data.shape[0]:,} samples: {step}", at_once)
