"""Which stages a start goes through, and by what share of `t_max` each must be done."""

import functools
from collections.abc import Sequence

from skggbpl._factorisation.search import (
    annealing,
    deletion,
    dispersion,
    extremes,
    initial,
    path,
    pricing,
    race,
    subsample,
    warmup,
)
from skggbpl._factorisation.search.base import Stage
from skggbpl._factorisation.settings import Settings
from skggbpl._typing import Array

# Up to these ranks, two starts race. The mean that NNDSVD begins from matters at a low rank,
# and a race takes up to 40 iterations, which cost far more where rows share no Hessian.
_RACE_RANK, _CELLWISE_RACE_RANK = 30, 10


def stages(
    settings: Settings, given: Sequence[Array | None] | None, is_restart: bool
) -> list[tuple[Stage, float]]:
    plan: list[tuple[Stage, float]]
    if given:
        plan = [(functools.partial(initial.complete, given), 0.5), (initial.cut, 0.5)]
    elif settings.init == "auto":
        plan = _automatic(settings, is_restart)
    else:
        named = {"uniform": initial.as_in_the_paper, "random": initial.at_random}
        plan = [(named.get(settings.init, initial.from_the_svd), 0.5), (initial.cut, 0.5)]
    # Later starts get the same rank, dispersion and budgets, and so compare.
    noise: list[tuple[Stage, float]] = []
    if settings.dispersion == "auto" and not is_restart:
        noise.append((dispersion.estimate, 0.5))
    choose_budgets = settings.automatic and not is_restart
    if settings.has_prices or not choose_budgets:
        plan.append((race.race, 0.5))
    if settings.from_subsample:
        plan = [(functools.partial(subsample.start, plan), 0.5)]
    plan += noise
    if settings.has_prices:
        plan.append((pricing.set_prices, 0.6))
    if settings.deletes and not is_restart:  # a free fit afterwards reopens zeros that were hasty
        plan += [(deletion.delete_components, 0.7), (pricing.set_prices, 0.75)]
    return [*plan, (path.converge, 0.5), (path.choose_budgets, 0.75)] if choose_budgets else plan


def _automatic(settings: Settings, is_restart: bool) -> list[tuple[Stage, float]]:
    # The SVD shares a matrix's components out by strength, as chance does not. For a
    # tensor it is too rough to help, and a restart needs something new. Under the
    # Kullback-Leibler loss it ended higher than chance, on text and on gene counts.
    is_first_matrix = len(settings.constraints) == 2 and not is_restart
    is_quadratic = settings.family.is_quadratic
    has_background, draw = settings.constraints[0].background, initial.at_random
    if is_first_matrix and is_quadratic:
        draw = initial.from_the_svd
    elif is_first_matrix and settings.dispersion and not has_background:
        draw = initial.from_evened_counts
    plan: list[tuple[Stage, float]] = [(draw, 0.25), (warmup.fit_freely, 0.25)]
    is_low_rank = 1 < settings.rank <= (_RACE_RANK if is_quadratic else _CELLWISE_RACE_RANK)
    # Under a ridge on one factor alone, the scale has no best value, and annealing lets it drift.
    can_anneal = (
        is_quadratic and len(settings.alphas) == 2 and all(settings.alphas) == any(settings.alphas)
    )
    # At a low rank the race does better if one factor is free to hold the purest rows whole, or if
    # each component has a budget.
    is_free = [each.is_free for each in settings.constraints]
    by_component = any(each.has_many_prices for each in settings.constraints)
    if can_anneal and not all(is_free) and not (is_low_rank and (any(is_free) or by_component)):
        # If it runs it meets the budgets, and so leaves the stages below nothing to do.
        plan.append((annealing.anneal, 0.5))
    # A background gives the mean a place of its own.
    if is_first_matrix and is_low_rank and not has_background:
        plan.append((extremes.add_rival, 0.5))
    return [*plan, (warmup.close_in, 0.5), (initial.cut, 0.5)]
