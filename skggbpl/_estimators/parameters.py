"""Checks an estimator's parameters against the shape of X."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from skggbpl._checks import check_flag, check_number, check_option, one_each
from skggbpl._factorisation.budgets.budget import SCOPES, Budget
from skggbpl._factorisation.fit import METRICS
from skggbpl._factorisation.losses import LOSSES
from skggbpl._factorisation.losses.base import Held, Loss
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps import coordinate
from skggbpl._parallel import machine
from skggbpl._solver.driver import SOLVERS, WINDOW, Stopping
from skggbpl._solver.metrics import MatrixMetric, Metric, ScalarMetric

_INITS = ("auto", "uniform", "random", "nndsvd", "nndsvda", "nndsvdar", "custom")

# How many arrays of a factor's size, and of a Gram matrix's, a fit holds at its peak.
_FACTOR_COPIES, _GRAM_COPIES = 8, 10


def check_parameters(
    estimator: Any,
    shape: tuple[int, ...],
    in_memory: bool,
    rank_of_start: int | None = None,
    held: Mapping[int, Held] | None = None,
) -> Settings:
    def per_factor(name: str) -> list[Any]:
        return one_each(name, getattr(estimator, name), len(shape), "factors")

    rank = _rank(estimator.n_components, math.prod(shape[1:]), rank_of_start)
    check_number("sparsity_tol", estimator.sparsity_tol, at_least=0)
    check_number("n_init", estimator.n_init, at_least=1, integer=True)
    check_number("gamma", estimator.gamma, above=1)
    solver = _solver(estimator.solver)
    init = "auto" if estimator.init is None else estimator.init
    check_option("init", init, _INITS, ", or None")
    check_flag("allow_negative", estimator.allow_negative)
    zeros_are_missing(estimator.missing_values)
    check_flag("warm_start", estimator.warm_start)
    if not isinstance(estimator.verbose, bool):
        check_number("verbose", estimator.verbose, at_least=0, integer=True)
    for alpha in per_factor("alpha"):
        check_number("alpha", alpha, at_least=0)

    _check_memory(rank, sum(shape if in_memory else shape[1:]))
    limits = list(
        zip(*map(per_factor, ["sparsity", "max_nonzeros", "sparsity_scope"]), strict=True)
    )
    held, loss = held or {}, _loss(estimator.beta_loss)
    budgets = [_budget((n, rank), 0, *limit) for n, limit in zip(shape, limits, strict=True)]
    # A factor that is wholly fixed has no budget.
    learnt = [m for m in range(len(shape)) if m not in held or not held[m].columns.all()]
    automatic = [m for m in learnt if _is_auto(limits[m][0]) and limits[m][1] is None]
    limited = [m in automatic or (m in learnt and not b.is_void) for m, b in enumerate(budgets)]
    if _has_background(estimator.background, not loss.is_quadratic and any(limited[1:])):
        if rank > 1:
            budgets = [_budget(b.shape, 1, *each) for b, each in zip(budgets, limits, strict=True)]
        else:  # the background is all there is
            learnt = automatic = []
    budgets = [b if m in learnt else b.lifted() for m, b in enumerate(budgets)]
    metrics = _metrics(per_factor("metric"), solver, limited, in_memory)
    if not loss.is_quadratic and "coordinate" not in metrics:
        raise ValueError(
            "The Kullback-Leibler loss has no bound on its curvature, which solver='palm' and "
            "every metric but 'coordinate' need. Leave solver and metric at their defaults; "
            "solver='ggbpl' turns inertia off."
        )
    for mode, fixed in held.items():
        _check_held(mode, fixed, budgets[mode], metrics[mode])
    # The paper's projection knows no such rule, and a background needs none.
    budgets[0] = replace(budgets[0], covers="coordinate" in metrics and not budgets[0].exempt)
    window = coordinate.WINDOW if "coordinate" in metrics else WINDOW
    return Settings(
        loss=loss,
        budgets=budgets,
        alphas=[float(alpha) for alpha in per_factor("alpha")],
        metrics=metrics,
        inertial=solver == "iggbpl",
        gamma=float(estimator.gamma),
        init=init,
        n_init=estimator.n_init,
        stopping=Stopping(estimator.max_iter, estimator.tol, estimator.t_max, window),
        automatic=automatic,
        sparsity_tol=float(estimator.sparsity_tol),
    )


def zeros_are_missing(missing_values: Any) -> bool:
    is_number = isinstance(missing_values, Real) and not isinstance(missing_values, bool)
    if not (is_number and (missing_values == 0 or math.isnan(missing_values))):
        raise ValueError(
            f"missing_values must be numpy.nan or 0; got {missing_values!r}. Replace any other "
            "marker in X with NaN."
        )
    return bool(missing_values == 0)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _solver(solver: Any) -> str:
    if isinstance(solver, str) and solver in ("cd", "mu"):
        return "iggbpl"
    check_option("solver", solver, SOLVERS, ", or scikit-learn's 'cd' or 'mu' for the default")
    return solver


def _loss(beta_loss: Any) -> type[Loss]:
    if isinstance(beta_loss, Real) and not isinstance(beta_loss, bool):
        beta_loss = {2.0: "frobenius", 1.0: "kullback-leibler"}.get(float(beta_loss), beta_loss)
    check_option("beta_loss", beta_loss, LOSSES, ", or 2 or 1, which mean the same")
    return LOSSES[beta_loss]


def _has_background(background: Any, is_needed: bool) -> bool:
    if not (_is_auto(background) or isinstance(background, bool | np.bool_)):
        raise ValueError(f"background must be True, False or 'auto'; got {background!r}.")
    return is_needed if _is_auto(background) else bool(background)


def _rank(n_components: Any, n_features: int, rank_of_start: int | None) -> int:
    if n_components is None or _is_auto(n_components):
        return (rank_of_start if n_components else None) or n_features
    check_number(
        "n_components",
        n_components,
        at_least=1,
        integer=True,
        hint=" It may also be 'auto' or None.",
    )
    return int(n_components)


def _budget(shape: tuple[int, int], exempt: int, sparsity: Any, count: Any, scope: Any) -> Budget:
    check_option("sparsity_scope", scope, SCOPES)
    if _is_auto(sparsity):
        sparsity = None
    if sparsity is not None:
        hint = " It is the fraction of entries that may be nonzero, or 'auto'."
        if isinstance(sparsity, Real) and float(sparsity) > 1:
            hint += " To give a count, use max_nonzeros."
        check_number("sparsity", sparsity, above=0, at_most=1, hint=hint)
    budget = Budget(scope, 0, shape, exempt=exempt)
    size = budget.group_size
    if count is not None:
        hint = " To give a fraction, use sparsity."
        check_number("max_nonzeros", count, at_least=1, integer=True, hint=hint)
    else:
        # Through its shortest decimal, a float32 0.29 is 0.29 too. The last factor
        # makes up for rounding in the product: 0.29 * 100 is 28.999999999999996.
        fraction = float(str(sparsity) if isinstance(sparsity, np.floating) else sparsity or 1)
        count = max(math.floor(fraction * size * (1 + 1e-15)), 1)
    return replace(budget, limit=min(int(count), size))


def _metrics(
    metrics: list[Any], solver: str, limited: list[bool], in_memory: bool
) -> list[str | Metric]:
    best = "euclidean" if solver == "palm" else "coordinate"
    for metric in metrics:
        if not isinstance(metric, Metric):
            check_option("metric", metric, ["auto", *METRICS], ", or a metric object")
    metrics = [best if metric == "auto" else metric for metric in metrics]
    if "coordinate" in metrics and any(metric != "coordinate" for metric in metrics):
        raise ValueError("metric='coordinate' must be used for all factors, or for none.")
    for metric, has_budget in zip(metrics, limited, strict=True):
        if solver == "palm" and metric != best and not isinstance(metric, ScalarMetric):
            raise ValueError(
                f"solver='palm' is Euclidean, and cannot take metric={metric!r}. Use "
                "solver='ggbpl' or 'iggbpl', or leave metric='auto'."
            )
        if isinstance(metric, MatrixMetric) and has_budget:
            raise ValueError(
                "A MatrixMetric has no exact step under a budget. Set sparsity=None "
                "for that factor, or use a DiagonalMetric as its metric."
            )
        if isinstance(metric, Metric) and not in_memory:
            raise ValueError(
                "A metric object needs the sample factor in memory. With a Dask array, "
                "give the metric by name."
            )
    return metrics


def _check_held(mode: int, held: Held, budget: Budget, metric: str | Metric) -> None:
    if not budget.holds(held.values):
        raise ValueError(
            f"The fixed columns of factor {mode} have {budget.usage(held.values)} nonzeros where "
            f"the budget allows {budget.limit}. Raise sparsity or max_nonzeros for that factor; a "
            "sparsity of None lifts its limit."
        )
    if isinstance(metric, MatrixMetric) and not held.columns.all():
        raise ValueError(
            "A MatrixMetric couples the components, so it has no exact step with "
            "fixed_components. Use a DiagonalMetric."
        )


def _check_memory(rank: int, n_rows: int) -> None:
    needed = 8 * rank * (_FACTOR_COPIES * n_rows + _GRAM_COPIES * rank)
    if needed > 1e8 and needed > (available := machine.memory()):
        raise ValueError(
            f"n_components={rank} would need about {needed / 1e9:,.1f} GB for the "
            f"factors, their working copies and Gram matrices, but there is only "
            f"{available / 1e9:,.1f} GB of memory. Lower n_components."
        )
