"""Known components, held while the rest is learnt."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skggbpl import DiagonalMetric, MatrixMetric, SparseNCP, SparseNMF
from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    counts,
    hide,
    ignore_fit_warnings,
    planted,
)

X, TRUTH = planted((40, 30, 20), 4, density=0.3)


def half_known(truth):
    rng = np.random.default_rng(1)
    return [None, *(np.hstack([f[:, :2], rng.random((len(f), 2))]) for f in truth[1:])]


@ignore_fit_warnings
@pytest.mark.parametrize("hidden", [0, 0.2])
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("metric", ["coordinate", "row_sum", DiagonalMetric(1.0)])
def test_fixed_columns_stay_and_count_towards_the_budget(metric, scope, hidden):
    start = half_known(TRUTH)
    model = SparseNCP(
        4, sparsity=0.5, sparsity_scope=scope, metric=metric, alpha=0.1, init="custom", max_iter=20
    )
    model.fit(hide(X, hidden), factors=start, fixed_components=[0, 1])
    for found, given in zip(model.factors_[1:], start[1:], strict=True):
        assert_array_equal(found[:, :2], given[:, :2])
        assert not np.array_equal(found[:, 2:], given[:, 2:])
    assert_feasible(model.factors_, 0.5, scope)
    assert_monotone(model)


def test_the_unknown_components_are_learnt():
    X, truth = planted((80, 60), 4)
    H = half_known(truth)[1].T
    model = SparseNMF(4, sparsity=0.6, init="custom", random_state=0)
    model.fit(X, H=H, fixed_components=[0, 1])
    assert_array_equal(model.components_[:2], H[:2])
    assert model.relative_error_ < 1e-3


def test_a_fixed_mode_stays_while_the_others_are_learnt():
    model = SparseNCP(4, sparsity=0.6, init="custom", random_state=0)
    model.fit(X, factors=[None, TRUTH[1], None], fixed_modes=[1])
    assert_array_equal(model.factors_[1], TRUTH[1])
    assert model.relative_error_ < 1e-3


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({}, {"fixed_modes": [0]}, "cannot hold mode 0"),
        ({}, {"fixed_modes": [3]}, "fixed_modes must hold integers from 0 to 2"),
        ({}, {"fixed_components": [True]}, "fixed_components must hold integers"),
        ({}, {"fixed_modes": [1], "factors": [None] * 3}, "must include it"),
        ({}, {"factors": TRUTH[:2]}, "list of 3 arrays"),
        ({"init": "auto"}, {"fixed_modes": [1], "factors": None}, "need a start"),
        ({"sparsity": 0.05}, {"fixed_components": [0, 1]}, "budget allows 6. Raise sparsity"),
        ({"metric": MatrixMetric(np.eye(4))}, {"fixed_components": [1]}, "no exact step"),
    ],
)
def test_bad_requests(params, arguments, message):
    model = SparseNCP(4, **{"sparsity": None, "init": "custom", **params})
    with pytest.raises(ValueError, match=message):
        model.fit(X, **{"factors": TRUTH, **arguments})


@ignore_fit_warnings
@pytest.mark.parametrize("loss", [1, 2])
@pytest.mark.parametrize("n_samples", [1, 3, 40])
def test_reviving_leaves_a_fixed_component_that_no_sample_uses(loss, n_samples):
    X = np.pad(counts((40, 20)), [(0, 0), (0, 4)])[:n_samples]
    H = np.random.default_rng(0).random((4, 24))
    H[0], H[1] = np.arange(24) >= 20, 0
    model = SparseNMF(4, sparsity=None, beta_loss=loss, alpha=0.5, solver="ggbpl", random_state=0)
    assert_array_equal(model.fit(X, H=H, fixed_components=[0]).components_[0], H[0])
