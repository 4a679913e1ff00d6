"""One whole fit: starts, solver runs and the closing encoding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Given, Settings
from skggbpl._factorisation.starts import initial, revival
from skggbpl._factorisation.steps.coordinate import MAX_BETA, CoordinateStepper
from skggbpl._factorisation.steps.majorising import MajorisingStepper, euclidean, row_sum
from skggbpl._solver.clock import Clock
from skggbpl._solver.driver import Run, drive
from skggbpl._solver.iteration import States, Stepper, iterate
from skggbpl._solver.metrics import Metric
from skggbpl._solver.proximal import ProximalStepper
from skggbpl._typing import Array, Factors, Rows

METRICS: dict[str, Callable[[float], Stepper]] = {
    "euclidean": lambda gamma: MajorisingStepper(euclidean, gamma),
    "row_sum": lambda gamma: MajorisingStepper(row_sum, gamma),
    "coordinate": CoordinateStepper,
}

# Passes a run's states on, and may end them early.
Watcher: TypeAlias = Callable[[CPProblem, States], States]


@dataclass(frozen=True)
class Model:
    """Factors whose sample mode comes from the encoder, and how well they fit."""

    factors: list[Rows]
    tariff: encoder.Tariff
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
            model = close(problem, run.state.blocks)
        if best is None or model.objective < best[0].objective:
            best = model, run
        if run.stop_reason == "callback" or settings.stopping.time_spent(clock()) >= 1:
            break
    assert best is not None
    return best


def close(problem: CPProblem, blocks: Factors) -> Model:
    """Replace the solver's sample factor by the one that `transform` will give."""
    loss, features = problem.loss, problem.features(blocks)
    codes, tariff = encoder.calibrate(loss, features, problem.alphas[0], problem.budgets[0])
    factors = [codes, *features]
    value = loss.exact_value(factors)
    overlaps = problem.data.gram(factors).sum(axis=1)
    return Model(
        factors=factors,
        tariff=tariff,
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
    if given:
        start = initial.complete(problem, given, rng)
    else:
        start = initial.draw(problem, settings, rng, clock, is_restart)
    steppers = {
        mode: _stepper(settings.metrics[mode], settings.gamma) for mode in problem.free_modes
    }
    max_beta, propose = 1.0, None
    if "coordinate" in settings.metrics:
        max_beta, propose = MAX_BETA, revival.occasionally(problem, rng)
    yield from iterate(problem, steppers, start, settings.inertial * max_beta, propose)


def _stepper(metric: str | Metric, gamma: float) -> Stepper:
    if isinstance(metric, Metric):
        return ProximalStepper(metric, gamma)
    return METRICS[metric](gamma)
