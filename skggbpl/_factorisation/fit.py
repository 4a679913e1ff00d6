"""One whole fit, from top to bottom: the noise, the rank, a start, the solver and the encoder.

Each stage returns what it found. Each before the solver may take half of the time that is left.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from skggbpl._data.weighing import Weighted
from skggbpl._factorisation import bic, ridge
from skggbpl._factorisation.anchors import anchored
from skggbpl._factorisation.budgets import with_budgets, within_allowance
from skggbpl._factorisation.descent import Start, descend_to_the_end
from skggbpl._factorisation.initialisation.choice import initialise
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.model import Fit, Model, encoded
from skggbpl._factorisation.noise import dispersion
from skggbpl._factorisation.noise.pilot import learn_screen
from skggbpl._factorisation.noise.screen import spikes_of
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.rank import deletion
from skggbpl._factorisation.rank.estimate import estimate_rank
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.stability import stability
from skggbpl._parallel.clock import Deadline
from skggbpl._progress import begin_start, shown
from skggbpl._solver.driver import Stopping
from skggbpl._solver.iteration import State, States
from skggbpl._typing import Array

# Passes the solver's states on, and may end them early. The function turns a state into a model.
Watcher: TypeAlias = Callable[[States, Callable[[State], Model]], States]
# The user's start, one factor a mode. None is drawn.
Given: TypeAlias = Sequence[Array | None] | None


@contextmanager
def factorise(
    X: Weighted,
    settings: Settings,
    given: Given,
    rng: np.random.Generator,
    deadline: Deadline,
    watch: Watcher,
) -> Iterator[Fit]:
    """Fit X under its noise. The fit's data stays open until the block ends."""
    screen = spikes = None
    if settings.is_robust:
        screen = learn_screen(X, settings, deadline.halfway())
        with settings.reader.loss(X, deadline.clock) as loss:
            spikes = spikes_of(loss.data, screen)
        X = settings.reader.without(X, spikes)
    if settings.dispersion == "per-feature":  # noisy features then weigh less
        settings = replace(settings, reader=dispersion.having_seen(settings.reader, X))
    with settings.reader.loss(X, deadline.clock) as loss:
        fit = _fit(X, loss, settings, given, rng, deadline, watch)
        yield replace(fit, spikes=spikes, screen=screen)


def _fit(
    X: Weighted,
    loss: Loss,
    settings: Settings,
    given: Given,
    rng: np.random.Generator,
    deadline: Deadline,
    watch: Watcher,
) -> Fit:
    begin_start()
    estimate = budget_path = None
    if settings.auto_ridges:
        settings = settings.with_ridges([ridge.from_spectrum(loss)] * len(settings.alphas))
    if settings.infers_rank:
        estimate = estimate_rank(X, loss, settings.reader, rng, deadline.halfway())
        rank = deletion.first_rank(estimate) if settings.deletes_components else estimate.rank
        settings = settings.at_rank(rank)

    # On the first start, the data chooses whatever else the user has left to it.
    start = initialise(settings.problem(loss), settings, given, rng, deadline.halfway())
    if settings.dispersion == "auto":
        start = dispersion.with_dispersion(start, rng, deadline.halfway())
    if settings.has_penalties:
        start = bic.with_penalties(start, settings.reader, rng, deadline.halfway())
    if estimate and settings.deletes_components:
        start, estimate = deletion.with_fewer_components(
            start, estimate, settings.limits_at, rng, deadline.halfway()
        )
    if settings.auto_modes:
        start, budget_path = with_budgets(start, settings, rng, deadline.halfway())

    # Budgets on "auto" come with a promise on the error, which the solver and the encoder keep.
    allowed_error = budget_path.allowed_error if budget_path else math.inf
    solve = functools.partial(_solve, settings, given, allowed_error, rng, deadline, watch)
    best = latest = solve(start)

    # Later starts get the same rank, dispersion and budgets, and so compare. Penalties are by
    # component, so each start finds its own.
    problem, others = bic.unpenalised(start.problem), []
    has_more_starts = not given or any(factor is None for factor in given[1:])
    for _ in range(1, settings.n_init if has_more_starts else 1):
        if latest.is_cut_short:
            break
        begin_start()
        start = initialise(problem, settings, given, rng, deadline.halfway(), is_restart=True)
        if settings.has_penalties:
            start = bic.with_penalties(start, settings.reader, rng, deadline.halfway())
        latest = solve(start)
        is_allowed = latest.model.relative_error <= max(allowed_error, best.model.relative_error)
        is_better = is_allowed and latest.model.objective < best.model.objective
        others.append((best if is_better else latest).model.features)
        best = latest if is_better else best

    recurrence = stability(best.model.features, others) if settings.n_init > 1 else None
    return replace(
        best,
        is_cut_short=latest.is_cut_short,
        rank_estimate=estimate,
        path=budget_path,
        stability=recurrence,
    )


def _solve(
    settings: Settings,
    given: Given,
    allowed_error: float,
    rng: np.random.Generator,
    deadline: Deadline,
    watch: Watcher,
    start: Start,
) -> Fit:
    """Run the user's solver from the start, and encode the samples."""
    problem, solver = start.problem, settings.solver
    first = problem.state([*start.blocks]) if allowed_error < math.inf else None

    def model_at(state: State) -> Model:
        return encoded(
            problem, state, settings, allowed_error, start.has_many_samples, sort=not given
        )

    def watched(problem: CPProblem, states: States) -> States:
        states = within_allowance(problem, first, states, allowed_error) if first else states
        return watch(shown(states, problem.describe), model_at)

    until = Stopping(deadline, settings.tol, settings.max_iter, solver.window)
    run = descend_to_the_end(start, until, rng, solver, watched)
    with deadline.clock.paused():
        end = run.state._replace(blocks=solver.tidied(problem, run.state.blocks))
        end = anchored(problem, end.blocks) if settings.is_anchored else end
        run = run._replace(state=end._replace(blocks=end.blocks[:1]))  # the model has the rest
        model = model_at(end)
    return Fit(model, problem, run, run.stop_reason == "callback" or deadline.is_past)
