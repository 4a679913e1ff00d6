"""A first component that stands outside the budgets."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from skggbpl import DiagonalMetric, SparseNMF
from tests.helpers import (
    SCOPES,
    assert_feasible,
    counts,
    estimator_for,
    features_of,
    ignore_fit_warnings,
    planted,
)


@ignore_fit_warnings
@pytest.mark.parametrize("shape", [(120, 60), (50, 24, 20)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_it_takes_up_a_shared_baseline(shape, seed):
    signal, truth = planted(shape, 4, density=0.3, seed=seed)  # a quarter of the samples have none
    noise = 0.01 * np.random.default_rng(1).standard_normal(shape)
    X = np.abs(signal + planted(shape, 1, density=1, seed=5 + seed)[0] + noise)
    limits = [np.count_nonzero(factor) for factor in truth]
    model = estimator_for(X, 5, max_nonzeros=limits, background=True, n_init=5).fit(X)
    assert model.relative_error_ < 0.012
    assert np.mean(features_of(model)[0][:, 0] > 0) > 0.9
    assert model.max_nonzeros_ == tuple(limits)
    assert model.set_params(background=False).fit(X).relative_error_ > 0.1


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("metric", ["coordinate", "row_sum", DiagonalMetric(1.0)])
def test_the_budgets_cover_the_other_components(X, scope, metric):
    model = estimator_for(X, 5, sparsity=0.5, sparsity_scope=scope, metric=metric, background=True)
    factors = [model.set_params(max_iter=2000).fit_transform(X + 1), *features_of(model)]
    assert_feasible([factor[:, 1:] for factor in factors], 0.5, scope)
    assert np.mean(factors[0][:, 0] > 0) > 0.9
    assert np.all(np.diff(model.component_shares_[1:]) <= 0)
    assert_allclose(model.transform(X + 1), factors[0])


def test_a_code_is_the_best_with_one_more_component():
    rng = np.random.default_rng(0)
    H, X = rng.random((6, 15)) ** 3, rng.random((40, 15))
    model = SparseNMF(6, max_nonzeros=2, sparsity_scope="item", background=True)
    codes = model.fit_transform(X, H=H, fixed_components="all")
    supports = [[0, *s] for s in itertools.combinations(range(1, 6), 2)]
    best = [min(nnls(H[s].T, x)[1] for s in supports) for x in X]
    assert_allclose(np.linalg.norm(X - codes @ H, axis=1), best, rtol=0.01)


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"beta_loss": 2}, False),
        ({}, True),
        ({"sparsity": (None, "auto")}, True),
        ({"sparsity": (0.6, None)}, False),
        ({"sparsity": 1.0}, False),
    ],
)
def test_auto_is_for_counts_with_a_budget_on_the_features(params, expected):
    X = counts((40, 24))
    assert estimator_for(X, **{"beta_loss": 1, **params}).fit(X).background_ is expected


def test_a_known_dictionary_gets_none_and_a_lone_background_has_no_budget():
    X = counts((40, 24))
    model = estimator_for(X, beta_loss=1).fit(X, H=X[:4] + 1, fixed_components="all")
    assert not model.background_
    assert estimator_for(X, 1, background=True).fit(X).max_nonzeros_ == (40, 24)
