"""Checks a batch for `partial_fit`; sets up its problem; and names what was learnt."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from skggbpl._checks import one_each, warn
from skggbpl._estimators.containers import is_dask
from skggbpl._estimators.diagnosis import DegenerateFitWarning
from skggbpl._estimators.parameters import check_parameters
from skggbpl._factorisation.encoder import Encoding
from skggbpl._factorisation.losses.base import Held
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.stream.batch import Learnt
from skggbpl._factorisation.stream.prices import WINDOW
from skggbpl._factorisation.stream.state import Summary
from skggbpl._typing import Array

# The first batch is fitted for at most this many iterations; later ones soon outweigh it.
_FIRST_ITERATIONS = 10
# To choose budgets, the first batch needs this many samples a component.
_ENOUGH_TO_CHOOSE = 5


def refuse_lazy(X: Any) -> None:
    if is_dask(X):
        raise ValueError(
            "partial_fit takes a batch in memory. Pass one chunk at a time, as "
            "X.blocks[i].compute(), or give the whole Dask array to fit."
        )


def for_first_batch(settings: Settings) -> Settings:
    if settings.automatic and settings.budgets[0].shape[0] < _ENOUGH_TO_CHOOSE * settings.rank:
        warn(
            "sparsity='auto' chooses the budgets on the first batch, which is too small to show "
            f"what later ones need. Begin with at least {_ENOUGH_TO_CHOOSE * settings.rank} "
            "samples, or give sparsity as a number.",
            DegenerateFitWarning,
        )
    max_iter = min(settings.stopping.max_iter, _FIRST_ITERATIONS)
    return replace(settings, stopping=replace(settings.stopping, max_iter=max_iter))


def held_columns(features: Sequence[Array], summary: Summary | None) -> dict[int, Held]:
    pairs = enumerate(zip(features, summary["fixed"], strict=True), 1) if summary else []
    return {mode: Held(fixed, factor * fixed) for mode, (factor, fixed) in pairs if fixed.any()}


def for_later_batch(
    estimator: Any,
    features: Sequence[Array],
    held: dict[int, Held],
    encoding: Encoding,
    summary: Summary | None,
) -> Settings:
    """With the budgets that the fit chose or counted. The samples' is for a full window."""
    shape, rank = (WINDOW, *map(len, features)), features[0].shape[1]
    settings = check_parameters(estimator, shape, True, rank, held)
    fitted = {
        "n_components": (settings.rank, rank),
        "beta_loss": (settings.loss.name, encoding["loss"]),
        "background": (bool(settings.budgets[0].exempt), bool(encoding["exempt"])),
    }
    for name, (wanted, actual) in fitted.items():
        if wanted != actual:
            raise ValueError(
                f"partial_fit cannot change {name} from {actual!r} to {wanted!r}. Set it to "
                f"{actual!r}, or start anew with fit."
            )
    budgets = list(settings.budgets)
    for mode in settings.automatic:
        if limits := getattr(estimator, "max_nonzeros_", None):
            budgets[mode] = replace(budgets[mode], limit=min(limits[mode], budgets[mode].limit))
    sparsity, count = (
        one_each(name, getattr(estimator, name), len(shape), "factors")[0]
        for name in ("sparsity", "max_nonzeros")
    )
    is_fraction = count is None and (sparsity is None or isinstance(sparsity, Real))
    if summary and not is_fraction and budgets[0].scope != "item":
        budgets[0] = replace(budgets[0], limit=round(summary["density"] * budgets[0].group_size))
    return replace(settings, budgets=budgets, automatic=[])


def attributes(problem: CPProblem, settings: Settings, learnt: Learnt) -> dict[str, Any]:
    """All but the factors. A budget that samples share is given for as many as the fit saw."""
    limits, summary = [budget.limit for budget in settings.budgets], learnt.stream["summary"]
    if settings.budgets[0].scope != "item":
        limits[0] = round(limits[0] * summary["n_samples"] / WINDOW)
    return {
        "max_nonzeros_": tuple(limits),
        "component_shares_": learnt.shares,
        "reconstruction_err_": math.sqrt(2 * learnt.loss),
        "relative_error_": problem.relative_error(learnt.loss),
        "objective_": learnt.objective,
        "n_samples_seen_": learnt.stream["n_samples"],
        "_encoding": learnt.encoding,
        "_summary": summary,
        "_stream": learnt.stream,
    }
