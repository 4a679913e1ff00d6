"""One whole fit: starts, solver runs and the closing encoding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Given, Settings
from skggbpl._factorisation.starts import initial
from skggbpl._factorisation.starts.revival import Revival, balance
from skggbpl._factorisation.steps.coordinate import MAX_BETA, CoordinateStepper
from skggbpl._factorisation.steps.majorising import DIAGONALS, MajorisingStepper
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._solver.clock import Clock
from skggbpl._solver.driver import Run, drive
from skggbpl._solver.iteration import State, States, Stepper, iterate
from skggbpl._solver.metrics import Metric
from skggbpl._solver.proximal import ProximalStepper
from skggbpl._typing import Array, Rows

# Searching for codes gained about this much of the objective, and doubled the time to encode.
_CLOSE_ENOUGH = 1e-3

METRICS = (*DIAGONALS, "coordinate")

# Passes a run's states on, and may end them early.
Watcher: TypeAlias = Callable[[CPProblem, States], States]


@dataclass(frozen=True)
class Model:
    """Factors whose sample mode comes from the encoder, and how well they fit."""

    factors: list[Rows]
    encoding: encoder.Encoding
    loss: float
    relative_error: float
    objective: float
    shares: Array


def factorise(
    loss: Loss,
    settings: Settings,
    given: Given | None,
    rng: np.random.Generator,
    clock: Clock,
    watch: Watcher,
) -> tuple[Model, Run]:
    """The start whose encoded model has the lowest objective."""
    best = None
    nothing_to_draw = given and all(f is not None for f in given.factors[1:])
    for attempt in range(1 if nothing_to_draw else settings.n_init):
        problem = CPProblem(loss, settings.budgets, settings.alphas, given.held if given else {})
        states = watch(problem, states_from(problem, settings, given, rng, clock, attempt > 0))
        measures = {"relative_error": problem.relative_error_at}
        run = drive(states, settings.stopping, clock, measures, problem.resolution)
        with clock.paused():
            if "coordinate" in settings.metrics:
                run = run._replace(
                    state=run.state._replace(blocks=balance(problem, run.state.blocks, 1))
                )
            model = close(problem, run.state)
        if best is None or model.objective < best[0].objective:
            best = model, run
        if run.stop_reason == "callback" or settings.stopping.time_spent(clock()) >= 1:
            break
    assert best is not None
    return best


def close(problem: CPProblem, state: State) -> Model:
    """Replace the solver's sample factor by the one that `transform` will give."""
    loss, features = problem.loss, problem.features(state.blocks)
    rival = encoder.Rival(state.blocks[0], _CLOSE_ENOUGH * state.objective)
    codes, encoding = encoder.calibrate(
        loss, features, problem.alphas[0], problem.budgets[0], rival
    )
    factors = [codes, *features]
    value = loss.exact_value(factors)
    overlaps = problem.data.gram(factors).sum(axis=1)
    return Model(
        factors=factors,
        encoding=encoding,
        loss=value,
        relative_error=problem.relative_error(value),
        objective=value + problem.ridge(factors),
        shares=overlaps / (overlaps.sum() or 1),
    )


def states_from(
    problem: CPProblem,
    settings: Settings,
    given: Given | None,
    rng: np.random.Generator,
    clock: Clock,
    is_restart: bool = False,
) -> States:
    """Make a start, and iterate from it."""
    schedule = Schedule(settings.stopping.tol)
    steppers = {mode: _stepper(settings, mode, schedule) for mode in problem.free_modes}
    max_beta, propose = 1.0, None
    if "coordinate" in settings.metrics:
        max_beta, propose = MAX_BETA, Revival(problem, schedule, settings.gamma, rng)
    # Under no name here, the start is freed once the solver has left it.
    states = iterate(
        problem,
        steppers,
        initial.complete(problem, given, rng)
        if given
        else initial.draw(problem, settings, rng, clock, is_restart),
        settings.inertial * max_beta,
        propose,
    )
    yield from schedule.following(states)


def _stepper(settings: Settings, mode: int, schedule: Schedule) -> Stepper:
    metric, gamma = settings.metrics[mode], settings.gamma
    if isinstance(metric, Metric):
        return ProximalStepper(metric, gamma)
    if metric in DIAGONALS:
        return MajorisingStepper(DIAGONALS[metric], gamma)
    return CoordinateStepper(gamma, settings.rank, schedule)
