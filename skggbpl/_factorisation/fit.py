"""One whole fit: searches, solver runs and the closing encoding."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.rank.verdict import Verdict, infer_rank
from skggbpl._factorisation.search import deletion, initial, pricing, subsample, warmup
from skggbpl._factorisation.search.anchors import anchored
from skggbpl._factorisation.search.base import Search
from skggbpl._factorisation.search.plan import stages
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.stability import stability
from skggbpl._factorisation.stream.state import Summary, summarise
from skggbpl._parallel.clock import Clock
from skggbpl._parallel.shards import apply, local
from skggbpl._solver.driver import Run, drive
from skggbpl._solver.iteration import State, States
from skggbpl._typing import Array, Factor

# Passes a run's states on, and may end them early. The function turns a state into a model.
Watcher: TypeAlias = Callable[[Search, States, Callable[[State], "Model"]], States]


@dataclass(frozen=True)
class Model:
    """Factors whose sample mode comes from the encoder, and how well they fit."""

    factors: list[Factor]
    encoding: encoder.Encoding
    constraints: Sequence[Constraint]
    max_nonzeros: tuple[int, ...]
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
    problem: CPProblem
    settings: Settings  # at the rank that was chosen
    verdict: Verdict | None  # on that rank
    path: dict[str, Array] | None
    stability: Array | None
    is_cut_short: bool  # by `t_max` or a callback

    @property
    def loss(self) -> Loss:
        return self.problem.loss


def factorise(
    loss: Loss,
    settings: Settings,
    given: Sequence[Array | None] | None,
    rng: np.random.Generator,
    clock: Clock,
    watch: Watcher,
) -> Fit:
    """From the start whose encoded model has the lowest objective. None in `given` is drawn."""
    loss_at = functools.cache(functools.partial(_rough_loss, loss, settings, rng, clock))
    verdict = infer_rank(loss, rng, loss_at) if settings.infers_rank else None
    if verdict:
        rank = deletion.first_rank(verdict.at_the_edge) if settings.deletes else verdict.rank
        settings = replace(settings.at_rank(rank), stopping=settings.stopping)
    settings = subsample.where_it_pays(settings, loss.data) if given is None else settings
    search = Search(settings.problem(loss), settings, rng, clock)
    finish = functools.partial(_close, search, sort=given is None)
    nothing_to_draw = given and all(factor is not None for factor in given[1:])
    best: tuple[Model, Run, CPProblem] | None = None
    found: list[list[Array]] = []
    for attempt in range(1 if nothing_to_draw else settings.n_init):
        search.problem = pricing.unpriced(search.problem)
        plan = stages(search.settings, given, attempt > 0)
        states = watch(search, search.states(plan), finish)
        measures = {"relative_error": search.error}
        run = drive(states, search, clock, measures, search.problem.floor)
        with clock.paused():
            run = run.holding(settings.solver.tidied(search.problem, run.state.blocks))
            if settings.is_anchored:
                run = run._replace(state=anchored(search, run.state.blocks))
            model = finish(run.state)
            run = run.holding(run.state.blocks[:1])  # the model has the features
        is_best = best is None or (
            model.objective < best[0].objective
            and model.relative_error <= max(search.allowed_error, best[0].relative_error)
        )
        found.insert(0 if is_best else len(found), model.features)
        best = (model, run, search.problem.under(model.constraints)) if is_best else best
        if is_over := run.stop_reason == "callback" or settings.stopping.time_spent(clock()) >= 1:
            break
    assert best is not None
    if verdict and search.scores:
        verdict = verdict._replace(rank=search.problem.rank, scores=search.scores)
    recurrence = stability(found[0], found[1:]) if settings.n_init > 1 else None
    return Fit(*best, search.settings, verdict, search.path, recurrence, is_over)


def _rough_loss(
    loss: Loss, settings: Settings, rng: np.random.Generator, clock: Clock, rank: int
) -> float:
    """Of the better of two fits with no budget."""
    free = [constraint.lifted() for constraint in settings.at_rank(rank).constraints]
    search = Search(settings.problem(loss).under(free), settings, rng, clock)
    starts = (warmup.fit_freely(search, initial.at_random(search, []))[0] for _ in range(2))
    return min(loss.value(search.converged(search.problem, start, 1e-3)) for start in starts)


def _close(search: Search, state: State, sort: bool) -> Model:
    """Replace the solver's sample factor by the one that `transform` will give."""
    problem, loss = search.problem, search.problem.loss
    features = [local(factor) for factor in problem.factors(state.blocks)[1:]]
    leeway = (search.allowed_error**2 - problem.relative_error_at(state) ** 2) * (
        loss.null_value or 1
    )
    codes, encoding = encoder.calibrate(problem, features, state, leeway, search.settings)
    factors = [codes, *features]
    value, parts = loss.value(factors, exactly=True), loss.contributions(factors)
    blocks = problem.blocks(factors)
    order, first = np.arange(problem.rank), problem.background
    if sort:
        order[first:] = first + np.argsort(-parts[first:], kind="stable")
    return Model(
        factors=[apply(encoder.reordered, factor, order) for factor in factors],
        encoding=encoder.in_order(encoding, order),
        constraints=[constraint.in_order(order) for constraint in problem.constraints],
        max_nonzeros=tuple(c.reported(b) for c, b in zip(problem.constraints, blocks, strict=True)),
        loss=value,
        relative_error=problem.relative_error(value),
        objective=value + problem.penalty(blocks),
        shares=parts[order] / (parts.sum() or 1),
        summary=summarise(problem, codes, order),
    )
