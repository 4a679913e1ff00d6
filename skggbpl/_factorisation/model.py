"""What a fit returns; and the model, whose codes are those that `transform` will give."""

from dataclasses import dataclass

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.budgets import Path
from skggbpl._factorisation.noise.screen import Screen
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.rank.estimate import RankEstimate
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.stream.state import Summary, summarise
from skggbpl._parallel.shards import apply, local
from skggbpl._solver.driver import Run
from skggbpl._solver.iteration import State
from skggbpl._typing import Array, Factor


@dataclass(frozen=True)
class Model:
    """Factors whose sample mode comes from the encoder, and how well they fit."""

    factors: list[Factor]
    encoding: encoder.Encoding
    has_background: bool
    penalties: Array  # a row a mode
    max_nonzeros: tuple[int, ...]
    alphas: tuple[float, ...]
    loss: float
    relative_error: float
    objective: float
    shares: Array
    summary: Summary
    pearson_sums: Array | None  # for a dispersion "per-feature"

    @property
    def features(self) -> list[Array]:
        return [local(factor) for factor in self.factors[1:]]


@dataclass(frozen=True)
class Fit:
    """The best model, with its problem and its run; and what the stages found on the way."""

    model: Model
    problem: CPProblem
    run: Run  # whose state has only the codes
    is_cut_short: bool  # by `t_max` or a callback
    rank_estimate: RankEstimate | None = None
    path: Path | None = None
    stability: Array | None = None
    spikes: Array | None = None  # a row of indices a mode
    screen: Screen | None = None


def encoded(
    problem: CPProblem,
    end: State,
    settings: Settings,
    allowed_error: float,
    has_many_samples: bool,
    sort: bool,
) -> Model:
    """The model at the solver's `end`. If `sort`, its largest components come first."""
    loss, features = problem.loss, problem.features(end.blocks)
    leeway = (allowed_error**2 - problem.relative_error_at(end) ** 2) * (loss.null_value or 1)
    is_auto = 0 in settings.auto_modes
    codes, encoding = encoder.calibrate(problem, features, end, leeway, is_auto, has_many_samples)
    factors = [codes, *features]
    value, parts = loss.value(factors, exactly=True), loss.contributions(factors)
    blocks, order = problem.blocks(factors), np.arange(problem.rank)
    order = np.lexsort([-parts, problem.domains[0].counted]) if sort else order
    return Model(
        factors=[apply(encoder.reordered, factor, order) for factor in factors],
        encoding=encoder.in_order(encoding, order),
        has_background=settings.has_background,
        penalties=np.array([limit.penalties[order] for limit in problem.limits]),
        max_nonzeros=tuple(c.reported(b) for c, b in zip(problem.limits, blocks, strict=True)),
        alphas=tuple(problem.alphas),
        loss=value,
        relative_error=problem.relative_error(value),
        objective=value + problem.regularisation(blocks),
        shares=parts[order] / (parts.sum() or 1),
        summary=summarise(problem, codes, order),
        pearson_sums=settings.reader.pearson_sums,
    )
