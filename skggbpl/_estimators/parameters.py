"""Checks an estimator's parameters against the shape of X."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from skggbpl._checks import check_flag, check_number, check_option, one_each, warn
from skggbpl._factorisation.constraints.counts import SCOPES, Count, FactorCount
from skggbpl._factorisation.constraints.domain import Domain, Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.constraints.schwarz import Schwarz
from skggbpl._factorisation.descent import Solver
from skggbpl._factorisation.noise.dispersion import FIRST_GUESS
from skggbpl._factorisation.problem import NEGLIGIBLE
from skggbpl._factorisation.reader import Reader
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.steps.linearised import DIAGONALS, LinearisedSolver
from skggbpl._input.targets import as_targets
from skggbpl._kernels.families import NAMED, Family, family_of
from skggbpl._parallel import machine
from skggbpl._solver.driver import SOLVERS, check_stopping
from skggbpl._solver.metrics import MatrixMetric, Metric, ScalarMetric

_INITS = ("auto", "uniform", "random", "nndsvd", "nndsvda", "nndsvdar", "custom")

# The other parameters are checked at this rank, until it has been inferred.
_UNKNOWN_RANK = 10

# How many arrays of a factor's size, and of a Gram matrix's, a fit holds at its peak.
_FACTOR_COPIES, _GRAM_COPIES = 8, 10


def check_parameters(
    estimator: Any,
    shape: tuple[int, ...],
    in_memory: bool,
    rank_of_start: int | None = None,
    fixed: Mapping[int, Fixed] | None = None,
    had_background: bool = False,
) -> Settings:
    def per_factor(name: str) -> list[Any]:
        return one_each(name, getattr(estimator, name), len(shape), "factors")

    def limits_at(rank: int) -> list[Limit]:
        return check_parameters(estimator, shape, in_memory, rank).limits

    rank = check_rank(estimator.n_components, math.prod(shape[1:]), rank_of_start)
    check_number("sparsity_tol", estimator.sparsity_tol, at_least=0)
    check_number("n_init", estimator.n_init, at_least=1, integer=True)
    check_number("gamma", estimator.gamma, above=1)
    init = "auto" if estimator.init is None else estimator.init
    check_option("init", init, _INITS, ", or None")
    check_flag("allow_negative", estimator.allow_negative)
    check_stopping(estimator.max_iter, estimator.tol, estimator.t_max)
    check_flag("robust", estimator.robust)
    check_flag("warm_start", estimator.warm_start)
    if not isinstance(estimator.verbose, bool):
        check_number("verbose", estimator.verbose, at_least=0, integer=True)
    check_flag("sparse_output", estimator.sparse_output)
    auto_ridges = [mode for mode, alpha in enumerate(per_factor("alpha")) if _is(alpha, "auto")]
    alphas = [0 if mode in auto_ridges else alpha for mode, alpha in enumerate(per_factor("alpha"))]
    for alpha in alphas:
        check_number("alpha", alpha, at_least=0, hint=" Or 'auto'.")
    _check_memory(rank, sum(shape if in_memory else shape[1:]))

    zeros = zeros_are_missing(estimator.missing_values)
    family, fixed = check_family(estimator.beta_loss, estimator.dispersion), fixed or {}
    if fixed and auto_ridges:
        raise ValueError(
            "alpha='auto' cannot take fixed components, since their scale decides what a ridge "
            "does. Set alpha to a number, such as 0."
        )
    asked = zip(*map(per_factor, ["sparsity", "max_nonzeros", "sparsity_scope"]), strict=True)
    requests = [
        _Request.checked((n, rank), fixed.get(mode), *each)
        for mode, (n, each) in enumerate(zip(shape, asked, strict=True))
    ]
    limited = [bool(each.rule) or not each.limit(0).is_free for each in requests]
    may_cover = had_background or any(each.free.domain.learnt[0] for each in requests[1:])
    is_needed = family.needs_cover and any(limited[1:]) and may_cover
    background = _has_background(estimator.background, is_needed)
    limits = [each.limit(int(background)) for each in requests]
    for mode in fixed:
        _check_fixed(mode, limits[mode])
    solver = _solver(estimator, per_factor("metric"), family, limited, limits, in_memory)
    if isinstance(limits[0], FactorCount) and isinstance(solver, CoordinateSolver):
        # The paper's projection knows no such rule, and a background needs none.
        limits[0] = replace(limits[0], keeps_best=not limits[0].domain.background)
    return Settings(
        reader=Reader(family, shape[1:], bool(estimator.allow_negative), zeros),
        dispersion=estimator.dispersion if isinstance(estimator.dispersion, str) else None,
        limits=limits,
        has_background=background,
        alphas=[*map(float, alphas)],
        auto_ridges=auto_ridges,
        target_weight=_target_weight(estimator.target_weight, family, in_memory),
        targets=None,
        solver=solver,
        init=init,
        n_init=estimator.n_init,
        max_iter=estimator.max_iter,
        tol=estimator.tol,
        auto_modes=[m for m, r in enumerate(requests) if r.rule == "auto" and rank > background],
        sparsity_tol=float(estimator.sparsity_tol),
        is_robust=bool(estimator.robust),
        shrinks_to_mean=_shrinks_to_mean(estimator.shrink_to, family),
        is_anchored=_is_anchored(estimator.anchored, shape),
        has_default_budget=(requests[0].fraction, requests[0].max_nonzeros) == (0.3, None),
        infers_rank=_is(estimator.n_components, "infer") and rank_of_start is None,
        limits_at=limits_at,
    )


class _Request(NamedTuple):
    """What the parameters ask of one factor. One that is wholly fixed has no budget."""

    fraction: float
    max_nonzeros: int | None
    rule: str | None  # by which the data chooses
    free: Count

    @classmethod
    def checked(
        cls, shape: tuple[int, int], fixed: Fixed | None, sparsity: Any, count: Any, scope: Any
    ) -> "_Request":
        check_option("sparsity_scope", scope, SCOPES)
        rule = sparsity if _is(sparsity, "auto") or _is(sparsity, "bic") else None
        sparsity = 1 if sparsity is None or rule else sparsity
        hint = " It is the fraction of entries that may be nonzero, or 'auto' or 'bic'."
        if isinstance(sparsity, Real) and float(sparsity) > 1:
            hint += " To give a count, use max_nonzeros."
        check_number("sparsity", sparsity, above=0, at_most=1, hint=hint)
        if count is not None:
            hint = " To give a fraction, use sparsity."
            check_number("max_nonzeros", count, at_least=1, integer=True, hint=hint)
        free = SCOPES[scope](Domain(shape, 0, fixed))
        if not free.domain.learnt.any():
            return cls(1.0, None, None, free)
        # Through its shortest decimal, a float32 0.29 is 0.29 too.
        fraction = float(str(sparsity) if isinstance(sparsity, np.floating) else sparsity)
        return cls(fraction, count and int(count), None if count else rule, free)

    def limit(self, background: int) -> Limit:
        is_all_background = self.free.domain.shape[1] == background
        domain = replace(self.free.domain, background=0 if is_all_background else background)
        budget = replace(self.free, domain=domain)
        if is_all_background or (self.fraction == 1 and not (self.max_nonzeros or self.rule)):
            return Limit(domain, budget.group_size)
        if self.rule == "bic":
            return Schwarz(domain, budget.group_size, scope=budget)
        if self.max_nonzeros:
            return budget.with_count(self.max_nonzeros)
        return budget.with_fraction(self.fraction, least=1)


def zeros_are_missing(missing_values: Any) -> bool:
    is_number = isinstance(missing_values, Real) and not isinstance(missing_values, bool)
    if not (is_number and (missing_values == 0 or math.isnan(missing_values))):
        raise ValueError(
            f"missing_values must be numpy.nan or 0; got {missing_values!r}. Replace any other "
            "marker in X with NaN."
        )
    return bool(missing_values == 0)


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def check_family(beta_loss: Any, dispersion: Any) -> Family:
    """The family, with a first guess if its dispersion is to be estimated."""
    if isinstance(dispersion, str):
        check_option("dispersion", dispersion, ["auto", "per-feature"], ", or a number")
    else:
        check_number("dispersion", dispersion, at_least=0, hint=" Or 'auto', or 'per-feature'.")
    family = _beta_family(beta_loss)
    if dispersion and family.beta != 1:
        raise ValueError(
            f"dispersion={dispersion!r} describes counts, and beta_loss={beta_loss!r} does not. "
            "Set beta_loss='kullback-leibler', or dispersion=0."
        )
    return family_of(
        family.beta, {"auto": FIRST_GUESS, "per-feature": 0}.get(dispersion, dispersion)
    )


def _beta_family(beta_loss: Any) -> Family:
    if isinstance(beta_loss, Real) and not isinstance(beta_loss, bool) and math.isfinite(beta_loss):
        # Just beside 0 and 1 the general formula loses its digits, and the limit is as good.
        near = (each for each in NAMED.values() if abs(each.beta - float(beta_loss)) < NEGLIGIBLE)
        return next(near, family_of(float(beta_loss)))
    check_option("beta_loss", beta_loss, NAMED, ", or a finite number")
    return NAMED[beta_loss]


def _shrinks_to_mean(shrink_to: Any, family: Family) -> bool:
    check_option("shrink_to", shrink_to, ["zero", "mean"])
    if shrink_to == "mean" and not family.is_quadratic:
        raise ValueError(
            "shrink_to='mean' needs beta_loss='frobenius'. Set that, or shrink_to='zero'."
        )
    return bool(shrink_to == "mean")


def _target_weight(weight: Any, family: Family, in_memory: bool) -> float:
    check_number("target_weight", weight, at_least=0)
    is_poisson = bool(family.zero_slope)
    if weight and not (family.is_quadratic or is_poisson):
        raise ValueError(
            "target_weight needs beta_loss='frobenius', or 'kullback-leibler' with a dispersion of "
            "0 or 'per-feature'. Set one of those, or target_weight=0."
        )
    if weight and is_poisson and not in_memory:
        raise ValueError(
            "Under Kullback-Leibler, target_weight needs X in memory. Pass X.compute(), or its "
            "chunks to partial_fit; or set target_weight=0."
        )
    return float(weight)


def with_targets(settings: Settings, y: Any, n_samples: int, is_batch: bool) -> Settings:
    """A stream goes on past a batch whose labels say nothing."""
    if not settings.target_weight:
        return settings
    if not (targets := as_targets(y, n_samples)):
        fault = (
            "y has only one class or value, or none, in the rows that hold no NaN or None. So it "
            "cannot shape the components."
        )
        if not is_batch:
            raise ValueError(f"{fault} Give samples with different labels, or set target_weight=0.")
        warn(f"In this batch, {fault} Shuffle the samples, or use larger batches.", UserWarning)
    return replace(settings, targets=targets)


def _is_anchored(anchored: Any, shape: tuple[int, ...]) -> bool:
    check_flag("anchored", anchored)
    if anchored and len(shape) > 2:
        raise ValueError(
            "anchored=True needs a matrix, since a mean of a tensor's samples is not of rank 1. "
            "Flatten the samples, or set anchored=False."
        )
    return bool(anchored)


def _has_background(background: Any, is_needed: bool) -> bool:
    if not (_is(background, "auto") or isinstance(background, bool | np.bool_)):
        raise ValueError(f"background must be True, False or 'auto'; got {background!r}.")
    return is_needed if _is(background, "auto") else bool(background)


def check_rank(n_components: Any, n_features: int, rank_of_start: int | None) -> int:
    if _is(n_components, "infer"):
        return rank_of_start or _UNKNOWN_RANK
    if n_components is None or _is(n_components, "auto"):
        return (rank_of_start if n_components else None) or n_features
    hint = " It may also be 'infer', 'auto' or None."
    check_number("n_components", n_components, at_least=1, integer=True, hint=hint)
    return int(n_components)


def _solver(
    estimator: Any,
    metrics: list[Any],
    family: Family,
    limited: list[bool],
    limits: list[Limit],
    in_memory: bool,
) -> Solver:
    name = estimator.solver
    check_option("solver", name, [*SOLVERS, "cd", "mu"], " (the last two mean the default)")
    best = "euclidean" if name == "palm" else "coordinate"
    for metric in (each for each in metrics if not isinstance(each, Metric)):
        check_option("metric", metric, ["auto", *DIAGONALS, "coordinate"], ", or a metric object")
    metrics = [best if metric == "auto" else metric for metric in metrics]
    if 0 < metrics.count("coordinate") < len(metrics):
        raise ValueError("metric='coordinate' must be used for all factors, or for none.")
    for mode, (metric, limit) in enumerate(zip(metrics, limits, strict=True)):
        if name == "palm" and metric != best and not isinstance(metric, ScalarMetric):
            raise ValueError(
                f"solver='palm' is Euclidean, and cannot take metric={metric!r}. Use "
                "solver='ggbpl' or 'iggbpl', or leave metric='auto'."
            )
        if isinstance(metric, MatrixMetric) and limited[mode]:
            raise ValueError(
                "A MatrixMetric has no exact step under a budget. Set sparsity=None "
                "for that factor, or use a DiagonalMetric as its metric."
            )
        if isinstance(metric, MatrixMetric) and limit.domain.fixed and limit.domain.learnt.any():
            raise ValueError(
                "A MatrixMetric couples the components, so it has no exact step with "
                "fixed_components. Use a DiagonalMetric."
            )
        if isinstance(metric, Metric) and not in_memory:
            raise ValueError(
                "A metric object needs the sample factor in memory. With a Dask array, "
                "give the metric by name."
            )
    gamma, inertial = float(estimator.gamma), name not in ("palm", "ggbpl")
    if metrics[0] == "coordinate":
        return CoordinateSolver(gamma, inertial)
    if not family.is_quadratic:
        raise ValueError(
            f"beta_loss={family_of(family.beta).name!r} has no bound on its curvature, which "
            "solver='palm' and every metric but 'coordinate' need. Leave solver and metric at "
            "their defaults; solver='ggbpl' turns inertia off."
        )
    return LinearisedSolver(gamma, inertial, metrics)


def _check_fixed(mode: int, limit: Limit) -> None:
    usage = limit.usage(np.zeros(limit.domain.shape)) if isinstance(limit, Count) else 0
    if usage > limit.max_nonzeros:
        raise ValueError(
            f"The fixed columns of factor {mode} have {usage} nonzeros where the budget allows "
            f"{limit.max_nonzeros}. Raise sparsity or max_nonzeros for that factor; a "
            "sparsity of None lifts its limit."
        )


def _check_memory(rank: int, n_rows: int) -> None:
    needed = 8 * rank * (_FACTOR_COPIES * n_rows + _GRAM_COPIES * rank)
    if needed > 1e8 and needed > (available := machine.memory()):
        raise ValueError(
            f"n_components={rank} would need about {needed / 1e9:,.1f} GB for the "
            f"factors, their working copies and Gram matrices, but there is only "
            f"{available / 1e9:,.1f} GB of memory. Lower n_components."
        )
