"""Checks a batch for `partial_fit`; sets up its problem; and names what was learnt."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skggbpl._checks import warn
from skggbpl._estimators.diagnosis import DegenerateFitWarning
from skggbpl._estimators.parameters import check_parameters
from skggbpl._factorisation.constraints.counts import Count
from skggbpl._factorisation.constraints.domain import Fixed
from skggbpl._factorisation.constraints.schwarz import Schwarz
from skggbpl._factorisation.encoder import Encoding
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.stream.batch import Learnt
from skggbpl._factorisation.stream.state import Summary
from skggbpl._input.reading import Input
from skggbpl._kernels.families import family_of
from skggbpl._typing import Array

# The first batch is fitted for at most this many iterations; later ones soon outweigh it.
_FIRST_ITERATIONS = 10
# To choose budgets, the first batch needs this many samples a component.
_ENOUGH_TO_CHOOSE = 5


def check_in_memory(batch: Input) -> None:
    if batch.is_lazy:
        raise ValueError(
            "partial_fit takes a batch in memory. Pass one chunk at a time, as "
            "X.blocks[i].compute(), or give the whole Dask array to fit."
        )


def _refuse_anchors(settings: Settings) -> None:
    if settings.is_anchored:
        raise ValueError(
            "anchored=True seeks the purest of all the samples, which partial_fit never has. Use "
            "fit, or set anchored=False."
        )


def warn_if_ignored(wanted: Mapping[int, Fixed], held: Mapping[int, Fixed]) -> None:
    """A later batch came with a start. It may only repeat what is fixed already."""
    if not (
        wanted
        and wanted.keys() == held.keys()
        and all(np.array_equal(wanted[mode].values, held[mode].values) for mode in held)
    ):
        warn(
            "Only the first partial_fit reads a start and the components to fix, so these are "
            "ignored. To use them, pass them to fit, or to the first partial_fit of a new model.",
            UserWarning,
        )


def held_fixed(
    features: Sequence[Array], summary: Summary | None, order: Array | slice = slice(None)
) -> dict[int, Fixed]:
    """`order` has each component's fitted place."""
    masks = [mask[order] for mask in summary["fixed"]] if summary else []
    pairs = enumerate(zip(masks, features, strict=False), 1)
    return {mode: Fixed(each, factor * each) for mode, (each, factor) in pairs if each.any()}


def for_first_batch(settings: Settings, batch: Input) -> Settings:
    check_in_memory(batch)
    _refuse_anchors(settings)
    if settings.auto_modes and batch.array.shape[0] < _ENOUGH_TO_CHOOSE * settings.rank:
        warn(
            "sparsity='auto' chooses the budgets on the first batch, which is too small to show "
            f"what later ones need. Begin with at least {_ENOUGH_TO_CHOOSE * settings.rank} "
            "samples, or give sparsity as a number.",
            DegenerateFitWarning,
        )
    return replace(settings, max_iter=min(settings.max_iter, _FIRST_ITERATIONS))


def for_later_batch(
    estimator: Any,
    n_batch: int,
    features: Sequence[Array],
    encoding: Encoding,
    summary: Summary | None,
) -> Settings:
    """The settings for as many samples as the fit saw, with what "auto" chose in it."""
    n_samples, fixed = summary["n_samples"] if summary else n_batch, held_fixed(features, summary)
    shape, rank = (n_samples, *map(len, features)), features[0].shape[1]
    settings = check_parameters(estimator, shape, True, rank, fixed, bool(encoding["background"]))
    _refuse_anchors(settings)
    fitted = {
        "n_components": (settings.rank, rank),
        "beta_loss": (
            family_of(settings.reader.family.beta).name,
            family_of(encoding["beta"]).name,
        ),
        "dispersion": _dispersions(estimator, encoding),
        "robust": (estimator.robust, bool(estimator._screen)),
        "background": (bool(settings.limits[0].domain.background), bool(encoding["background"])),
    }
    for name, (wanted, actual) in fitted.items():
        if wanted != actual:
            raise ValueError(
                f"partial_fit cannot change {name} from {actual!r} to {wanted!r}. Set it to "
                f"{actual!r}, or start anew with fit."
            )
    limits = list(settings.limits)
    for mode, count in enumerate(getattr(estimator, "max_nonzeros_", [])):
        if mode in settings.auto_modes and isinstance(budget := limits[mode], Count):
            limits[mode] = budget.with_count(count)
        if isinstance(free := limits[mode], Schwarz):
            limits[mode] = free.at(_fitted_penalties(estimator, mode))
    return replace(settings.with_ridges(estimator.alpha_), limits=limits, auto_modes=[])


def _fitted_penalties(estimator: Any, mode: int) -> Array:
    if not hasattr(estimator, "prices_"):
        raise ValueError(
            "sparsity='bic' sets its penalties in fit, or in the first partial_fit, and this model "
            "has none. Start anew with fit."
        )
    return estimator.prices_[mode]


def _dispersions(estimator: Any, encoding: Encoding) -> tuple[Any, Any]:
    """The one that is wanted, and the fitted one. "auto" keeps what the fit found."""
    fitted = encoding["dispersion"] if estimator._pearson_sums is None else "per-feature"
    keeps = estimator.dispersion == "auto" and fitted != "per-feature"
    return fitted if keeps else estimator.dispersion, fitted


def attributes(estimator: Any, problem: CPProblem, learnt: Learnt) -> dict[str, Any]:
    """The fitted attributes after a batch, but for the factors and their shares."""
    samples, *rest = problem.limits
    counts = [estimator.max_nonzeros_[0] if samples.is_penalised else samples.max_nonzeros]
    counts += [c.reported(c.domain.block(f)) for c, f in zip(rest, learnt.features, strict=True)]
    return {
        "max_nonzeros_": tuple(counts),
        "alpha_": tuple(problem.alphas),
        "reconstruction_err_": math.sqrt(2 * learnt.loss),
        "relative_error_": problem.relative_error(learnt.loss),
        "objective_": learnt.objective,
        "n_samples_seen_": learnt.stream["n_samples"],
        "_encoding": learnt.encoding,
        "_summary": learnt.stream["summary"],
        "_stream": learnt.stream,
    }
