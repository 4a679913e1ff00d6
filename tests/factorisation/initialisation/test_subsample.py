"""A start from a subsample loses nothing that a fit to all of X would have."""

from unittest import mock

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl import SparseNMF
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation import descent, encoder
from skggbpl._factorisation.initialisation import subsample
from skggbpl._factorisation.reader import Reader
from skggbpl._factorisation.steps.exchange import Exchange
from skggbpl._kernels.families import family_of
from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    counts,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
    noisy,
    planted,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def sizes(monkeypatch):
    """Of the subsamples that were drawn."""
    drawn, draw = [], subsample.of

    def recording(*args):
        if part := draw(*args):
            drawn.append(part.data.shape[0])
        return part

    monkeypatch.setattr(subsample, "of", recording)
    return drawn


@pytest.fixture
def few_will_do(monkeypatch):
    monkeypatch.setattr(subsample, "_LEAST_SAMPLES", 100)
    monkeypatch.setattr(subsample, "_LEAST_PER_ENTRY", 1)
    monkeypatch.setattr(subsample, "_GAP", 1e9)  # so few samples are overfitted


def kinds(seed, n_rare=40, n_samples=20_000):
    """Samples of one kind each, of which the last is rare; and the kinds."""
    rng = np.random.default_rng(seed)
    H = rng.gamma(0.3, 1, (5, 30))
    labels = np.append(rng.integers(4, size=n_samples - n_rare), [4] * n_rare)
    return rng.uniform(1, 2, (n_samples, 1)) * H[np.sort(labels)], H


def cosines(model, H):
    found, true = (F / np.linalg.norm(F, axis=1, keepdims=True) for F in (model.components_, H))
    return (true @ found.T).max(axis=1)


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("sparsity", [None, (0.3, None)])
@pytest.mark.parametrize("loss", [2, 1])
def test_a_kind_that_one_sample_in_500_has_is_found(loss, sparsity, is_sorted, sizes):
    (means, H), rng = kinds(0), np.random.default_rng(1)
    X = rng.poisson(100 * means) if loss == 1 else np.abs(rng.normal(means, 0.02))
    model = SparseNMF(5, sparsity=sparsity, beta_loss=loss, background=False, random_state=0)
    model.fit(X if is_sorted else rng.permutation(X))
    assert sizes == [4000]
    assert cosines(model, H).min() > 0.98


@ignore_fit_warnings
@pytest.mark.parametrize("seed", [1, 2])
def test_a_few_large_samples_that_the_subsample_misses_get_their_component(seed):
    rng, n = np.random.default_rng(seed), 20_000
    W = rng.gamma(1, 1, (n, 6)) * (rng.random((n, 6)) < 0.4) * (np.arange(6) < 5)
    W[rng.integers(n - 1, size=3)] = 100 * np.eye(6)[5]
    X = W @ (rng.gamma(0.3, 1, (30, 6)) + 0.01).T
    X *= rng.gamma(400, 1 / 400, X.shape)
    model = estimator_for(X, 6, sparsity=0.5)
    fewer, more = (model.fit(each).relative_error_ for each in (X[:-1], X))
    assert more < 1.2 * fewer


@ignore_fit_warnings
def test_a_component_that_the_subsample_leaves_empty_is_revived(sizes):
    X = np.zeros((20_000, 6))
    X[:, :3], X[7, 3:] = 1, 50
    model = SparseNMF(2, sparsity=None, random_state=0).fit(X)
    assert sizes == [4000]
    assert model.relative_error_ < 1e-3


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize(
    ("shape", "form", "params"),
    [
        ((2600, 12), np.asarray, {}),
        ((600, 12), np.float32, {"alpha": 0.3}),
        ((600, 12), sparse.csr_array, {"beta_loss": 1, "background": False}),
        ((600, 5, 4), lambda X: hide(X, 0.2), {}),
        ((600, 5, 4), sparse.coo_array, {"metric": "row_sum", "n_init": 2}),
    ],
)
def test_budgets_hold_on_all_of_x(shape, form, params, scope, few_will_do, sizes, monkeypatch):
    X = form(counts(shape))
    model = estimator_for(X, sparsity=0.5, sparsity_scope=scope, **params)
    codes = model.fit_transform(X)
    assert sizes == ([520, 104] if shape[0] > 600 else [120] * model.n_init)
    assert_feasible([codes, *features_of(model)], 0.5, scope)
    assert_monotone(model)
    assert_array_equal(model.transform(X), codes)
    first = X.toarray()[:1] if sparse.issparse(X) else X[:1]
    assert_allclose(model.transform(first), codes[:1], rtol=1e-5)
    monkeypatch.setattr(subsample, "_LEAST_SAMPLES", np.inf)
    plain = estimator_for(X, sparsity=0.5, sparsity_scope=scope, **params).fit(X)
    assert model.objective_ < 1.15 * plain.objective_


@pytest.mark.parametrize(
    ("params", "hidden"),
    [({}, 0), ({"tol": 1e-5}, 0), ({"sparsity_scope": "component"}, 0), ({"alpha": 0.1}, 0.6)],
)
def test_all_the_codes_exchange_once_unless_more_is_needed(params, hidden, few_will_do):
    X = hide(planted((3000, 60), 24, density=0.7, noise=0.01)[0], hidden)
    with mock.patch.object(Exchange, "__call__", autospec=True, side_effect=Exchange.__call__) as e:
        SparseNMF(24, sparsity=(0.3, None), random_state=0, **params).fit(X)
    count = sum(len(call.args[2]) == len(X) for call in e.call_args_list)
    assert count > 1 if params else count == 1


def test_only_the_smallest_subsample_is_held_to_tol(few_will_do):
    X = planted((3000, 20), 24, density=0.7, noise=0.01)[0]
    with mock.patch.object(descent, "drive", wraps=descent.drive) as drive:
        model = SparseNMF(12, sparsity=None, tol=1e-3, random_state=0).fit(X)
    stoppings = [call.args[1] for call in drive.call_args_list]
    assert [(each.haste * each.tol, each.window) for each in stoppings] == [
        (1e-3, 6),
        (5e-3, 2),
        (5e-3, 2),
    ]
    first, _, last = model.history_["objective"][-3:]
    assert 1e-3 < (first - last) / (2 * last) <= 5e-3


@pytest.mark.parametrize("weights", [None, (3000, 1), (3000, 60)])
def test_the_encoders_shortcut_costs_little_and_leaves_small_samples_a_code(weights, few_will_do):
    rng = np.random.default_rng(0)
    X = (
        planted((3000, 60), 24, density=0.7, noise=0.01)[0]
        * np.where(np.arange(3000) % 100, 1, 1e-3)[:, None]
    )
    weights = weights and rng.uniform(0.5, 2, weights)
    model = SparseNMF(24, sparsity=(0.6, None), tol=1e-2, random_state=0)
    codes = model.fit_transform(X, weights=weights)
    assert model._encoding["shortcut"][0] > 0
    assert model.objective_ < 1.03 * model.history_["objective"][-1]
    assert np.count_nonzero(codes) > 0.99 * model.max_nonzeros_[0]
    assert_array_equal(model.transform(X, weights=weights), codes)
    model._encoding["shortcut"] = encoder.NO_SHORTCUT
    exact = model.transform(X, weights=weights)
    assert np.count_nonzero(codes[::100]) > 0.9 * np.count_nonzero(exact[::100])


@pytest.mark.parametrize("loss", [2, 1])
def test_dask_draws_the_same_subsample(loss, few_will_do, sizes):
    X = counts((600, 12))
    lazy = da.from_array(X, (250, -1))
    models = [estimator_for(X, sparsity=None, beta_loss=loss).fit(each) for each in (X, lazy)]
    assert sizes == [120, 120]
    assert_allclose(models[1].components_, models[0].components_, atol=1e-6)


@pytest.mark.parametrize("weights", [None, (9, 1, 1), (1, 4, 1), (9, 4, 3)])
@pytest.mark.parametrize("hidden", [0, 0.2, 0.8])
@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("beta", [2, 1])
def test_a_subsample_has_the_loss_of_those_rows(beta, store, hidden, weights):
    rng, rows = np.random.default_rng(0), np.array([0, 3, 4, 8])
    X, reader = hide(counts((9, 4, 3)), hidden), Reader(family_of(beta), (4, 3))
    weights = [rng.uniform(0.5, 2, weights)] if weights else []
    own = [each[rows] if len(each) > 1 else each for each in weights]
    factors = [rng.random((n, 2)) for n in (4, 4, 3)]
    with (
        reader.loss(Weighted(store(X), weights)) as whole,
        reader.loss(Weighted(store(X[rows]), own)) as expected,
    ):
        part = type(whole)(whole.data.subsample(rows), whole.family)
        assert part.value(factors) == pytest.approx(expected.value(factors))
        assert part.null_value == pytest.approx(expected.null_value)


@ignore_fit_warnings
@pytest.mark.parametrize("params", [{"init": "random"}, {"sparsity": "auto"}])
def test_other_starts_see_all_the_samples(params, few_will_do, sizes):
    estimator_for(X := noisy((600, 12)), **params).fit(X)
    assert not sizes


def test_a_ridge_weighs_on_a_subsample_as_on_all_of_x(few_will_do, sizes):
    """So strong a ridge would empty the model of a fifth of the samples."""
    X = noisy((600, 12))
    alpha = 0.6 * np.linalg.norm(X, 2)
    model = SparseNMF(1, sparsity=None, alpha=alpha, max_iter=1, tol=0, random_state=0).fit(X)
    assert sizes == [120]
    assert model.objective_ == pytest.approx(np.sum(X**2) / 2 - (alpha / 1.5) ** 2 / 2, rel=0.002)
