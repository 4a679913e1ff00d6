"""What `sparsity="auto"` chooses."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits

from examples.benchmarks.budgets import degrees
from skggbpl import MatrixMetric, SparseNMF, SparsityPathDisplay
from tests.helpers import (
    SCOPES,
    compose,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
    planted,
    scene,
)

DIGITS = load_digits().data[:400]


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("shape", [(64,), (8, 8)])
def test_the_choice_is_within_the_allowance_and_a_tighter_one_is_not(shape, scope):
    X = DIGITS.reshape(-1, *shape)
    free = estimator_for(X, 10, sparsity=None).fit(X).relative_error_
    model = estimator_for(X, 10, sparsity="auto", sparsity_scope=scope)
    factors = [model.fit_transform(X), *features_of(model)]

    axis = {"factor": None, "component": 0, "item": 1}[scope]
    used = [np.max(np.count_nonzero(factor, axis=axis)) for factor in factors]
    assert np.all(np.less_equal(used, model.max_nonzeros_))
    assert free < model.relative_error_ < 1.05 * free
    tighter = [max(int(0.7 * limit), 1) for limit in model.max_nonzeros_]
    refit = estimator_for(X, 10, max_nonzeros=tighter, sparsity_scope=scope).fit(X)
    assert refit.relative_error_ > 1.05 * free


@pytest.mark.parametrize("tol", [0.02, 0.2])
def test_the_path_runs_from_the_free_fit_to_past_the_choice(tol):
    model = SparseNMF(10, sparsity=("auto", 0.5), sparsity_tol=tol, random_state=0).fit(DIGITS)
    density, error, chosen = model.sparsity_path_.values()
    (k,) = np.flatnonzero(chosen)
    assert density.shape == (len(error), 2)
    assert error[: k + 1].max() <= (1 + tol) * error[0] < error[k + 1 :].min()
    assert np.all(np.diff(density[: k + 1, 0]) <= 0)
    assert density[-1, 0] < density[k, 0]
    assert density[k, 0] == pytest.approx(model.max_nonzeros_[0] / 4000, abs=0.01)
    assert model.max_nonzeros_[1] == 320
    assert not hasattr(model.set_params(sparsity=0.5).fit(DIGITS), "sparsity_path_")


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("density", [0.3, 0.45])
@pytest.mark.parametrize("shape", [(200, 150), (50, 40, 30)])
def test_the_planted_density_is_found(shape, density, noise):
    _, truth = planted(shape, 6, density)
    X = compose(truth)
    X += noise * X.std() * np.random.default_rng(0).standard_normal(shape)
    model = estimator_for(X, 6, sparsity="auto", allow_negative=True)
    for found, true in zip([model.fit_transform(X), *features_of(model)], truth, strict=True):
        assert np.mean(found > 0) == pytest.approx(np.mean(true > 0), abs=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_spectra_are_recovered(seed):
    X, spectra, _ = scene(seed)
    model = SparseNMF(4, sparsity=("auto", None), random_state=0).fit(X)
    assert degrees(model.components_, spectra) < 2
    assert model.max_nonzeros_[1] == model.components_.size


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize(
    "store", [sparse.coo_array, lambda X: da.from_array(X, (17, *X.shape[1:]))]
)
@pytest.mark.slow
def test_other_storage_makes_the_same_choice(X, store, scope):
    plain, other = (
        estimator_for(X, sparsity="auto", sparsity_scope=scope).fit(x) for x in (X, store(X))
    )
    assert other.max_nonzeros_ == plain.max_nonzeros_
    assert_allclose(other.relative_error_, plain.relative_error_, rtol=1e-6)


@ignore_fit_warnings
@pytest.mark.parametrize("change", [np.asarray, np.float32, lambda X: hide(X, 0.2)])
@pytest.mark.parametrize(
    "params",
    [{"alpha": 0.5}, {"n_init": 2}, {"solver": "palm"}, {"init": "uniform"}, {"t_max": 60}],
    ids=str,
)
@pytest.mark.slow
def test_with_other_features(X, params, change):
    X = change(X)
    free, model = (estimator_for(X, sparsity=s, **params) for s in (None, "auto"))
    codes = model.fit_transform(X)
    assert np.count_nonzero(codes) <= model.max_nonzeros_[0] < codes.size
    assert model.relative_error_ < 1.05 * free.fit(X).relative_error_
    assert_allclose(model.transform(X), codes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("fixed", [[0, 1], "all"])
def test_with_fixed_components(fixed, scope):
    X, (_, H) = planted((80, 60), 4, noise=0.1)
    model = SparseNMF("auto", sparsity="auto", sparsity_scope=scope, random_state=0)
    model.fit(X, H=H.T, fixed_components=fixed)
    assert_array_equal(model.components_[:2], H.T[:2])
    axis = {"factor": None, "component": 1, "item": 0}[scope]
    assert np.max(np.count_nonzero(model.components_, axis=axis)) <= model.max_nonzeros_[1]
    assert model.relative_error_ < 1.05 * model.sparsity_path_["relative_error"][0]


@ignore_fit_warnings
@pytest.mark.parametrize(
    "X", [np.zeros((5, 4)), np.ones((5, 4)), np.eye(1), np.full((3, 3), np.nan)]
)
@pytest.mark.parametrize(
    "params", [{}, {"sparsity_tol": 0}, {"sparsity_tol": 1e9}, {"t_max": 1e-9}]
)
def test_degenerate_searches_end(X, params):
    model = SparseNMF(2, sparsity="auto", random_state=0, **params).fit(X)
    assert model.sparsity_path_["chosen"].sum() == 1
    assert min(model.max_nonzeros_) >= 1


def test_a_metric_that_takes_no_budget_is_refused():
    with pytest.raises(ValueError, match="no exact step under a budget"):
        SparseNMF(2, sparsity="auto", metric=MatrixMetric(np.eye(2))).fit(DIGITS)


def test_the_display_marks_the_choice():
    from matplotlib.figure import Figure

    model = SparseNMF(6, sparsity="auto", random_state=0).fit(DIGITS)
    path, ax = model.sparsity_path_, Figure().subplots()
    display = SparsityPathDisplay.from_estimator(model, ax=ax)
    assert_array_equal(display.lines_[1].get_xdata(), path["density"][:, 1])
    assert_array_equal(ax.lines[-1].get_xdata(), path["density"][path["chosen"]][0])
    with pytest.raises(ValueError, match="factors must hold integers from 0 to 1"):
        display.plot(ax, factors=[2])
    with pytest.raises(ValueError, match="Set sparsity='auto'"):
        SparsityPathDisplay.from_estimator(model.set_params(sparsity=None).fit(DIGITS))


@ignore_fit_warnings
@pytest.mark.parametrize(("loss", "alpha"), [(2, 30), (2, 150), (2, 400), (1, 10)])
@pytest.mark.parametrize("shape", [(64,), (8, 8)])
@pytest.mark.slow
def test_the_allowance_holds_under_a_ridge(shape, loss, alpha):
    X = DIGITS.reshape(-1, *shape)
    model = estimator_for(X, 8, sparsity="auto", alpha=alpha, beta_loss=loss).fit(X)
    free = model.sparsity_path_["relative_error"][0]
    allowed = min(1.05 * free, np.sqrt(free**2 + 0.005 * (1 - free**2) ** 2 / free**2))
    assert 0.2 < (model.relative_error_ - free) / (allowed - free) < 1.02


@pytest.mark.parametrize("tol", [0.05, 0.5])
def test_on_noisy_data_it_keeps_nearly_all_that_the_model_explains(tol):
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(300, 0.3), 5)
    X = sparse.csr_array(rng.random((400, 300)) < 20 * rng.dirichlet(np.ones(5), 400) @ topics)
    free = SparseNMF(5, sparsity=None, random_state=0).fit(X)
    auto = SparseNMF(5, sparsity="auto", sparsity_tol=tol, random_state=0).fit(X)
    assert auto.score(X) > (1 - tol / 10) * free.score(X)
    assert np.count_nonzero(auto.components_) < 0.9 * np.count_nonzero(free.components_)
