"""What `transform` promises under a budget that binds."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.datasets import load_digits

from skggbpl import SparseNMF
from tests.helpers import (
    SCOPES,
    assert_feasible,
    estimator_for,
    ignore_fit_warnings,
    noisy,
    planted,
)

pytestmark = ignore_fit_warnings

DIGITS = np.random.default_rng(0).permutation(load_digits().data)


@pytest.mark.parametrize("metric", ["coordinate", "row_sum"])
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize(
    ("shape", "rank", "sparsity"), [((64,), 12, 0.25), ((64,), 30, 0.1), ((8, 8), 20, 0.3)]
)
def test_codes_are_per_sample_and_as_good_as_the_solvers(shape, rank, sparsity, scope, metric):
    X = DIGITS[:400].reshape(-1, *shape)
    model = estimator_for(X, rank, sparsity=sparsity, sparsity_scope=scope, metric=metric)
    codes = model.fit_transform(X)

    assert_feasible([codes], sparsity, scope)
    assert np.mean(codes > 0) > 0.9 * sparsity
    assert model.objective_ <= 1.01 * model.history_["objective"][-1]
    assert_allclose(model.transform(X), codes, atol=1e-9)
    assert_array_equal(model.transform(X) > 0, codes > 0)
    alone = np.vstack([model.transform(X[i : i + 1]) for i in range(0, 400, 10)])
    assert_allclose(alone, codes[::10], atol=1e-9)


def test_the_multipliers_of_components_settle_among_few_samples():
    """From about one start in ten they do not, so this is of the median."""
    X, params = noisy((80, 50), rank=12), {"sparsity": 0.3, "sparsity_scope": "component"}
    models = [estimator_for(X, 12, random_state=seed, **params).fit(X) for seed in range(5)]
    assert np.median([each.objective_ / each.history_["objective"][-1] for each in models]) <= 1.01


def test_new_data_meets_the_budget_on_average():
    model = estimator_for(DIGITS, 16, sparsity=0.25).fit(DIGITS[:900])
    assert np.mean(model.transform(DIGITS[900:]) > 0) == pytest.approx(0.25, rel=0.05)


def test_a_slack_budget_gives_ridge_least_squares():
    model = estimator_for(DIGITS, 10, sparsity=None, alpha=2).fit(DIGITS[:200])
    design = np.vstack([model.components_.T, np.sqrt(2) * np.eye(10)])
    expected = [nnls(design, np.pad(x, (0, 10)))[0] for x in DIGITS[200:220]]
    assert_allclose(model.transform(DIGITS[200:220]), expected, atol=1e-9)


def test_samples_that_tie_in_one_feature_share_the_budget():
    X = np.column_stack([np.full(40, 9.0), np.random.default_rng(0).random(40)])
    model = estimator_for(X, 2, max_nonzeros=(10, 1), sparsity_scope="component", init="custom")
    codes = model.fit_transform(X, H=np.eye(2), fixed_components=[0, 1])
    assert_array_equal(np.count_nonzero(codes, axis=0), 10)


def test_changing_parameters_does_not_change_a_fitted_model(X):
    model = estimator_for(X, sparsity=0.4)
    codes = model.fit_transform(X)
    assert_allclose(model.set_params(alpha=50, sparsity=None).transform(X), codes, atol=1e-9)


@pytest.mark.parametrize(("fit", "new"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_a_model_transforms_the_other_float_type(X, fit, new):
    X = X.astype(np.float32)
    model = estimator_for(X, sparsity=0.4)
    codes = model.fit_transform(X.astype(fit))
    assert model.transform(X.astype(new)).dtype == new
    assert_allclose(model.transform(X.astype(new)), codes, rtol=1e-5)


@pytest.mark.parametrize("scope", ["factor", "component"])
@pytest.mark.parametrize("shape", [(64,), (8, 8)])
@pytest.mark.parametrize("scale", [1 / 3, 1 / 16, 1e-9])
def test_small_samples_are_encoded_as_well_as_the_training_ones(scale, shape, scope):
    X = DIGITS[:500].reshape(-1, *shape).copy()
    X[0] *= 1e-6  # which does not make such a size familiar
    model = estimator_for(X, 16, sparsity=0.3, sparsity_scope=scope).fit(X)
    small = model.transform(scale * X)
    assert np.mean(small > 0) == pytest.approx(0.3, abs=0.02)
    assert model.score(scale * X) == pytest.approx(model.score(X), abs=0.01)
    assert_allclose(model.transform(scale * X[7:8])[0], small[7], atol=1e-9 * scale)


@pytest.mark.parametrize("metric", ["coordinate", "row_sum"])
@pytest.mark.parametrize(
    ("scope", "sparsity"), [("factor", 0.1), ("factor", 0.25), ("component", 0.3)]
)
def test_every_sample_of_heavy_tailed_data_keeps_an_entry(scope, sparsity, metric):
    X = DIGITS[:500] * np.random.default_rng(0).lognormal(0, 2, (500, 1))
    model = estimator_for(X, 10, sparsity=(sparsity, None), sparsity_scope=scope, metric=metric)
    codes = model.fit_transform(X)
    assert codes.any(axis=1).all()
    assert_feasible([codes], sparsity, scope)
    assert_allclose(model.transform(X), codes, atol=1e-9)


def test_samples_of_mere_noise_take_no_entries_that_others_need():
    _, (W, H) = planted((200, 100), 4, density=0.5)
    X = np.abs(W @ H.T + 0.01 * np.random.default_rng(0).standard_normal((200, 100)))
    needed = np.count_nonzero(W) + np.count_nonzero(~W.any(axis=1))
    model = estimator_for(X, sparsity=None, max_nonzeros=(int(needed), None)).fit(X)
    assert model.objective_ < 1.01 * model.history_["objective"][-1]


@pytest.mark.parametrize("loss", [1, 2])
@pytest.mark.parametrize("scope", ["factor", "component"])
def test_no_size_is_encoded_worse_than_a_smaller_one(loss, scope):
    X = DIGITS[:400] * np.random.default_rng(0).lognormal(0, 1, (400, 1))
    model = estimator_for(X, 8, sparsity=(0.3, None), sparsity_scope=scope, beta_loss=loss).fit(X)
    scores = [model.score(scale * DIGITS[:100]) for scale in np.geomspace(1e-3, 3, 12)]
    assert np.min(scores - np.maximum.accumulate(scores)) > -0.05


@pytest.mark.parametrize("loss", [1, 2])
def test_any_scale_is_encoded_or_refused(X, loss):
    model = estimator_for(X, beta_loss=loss).fit(X)
    assert model.score(1e90 * X) >= model.score(X)
    assert model.score(1e-90 * X) == pytest.approx(model.score(1e-9 * X))
    for method, scale in itertools.product([model.transform, model.score], [1e160, 1e-160]):
        with pytest.raises(ValueError, match=r"X is too (large|small).*Rescale X"):
            method(scale * X)


def test_a_sample_within_its_limit_is_not_searched_for_its_neighbours_sake():
    H = np.random.default_rng(0).random((8, 5)) ** 3  # more components than cells, so codes tie
    X = np.random.default_rng(1).poisson(2, (200, 5))
    model = SparseNMF(8, max_nonzeros=3, sparsity_scope="item", beta_loss=1)
    codes = model.fit_transform(X, H=H, fixed_components="all")
    assert_array_equal(np.vstack([model.transform(x[None]) for x in X]), codes)
