"""Users' own problems and metrics."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear, nnls
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV

from skggbpl import (
    Box,
    CustomMetric,
    DiagonalMetric,
    L0Budget,
    L0Penalty,
    L1Penalty,
    MatrixMetric,
    NonNegative,
    ScalarMetric,
    SparseNMF,
    minimize_blocks,
)
from tests import paper
from tests.helpers import (
    assert_feasible,
    assert_monotone,
    estimator_for,
    ignore_fit_warnings,
    noisy,
)

rng = np.random.default_rng(0)
A, b = rng.normal(size=(40, 8)) * np.linspace(0.5, 3, 8), 3 * rng.normal(size=40)
GRAM = A.T @ A


def loss(blocks):
    return np.sum((A @ np.concatenate(blocks) - b) ** 2) / 2


def gradient(blocks, index):
    return np.split(A.T @ (A @ np.concatenate(blocks) - b), len(blocks))[index]


def solve(n_blocks=1, **options):
    defaults = {"fun": loss, "x0": np.split(np.zeros(8), n_blocks), "jac": gradient, "tol": 1e-14}
    return minimize_blocks(**defaults | {"max_iter": 5000} | options)


def l1_distance(x, y):
    return np.abs(x - y).sum()


def l1_step(term, y, direction, length):
    """Under the L1 distance, only the steepest coordinate moves."""
    j = np.abs(direction).argmax()
    y[j] -= length * direction[j]
    return y


METRICS = {
    "scalar, found": None,
    "scalar, given": ScalarMetric(np.linalg.norm(GRAM, 2)),
    "diagonal, found": DiagonalMetric(np.diag(GRAM)),
    "diagonal, given": DiagonalMetric(lambda blocks, i: np.abs(GRAM).sum(1), constant=1),
}


@pytest.mark.parametrize("solver", ["ggbpl", "iggbpl"])
@pytest.mark.parametrize("metric", METRICS)
def test_lasso(metric, solver):
    expected = Lasso(20 / len(b), fit_intercept=False, tol=1e-14).fit(A, b).coef_
    assert 0 < np.count_nonzero(expected) < 8
    result = solve(terms=L1Penalty(20), metrics=METRICS[metric], solver=solver)
    assert_allclose(result.x[0], expected, atol=1e-6)
    assert result.fun == pytest.approx(loss([expected]) + 20 * np.abs(expected).sum())
    assert (result.success, result.stop_reason) == (True, "tol")
    assert result.stationarity < 1e-4
    assert np.all(np.diff(result.history["objective"]) <= 0)


@pytest.mark.parametrize(
    "options",
    [{"n_blocks": 4, "solver": "palm"}, {"n_blocks": 2}, {"metrics": MatrixMetric(GRAM, 1)}],
)
def test_nonnegative_least_squares(options):
    result = solve(terms=NonNegative(), **options)
    assert_allclose(np.concatenate(result.x), nnls(A, b)[0], atol=1e-6)
    assert result.stationarity < 1e-4


def test_a_box():
    expected = lsq_linear(A, b, (-0.1, 0.2), method="bvls").x
    assert_allclose(solve(terms=Box(-0.1, 0.2)).x[0], expected, atol=1e-6)


def test_the_hessian_as_metric_takes_newtons_step():
    result = solve(metrics=MatrixMetric(GRAM, 1), gamma=1 + 1e-9, max_iter=1, tol=0)
    assert_allclose(result.x[0], np.linalg.lstsq(A, b)[0], atol=1e-7)


def test_a_distance_that_comes_from_no_inner_product():
    metric = CustomMetric(l1_distance, l1_step)
    assert np.count_nonzero(solve(metrics=metric, max_iter=1, tol=0).x[0]) == 1
    result = solve(metrics=metric)
    assert_allclose(result.x[0], np.linalg.lstsq(A, b)[0], atol=1e-5)
    assert result.stationarity < 1e-3


def test_an_own_inner_product_repeats_the_diagonal_metric():
    weights = np.diag(GRAM)
    own = CustomMetric(
        distance=lambda x, y: np.sqrt(weights @ (x - y) ** 2),
        step=lambda term, y, v, length: term.prox(y - length * v, weights / length),
        inverse_riesz=lambda gradient: gradient / weights,
    )
    mine, ready = (
        solve(terms=L1Penalty(20), metrics=metric, max_iter=8, tol=0)
        for metric in (own, DiagonalMetric(weights))
    )
    assert_allclose(mine.history["objective"], ready.history["objective"])


@pytest.mark.parametrize("metrics", [None, MatrixMetric(GRAM + np.eye(8))])
def test_without_terms_stationarity_is_the_gradients_norm(metrics):
    result = solve(metrics=metrics, max_iter=2, tol=0)
    assert result.stationarity == pytest.approx(np.linalg.norm(gradient(result.x, 0)))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_backtracking_finds_any_scale(scale):
    result = solve(fun=lambda x: scale * loss(x), jac=lambda x, i: scale * gradient(x, i), tol=1e-9)
    assert_allclose(result.x[0], np.linalg.lstsq(A, b)[0], atol=1e-3)
    assert result.nit < 300


@pytest.mark.parametrize(
    "term",
    [NonNegative(), Box(-0.5, 1), L1Penalty(1), L0Penalty(1), L0Budget(2), L0Budget(1, True)],
    ids=repr,
)
def test_proximal_steps_beat_every_candidate(term):
    rng = np.random.default_rng(1)
    for _ in range(10):
        point, weights = 2 * rng.normal(size=3), rng.uniform(0.2, 5, 3)

        def cost(x, point=point, weights=weights):
            return term.value(np.array(x)) + weights @ (x - point) ** 2 / 2

        options = [
            (0, -0.5, 1, p, p - 1 / w, p + 1 / w) for p, w in zip(point, weights, strict=True)
        ]
        assert cost(term.prox(point, weights)) == pytest.approx(
            min(map(cost, itertools.product(*options)))
        )


def row_sums(blocks, index):
    other = blocks[1 - index]
    return (other.T @ other).sum(axis=1) + 1


@ignore_fit_warnings
def test_the_door_and_the_estimators_run_the_same_iteration():
    X, rng = noisy((14, 11)), np.random.default_rng(1)
    W, Ht = (paper.project(rng.random((n, 4)), 1, 25) for n in X.shape)
    metric, shared = DiagonalMetric(row_sums, constant=1), {"max_iter": 30, "tol": 0}
    result = minimize_blocks(
        lambda x: (np.sum((x[0] @ x[1].T - X) ** 2) + np.sum(np.vstack(x) ** 2)) / 2,
        [W, Ht],
        jac=lambda x, i: (x[i] @ x[1 - i].T - (X.T if i else X)) @ x[1 - i] + x[i],
        terms=L0Budget(25, nonnegative=True),
        metrics=metric,
        **shared,
    )
    for name_or_object in ("row_sum", metric):
        model = SparseNMF(
            4, max_nonzeros=25, alpha=1, metric=name_or_object, init="custom", **shared
        )
        model.fit(X, W=W, H=Ht.T)
        assert_allclose(model.history_["objective"], result.history["objective"])
        assert_allclose(model.components_.T, result.x[1], atol=1e-9)


@ignore_fit_warnings
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("metric", "sparsity"),
    [(ScalarMetric(), 0.6), (DiagonalMetric([1, 2, 3, 4]), 0.6), (MatrixMetric(np.eye(4) + 1), 1)],
)
def test_metric_objects_in_estimators(X, metric, sparsity, dtype):
    model = estimator_for(X, metric=metric, sparsity=sparsity, init="nndsvd", max_iter=20)
    codes = model.fit_transform(X.astype(dtype))
    assert_feasible([codes], sparsity)
    assert_monotone(model)
    assert model.history_["objective"][-1] < 0.9 * model.history_["objective"][0]
    for twin in (clone(model), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.fit_transform(X.astype(dtype)), codes)


@ignore_fit_warnings
def test_a_grid_over_metrics():
    X, good = noisy((40, 24)), DiagonalMetric(row_sums)
    grid = {"metric": [ScalarMetric(1e9), good]}
    model = estimator_for(X, init="uniform", max_iter=20)
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(X)
    assert search.best_params_["metric"] is good


def test_stop_reasons_and_callbacks():
    def raising(result):
        raise StopIteration

    seen = []
    result = solve(callback=lambda r: seen.append(r.fun) or r.nit == 3)
    assert (result.stop_reason, result.nit, result.success) == ("callback", 3, False)
    assert seen == list(result.history["objective"])
    assert solve(callback=raising).nit == 1
    assert solve(t_max=1e-9).stop_reason == "t_max"
    with pytest.warns(ConvergenceWarning):
        assert solve(max_iter=2).stop_reason == "max_iter"


def test_the_start_is_not_modified():
    x0 = [np.zeros(8)]
    assert solve(x0=x0).x[0].any()
    assert not x0[0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": np.zeros(8)}, r"pass \[x0\]"),
        ({"x0": [np.full(8, np.nan)]}, "finite real numbers"),
        ({"x0": [-np.ones(8)], "terms": NonNegative()}, "Block 0 of x0 is infeasible"),
        ({"fun": lambda x: np.nan}, "fun returned nan"),
        ({"fun": lambda x: x[0]}, "one number"),
        ({"jac": None}, "must be functions"),
        ({"jac": lambda x, i: np.full(8, np.inf)}, "not finite for block 0"),
        ({"jac": lambda x, i: np.ones(3)}, "jac returned shape"),
        ({"jac": lambda x, i: -gradient(x, i)}, "Check that jac is the gradient"),
        ({"jac": lambda x, i: 10 * gradient(x, i)}, "Check that jac is the gradient"),
        ({"metrics": ScalarMetric(1e-3)}, "does not majorise"),
        ({"metrics": ScalarMetric(-1)}, "constant for block 0"),
        ({"metrics": "row_sum"}, "metrics must be None"),
        ({"metrics": DiagonalMetric(np.zeros(8))}, "positive and finite"),
        ({"metrics": DiagonalMetric(np.ones(3))}, "does not broadcast"),
        ({"metrics": DiagonalMetric(1.0), "solver": "palm"}, "'palm' is Euclidean"),
        ({"metrics": MatrixMetric(np.eye(3))}, r"must have shape \(8, 8\)"),
        ({"metrics": MatrixMetric(-GRAM)}, "positive definite"),
        ({"metrics": MatrixMetric(np.triu(GRAM))}, "symmetric"),
        ({"metrics": MatrixMetric(GRAM), "terms": L1Penalty(1)}, "no exact step"),
        ({"metrics": CustomMetric(l1_distance, lambda *_: 0.0)}, "proximal step of block 0"),
        ({"terms": NonNegative}, "terms must be None or objects"),
        ({"terms": [None, None]}, "one for each of the 1 blocks"),
        ({"solver": "adam"}, "solver"),
        ({"gamma": 1}, "gamma"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**options)


def test_an_estimator_refuses_a_metric_without_an_exact_step(X):
    with pytest.raises(ValueError, match="no exact step under a budget"):
        estimator_for(X, metric=MatrixMetric(np.eye(4))).fit(X)
