"""partial_fit."""

import copy
import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_digits

from skggbpl import DegenerateFitWarning, SparseNCP, SparseNMF
from tests.helpers import (
    SCOPES,
    assert_feasible,
    counts,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
)


@pytest.fixture(params=[(300, 24), (300, 9, 8)], ids=["matrix", "tensor"])
def X(request):
    return counts(request.param)


@pytest.fixture(params=["frobenius", "kullback-leibler"])
def loss(request):
    return {"beta_loss": request.param}


def feed(model, X, size, store=np.asarray):
    for first in range(0, len(X), size):
        model.partial_fit(store(X[first : first + size]))
    return model


@pytest.mark.parametrize(
    ("size", "store"), [(1, np.asarray), (7, sparse.coo_array), (100, np.float32)]
)
@pytest.mark.slow
def test_a_stream_comes_close_to_a_fit(X, loss, size, store):
    model = feed(estimator_for(X, sparsity=None, **loss), np.concatenate([X, X]), size, store)
    whole = estimator_for(X, sparsity=None, **loss).fit(X)
    assert 1 - model.score(X) < (1.3 if size == 1 else 1.12) * whole.relative_error_**2
    assert model.n_samples_seen_ == 600
    assert model.components_.dtype == store(X).dtype
    assert model.component_shares_.sum() == pytest.approx(1)


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("after_fit", [False, True])
def test_budgets_hold_after_every_call_and_codes_on_average(X, loss, scope, after_fit):
    model = estimator_for(X, 5, sparsity=0.5, sparsity_scope=scope, **loss)
    if after_fit:
        model.fit(X[:100])
    for first in range(0, 600, 20):
        model.partial_fit(X[first % 300 :][:20])
        first = int(model.background_)
        assert_feasible([factor[:, first:] for factor in features_of(model)], 0.5, scope)
    used = model.transform(X)[:, first:] > 0
    if scope == "item":
        assert used.sum(axis=1).max() == 2
    else:
        assert used.mean(axis=0 if scope == "component" else None).max() == pytest.approx(
            0.5, abs=0.08
        )


def test_the_multiplier_follows_a_stream_that_grows_in_scale(loss):
    X = counts((3000, 24))
    model = estimator_for(X, sparsity=(0.4, None), **loss).fit(X[:300])
    assert np.mean(model.transform(30 * X) > 0) > 0.55
    assert np.mean(feed(model, 30 * X, 150).transform(30 * X) > 0) == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("params", [{"sparsity": "auto"}, {"max_nonzeros": (500, 60)}])
def test_budgets_that_were_chosen_or_counted_carry_on(params):
    X = counts((300, 24))
    model = estimator_for(X, **params).fit(X)
    limits = model.max_nonzeros_
    assert feed(model, X, 30).max_nonzeros_ == limits
    assert np.count_nonzero(model.components_) <= limits[1]
    assert np.count_nonzero(model.transform(X)) == pytest.approx(limits[0], rel=0.08)


def test_auto_needs_a_first_batch_to_choose_on():
    X, model = counts((60, 24)), SparseNMF(4, sparsity="auto")
    with pytest.warns(DegenerateFitWarning, match="at least 20 samples"):
        clone(model).partial_fit(X[:19])
    assert model.partial_fit(X[:20]).max_nonzeros_[0] < 80


def test_one_row_after_a_fit_changes_little(X, loss):
    model = estimator_for(X, **loss).fit(X)
    before = model.score(X)
    assert model.partial_fit(X[:1]).score(X) == pytest.approx(before, abs=0.01)


def test_the_size_is_fixed_and_a_stored_model_goes_on_alike(X, loss):
    model = feed(estimator_for(X, **loss), X[:60], 20)
    stored = pickle.dumps(model)
    for each in (model, twin := pickle.loads(stored)):
        feed(each, X, 20)
    assert_array_equal(twin.components_, model.components_)
    assert_array_equal(twin.transform(X), model.transform(X))
    assert len(pickle.dumps(model)) == pytest.approx(len(stored), abs=50)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X - 1, "Negative values"),
        (lambda X: X + np.inf, "infinity"),
        (lambda X: X[:, :5], "features"),
        (lambda X: X[:0], "empty"),
        (lambda X: X * 1e200, "too large"),
        (da.from_array, r"X.blocks\[i\].compute"),
    ],
)
def test_a_bad_batch_leaves_the_model_as_it_was(X, loss, spoil, message):
    model = feed(estimator_for(X, **loss), X[:40], 20)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(spoil(X[:20]))
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("change", [{"n_components": 5}, {"beta_loss": 1}, {"background": True}])
def test_the_form_of_the_model_cannot_change(X, change):
    model = estimator_for(X).partial_fit(X[:20])
    with pytest.raises(ValueError, match=f"cannot change {next(iter(change))}"):
        model.set_params(**change).partial_fit(X[:20])


def test_a_batch_changes_no_earlier_result(X, loss):
    model = feed(estimator_for(X, **loss), X[:40], 20)
    twin, batch = copy.copy(model), X[40:80].copy()
    before = pickle.dumps(twin)
    model.partial_fit(batch)
    assert pickle.dumps(twin) == before
    assert_array_equal(batch, X[40:80])


@pytest.mark.parametrize("empty", [0.0, np.nan])
def test_empty_batches_do_no_harm(X, loss, empty):
    model, nothing = estimator_for(X, sparsity=None, **loss), np.full_like(X[:2], empty)
    for batch in (nothing, nothing, X[:100], nothing, X[100:200], X[200:], X, nothing):
        model.partial_fit(batch)
    assert model.score(X) > 0.9 * estimator_for(X, sparsity=None, **loss).fit(X).score(X)


@pytest.mark.parametrize("hidden", [0.2, 0.7])
def test_missing_cells(X, loss, hidden):
    seen, params = hide(X, hidden), {"sparsity": None, "alpha": 0.5, **loss}
    models = (
        feed(estimator_for(X, **params), np.concatenate([seen] * 3), 50),
        estimator_for(X, **params).fit(seen),
    )
    streamed, whole = (np.linalg.norm(m.inverse_transform(m.transform(seen)) - X) for m in models)
    assert streamed < 1.1 * whole


@ignore_fit_warnings
@pytest.mark.parametrize("hidden", [0, 0.7])
def test_fixed_components_and_modes_stay_fixed(loss, hidden):
    rng, X = np.random.default_rng(0), hide(counts((200, 9, 8)), hidden)
    start = [None, rng.random((9, 4)), rng.random((8, 4))]
    model = SparseNCP(4, sparsity=0.8, alpha=0.1, **loss)
    model.partial_fit(X[:20], factors=start, fixed_components=[1], fixed_modes=[2])
    early = model.factors_[1].copy()
    feed(model, X, 20)
    assert_array_equal(model.factors_[2], start[2])
    assert_array_equal(model.factors_[1][:, 1], start[1][:, 1])
    assert not np.allclose(model.factors_[1], early)
    assert_feasible([model.factors_[1][:, int(model.background_) :]], 0.8)


def test_fit_starts_anew(X):
    model = feed(estimator_for(X), X[::-1], 50).fit(X)
    assert_allclose(model.components_, estimator_for(X).fit(X).components_)
    assert model.n_samples_seen_ == 300


@pytest.mark.parametrize("remedy", [None, 0.6])
def test_a_budget_that_starves_a_stream_warns_and_the_advice_works(remedy):
    X = counts((300, 24))
    with pytest.warns(DegenerateFitWarning, match="all-zero code.*Raise sparsity"):
        feed(estimator_for(X, sparsity=0.1), X, 30)
    feed(estimator_for(X, sparsity=remedy), X, 30)


@ignore_fit_warnings
def test_components_that_an_early_ridge_faded_come_back():
    X = np.tile(load_digits().images, (3, 1, 1))
    model = feed(estimator_for(X, 16, sparsity=None, alpha=30), X, 100)
    assert model.component_shares_.min() > 1e-3


@ignore_fit_warnings
@pytest.mark.parametrize(("beta_loss", "alpha"), [(1, 50), (2, 200)])
@pytest.mark.slow
def test_a_strong_ridge_that_grows_with_the_stream_ends_near_a_fit(beta_loss, alpha):
    X = load_digits().images
    params = {"sparsity": None, "beta_loss": beta_loss, "alpha": alpha}
    model = estimator_for(X, 8, **params)
    for seen, batch in enumerate(np.array_split(X, 36), 1):
        model.set_params(alpha=alpha * seen / 36).partial_fit(batch)
    assert model.score(X) > estimator_for(X, 8, **params).fit(X).score(X) - 0.03


@pytest.mark.parametrize("size", [1, 200])
def test_a_batch_after_a_fit_leaves_each_component_its_multiplier(loss, size):
    X = load_digits().data[:600]
    model = estimator_for(X, 8, sparsity=(0.3, None), sparsity_scope="component", **loss).fit(X)
    used = np.count_nonzero(model.partial_fit(X[::-3][:size]).transform(X), axis=0)
    assert_allclose(used, model.max_nonzeros_[0], rtol=0.05 if size == 1 else 0.25)


@pytest.mark.parametrize("change", [{"max_nonzeros": (400, None)}, {"sparsity": (1 / 3, None)}])
def test_a_changed_budget_counts_at_once(change):
    X = counts((300, 24))
    model = estimator_for(X, sparsity=(0.6, None)).fit(X).set_params(**change)
    assert np.count_nonzero(model.partial_fit(X[:150]).transform(X)) < 420
    model = feed(model, np.tile(X, (5, 1)), 150)
    assert np.count_nonzero(model.transform(X)) == pytest.approx(400, rel=0.1)
    assert model.max_nonzeros_[0] == 400


@ignore_fit_warnings
def test_a_count_that_is_small_beside_the_samples_stays():
    X = np.random.default_rng(0).random((5000, 8))
    model = estimator_for(X, 3, sparsity=None, max_nonzeros=(2, None), sparsity_scope="component")
    assert model.fit(X).partial_fit(X[:2000]).max_nonzeros_[0] == 2
    assert 0 < np.count_nonzero(model.transform(X)) < 60
