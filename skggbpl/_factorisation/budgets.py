"""Chooses the budgets on "auto": the tightest at which the error stays near a free fit's.

From the free fit, an L0 penalty rises step by step. At each, every factor on "auto" gets the
budget that drops the entries of a lower saliency, and the solver adapts. The step at which the
error passes the allowance is then narrowed down by bisection.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.counts import Count
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.descent import ROUGH, Start, descend, report_start
from skggbpl._factorisation.losses.base import in_full
from skggbpl._factorisation.problem import EXACT, CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import total
from skggbpl._solver.driver import Goal, Stopping
from skggbpl._solver.iteration import State, States
from skggbpl._typing import Array, Factor, Factors

_PENALTY_STEP, _BISECTIONS = 3.0, 3
# A budget is given up when this many more pairs of iterations like its last would not do.
_HORIZON = 4
# The share of the signal that budgets may give up, over `sparsity_tol`, if the noise is as large.
_OF_SIGNAL = 0.1


class Path(NamedTuple):
    """The budgets that were tried, as `sparsity_path_` has them; and the error that is allowed."""

    tried: dict[str, Array]
    allowed_error: float


class _Point(NamedTuple):
    problem: CPProblem
    blocks: Factors
    error: float

    @classmethod
    def at(cls, problem: CPProblem, blocks: Factors) -> "_Point":
        return cls(problem, blocks, problem.relative_error_at(problem.state(blocks)))

    @property
    def record(self) -> tuple[Array, float]:
        return self.problem.densities(self.blocks), self.error


def with_budgets(
    start: Start, settings: Settings, rng: np.random.Generator, deadline: Deadline
) -> tuple[Start, Path]:
    problem, auto_modes = start.problem, settings.auto_modes
    # Fits converge to within a small part of the allowance.
    tol = min(settings.sparsity_tol / 200, ROUGH) or 1e-5
    until = Stopping(deadline.halfway(), tol, floor=EXACT * problem.loss.null_value)
    starts = filter(None, [start.blocks, start.rival])
    fits = [_Point.at(problem, descend(problem, each, until, rng).state.blocks) for each in starts]
    best, until = min(fit.error for fit in fits), replace(until, deadline=deadline)
    allowed = _allowed_error(best, settings.sparsity_tol)
    # At this penalty, even dropping every entry would use only about the allowance.
    count = sum(total(count_all, fits[0].blocks[m]) for m in auto_modes) or 1
    penalty = max(allowed**2 - best**2, 1e-12) * problem.loss.null_value / count

    # Many rotations of the factors fit about equally well. The sparsest has furthest to go; but
    # where only the codes are to be sparse, the one from the purest samples is nearest the truth.
    rivals = [fit for fit in fits if fit.error <= (allowed + best) / 2]
    good, saliencies = min(
        (
            (fit, _saliencies(fit, auto_modes))
            for fit in (rivals[-1:] if auto_modes == [0] else rivals)
        ),
        key=lambda pair: sum(_rooms(_at_penalty(_PENALTY_STEP * penalty, *pair))),
    )
    accepted = [fit.record for fit in fits if fit.error == best < good.error][:1]
    accepted.append(good.record)
    refused: dict[tuple[int, ...], tuple[Array, float]] = {}
    del fits, rivals
    low, high, bisections = 0.0, math.inf, 0
    while bisections < _BISECTIONS and not deadline.is_past and penalty > 0:
        report_start(problem, f"budget {len(accepted) + len(refused)}")
        limits = _at_penalty(penalty, good, saliencies)
        if (rooms := _rooms(limits)) == _rooms(good.problem.limits):
            low = penalty
            if rooms == _rooms(_at_penalty(np.finfo(float).max / 2**64, good, saliencies)):
                break
        elif rooms in refused:
            high = penalty
        elif (trial := _adapted(good, limits, allowed, until, rng)).error <= allowed:
            good, low, saliencies = trial, penalty, _saliencies(trial, auto_modes)
            accepted.append(trial.record)
        else:
            high, refused[rooms] = penalty, trial.record
        if low and high < math.inf:
            penalty, bisections = math.sqrt(low * high), bisections + 1
        else:
            penalty = low * _PENALTY_STEP or high / _PENALTY_STEP

    densities, errors = map(np.array, zip(*accepted, *reversed(refused.values()), strict=True))
    chosen = np.arange(len(errors)) == len(accepted) - 1
    tried = {"density": densities, "relative_error": errors, "chosen": chosen}
    return Start(good.problem, [*good.blocks]), Path(tried, allowed)


def _allowed_error(free_error: float, tol: float) -> float:
    """In noisy data, `tol` of the error could be all that the model explains.

    So only a share of that may go, which falls with the ratio of signal to noise.
    """
    noise = max(free_error**2, EXACT)
    signal = max(1 - noise, 0)
    share = _OF_SIGNAL * tol * signal / noise
    return min((1 + tol) * math.sqrt(noise), math.sqrt(noise + share * signal))


def within_allowance(problem: CPProblem, last: State, states: States, allowed: float) -> States:
    """End the run from `last` before the error passes the allowance, as under a ridge it may."""
    error = problem.relative_error_at
    for state in states:
        last = last._replace(is_last=True) if error(last) <= allowed < error(state) else state
        yield last


def _saliencies(point: _Point, modes: Sequence[int]) -> dict[int, Factor]:
    problem, blocks, options = *point[:2], in_full(0, np.zeros(point.problem.rank))
    return {mode: problem.rows(blocks, mode).appraise(blocks[mode], options) for mode in modes}


def _at_penalty(penalty: float, point: _Point, saliencies: dict[int, Factor]) -> list[Limit]:
    """The limits that this penalty gives. They have room for each sample and learnt component."""
    problem, limits = point.problem, list(point.problem.limits)
    for mode, saliency in saliencies.items():
        budget = limits[mode]
        assert isinstance(budget, Count)
        n_served = int(problem.data.tally.n_samples) if mode == 0 else 1
        n_needed = int(np.sum(budget.domain.counted & (problem.learnt | bool(mode))))
        limits[mode] = budget.at_penalty(saliency, penalty, max(n_served, n_needed))
    return limits


def _rooms(limits: Sequence[Limit]) -> tuple[int, ...]:
    return tuple(limit.room for limit in limits)


def _adapted(
    good: _Point, limits: list[Limit], allowed: float, until: Stopping, rng: np.random.Generator
) -> _Point:
    """Cut to the limits, and descend until it is clear whether the error is allowed."""
    problem, blocks = good.problem.under(limits), list(good.blocks)
    for mode in problem.free_modes:
        blocks[mode] = CoordinateSolver().move(
            problem.rows(blocks, mode), blocks[mode], limits[mode]
        )
    if problem.regularisation(blocks):  # the objective then says little of the error
        return _Point.at(problem, descend(problem, blocks, until, rng).state.blocks)
    if (point := _Point.at(problem, blocks)).error <= allowed:
        return point
    goal = Goal(allowed**2 * problem.loss.null_value, _HORIZON)
    until = Stopping(until.deadline, window=2, goal=goal)
    return _Point.at(problem, descend(problem, blocks, until).state.blocks)
