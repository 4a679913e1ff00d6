"""One whole fit: starts, solver runs and the closing encoding."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Given, Settings
from skggbpl._factorisation.stability import stability
from skggbpl._factorisation.starts import initial
from skggbpl._factorisation.starts.path import Path
from skggbpl._factorisation.starts.revival import Revival, balance
from skggbpl._factorisation.steps.coordinate import MAX_BETA, CoordinateStepper
from skggbpl._factorisation.steps.majorising import DIAGONALS, MajorisingStepper
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._factorisation.stream.state import Summary, summarise
from skggbpl._parallel.clock import Clock
from skggbpl._parallel.shards import apply, local
from skggbpl._solver.driver import Run, drive
from skggbpl._solver.iteration import State, States, Stepper, iterate
from skggbpl._solver.metrics import Metric
from skggbpl._solver.proximal import ProximalStepper
from skggbpl._typing import Array, Factors, Rows

# Searching for codes gained about this much of the objective, and doubled the time to encode.
_CLOSE_ENOUGH = 1e-3

METRICS = (*DIAGONALS, "coordinate")

# Passes a run's states on, and may end them early. The function turns a state into a model.
Watcher: TypeAlias = Callable[[CPProblem, States, Callable[[State], "Model"]], States]


@dataclass(frozen=True)
class Model:
    """Factors whose sample mode comes from the encoder, and how well they fit."""

    factors: list[Rows]
    encoding: encoder.Encoding
    budgets: list[Budget]
    loss: float
    relative_error: float
    objective: float
    shares: Array
    summary: Summary

    @property
    def features(self) -> list[Array]:
        return [local(factor) for factor in self.factors[1:]]


@dataclass(frozen=True)
class Fit:
    """The best model, with its run. `path` is for "auto", and `stability` for several starts."""

    model: Model
    run: Run
    path: dict[str, Array] | None
    stability: Array | None


def factorise(
    loss: Loss,
    settings: Settings,
    given: Given | None,
    rng: np.random.Generator,
    clock: Clock,
    watch: Watcher,
) -> Fit:
    """From the start whose encoded model has the lowest objective."""
    held, best, path = given.held if given else {}, None, None
    others: list[list[Array]] = []
    nothing_to_draw = given and all(f is not None for f in given.factors[1:])
    for attempt in range(1 if nothing_to_draw else settings.n_init):
        problem = CPProblem(loss, settings.budgets, settings.alphas, held)
        start = functools.partial(first_iterates, problem, settings, given, rng, clock, attempt > 0)
        if settings.automatic:  # later starts get the same budgets, so that they compare
            budgets, blocks, path = Path(problem, settings, rng, clock).choose(start())
            settings = replace(settings, budgets=budgets, automatic=[])
            problem = CPProblem(loss, budgets, settings.alphas, held)
            start = functools.partial(list, [blocks])
        finish = functools.partial(close, problem, settings, sort=given is None)
        states = watch(problem, states_from(problem, settings, start, rng), finish)
        measures = {"relative_error": problem.relative_error_at}
        run = drive(states, settings.stopping, clock, measures, problem.resolution)
        with clock.paused():
            if "coordinate" in settings.metrics:
                run = _holding(run, balance(problem, run.state.blocks, 1))
            model = finish(run.state)
            run = _holding(run, run.state.blocks[:1])  # the model has the features
        if best is None or model.objective < best[0].objective:
            others += [best[0].features] if best else []
            best = model, run
        else:
            others.append(model.features)
        if run.stop_reason == "callback" or settings.stopping.time_spent(clock()) >= 1:
            break
    assert best is not None
    return Fit(*best, path, stability(best[0].features, others) if settings.n_init > 1 else None)


def _holding(run: Run, blocks: Factors) -> Run:
    return run._replace(state=run.state._replace(blocks=blocks))


def close(problem: CPProblem, settings: Settings, state: State, sort: bool) -> Model:
    """Replace the solver's sample factor by the one that `transform` will give."""
    loss, features = problem.loss, problem.features(state.blocks)
    rival = encoder.Rival(state.blocks[0], _CLOSE_ENOUGH * state.objective)
    codes, encoding = encoder.calibrate(
        loss, features, problem.alphas[0], problem.budgets[0], rival
    )
    factors = [codes, *features]
    value, ridge = loss.exact_value(factors), problem.ridge(factors)
    parts = loss.contributions(factors)
    if sort:
        first = encoding["exempt"]
        encoding["positions"][first:] = first + np.argsort(-parts[first:], kind="stable")
    order, summary = encoding["positions"], summarise(problem, codes)
    summary["gram"], summary["sums"] = summary["gram"][np.ix_(order, order)], summary["sums"][order]
    return Model(
        factors=[apply(encoder.reordered, factor, order) for factor in factors],
        encoding=encoding,
        budgets=settings.budgets,
        loss=value,
        relative_error=problem.relative_error(value),
        objective=value + ridge,
        shares=parts[order] / (parts.sum() or 1),
        summary=summary,
    )


def first_iterates(
    problem: CPProblem,
    settings: Settings,
    given: Given | None,
    rng: np.random.Generator,
    clock: Clock,
    is_restart: bool = False,
) -> list[Factors]:
    """One; or two to choose from, where the budgets are yet to be chosen."""
    if given:
        return [initial.complete(problem, given, rng)]
    return initial.draw(problem, settings, rng, clock, is_restart)


def states_from(
    problem: CPProblem,
    settings: Settings,
    start: Callable[[], list[Factors]],
    rng: np.random.Generator,
) -> States:
    """Make a start when the first state is asked for, and iterate from it."""
    schedule = Schedule(settings.stopping.tol)
    steppers = {mode: _stepper(settings, mode, schedule) for mode in problem.free_modes}
    max_beta, propose = 1.0, None
    if "coordinate" in settings.metrics:
        max_beta, propose = MAX_BETA, Revival(problem, schedule, settings.gamma, rng)
    # Under no name here, the start is freed once the solver has left it.
    states = iterate(problem, steppers, start()[0], settings.inertial * max_beta, propose)
    yield from schedule.following(states)


def _stepper(settings: Settings, mode: int, schedule: Schedule) -> Stepper:
    metric, gamma = settings.metrics[mode], settings.gamma
    if isinstance(metric, Metric):
        return ProximalStepper(metric, gamma)
    if metric in DIAGONALS:
        return MajorisingStepper(DIAGONALS[metric], gamma)
    return CoordinateStepper(gamma, settings.rank, schedule)
