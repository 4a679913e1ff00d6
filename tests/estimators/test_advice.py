"""A poor fit warns, and each piece of advice works: warnings are errors in these tests."""

import re
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler

from skggbpl import DegenerateFitWarning, HeldOutSearch, SparseNCP, SparseNMF
from skggbpl._factorisation import fit
from tests.helpers import compose, estimator_for, hide, noisy, planted

DIGITS = load_digits().data[:400]


def advice(model, X, match, **arguments):
    with pytest.warns(DegenerateFitWarning, match=match) as caught:
        model.fit(X, **arguments)
    (warning,) = caught
    assert warning.filename == __file__
    return str(warning.message)


@pytest.mark.parametrize(
    "params", [{}, {"sparsity_scope": "component"}, {"max_nonzeros": (299, 90)}]
)
@pytest.mark.parametrize("remedy", [None, "auto", 0.5])
def test_a_budget_that_cannot_cover_the_samples(params, remedy):
    rng = np.random.default_rng(0)
    X = rng.poisson(20 * np.kron(np.eye(3), np.ones(10))[np.arange(300) % 3])
    model = SparseNMF(3, random_state=0, **params)
    advice(model, X, "all-zero code: the budget allows only.*sparsity=None.*sparsity='auto'")
    assert model.set_params(sparsity=remedy, max_nonzeros=None).fit_transform(X).any(axis=1).all()


@pytest.mark.parametrize(
    "remedy", [{"sparsity": None}, {"sparsity": "auto"}, {"sparsity_scope": ("item", "component")}]
)
def test_identical_samples(remedy):
    X = np.repeat(np.eye(3), 4, axis=1)[np.arange(300) % 3]
    model = SparseNMF(3, sparsity=(0.32, 0.4), sparsity_scope="component", random_state=0)
    assert "'component'" not in advice(model, X, "300 of 300 samples are identical")
    assert model.set_params(**remedy).fit(X).relative_error_ < 0.01


def test_identical_samples_keep_their_one_entry_under_a_shared_budget():
    X = np.eye(3)[np.arange(300) % 3]
    assert SparseNMF(3, sparsity=0.4, random_state=0).fit(X).relative_error_ < 1e-6


def test_too_few_components():
    X, model = np.diag(np.arange(20.0, 40)), SparseNMF(4, sparsity=None, random_state=0)
    assert "lower" not in advice(model, X, "16 of 20 samples.*raise n_components")
    assert model.set_params(n_components=20).fit(X).relative_error_ < 1e-6


def test_components_too_sparse_to_reach_the_samples():
    X, model = np.diag(np.arange(20.0, 40)), SparseNMF(20, sparsity=None, max_nonzeros=(None, 10))
    advice(model, X, "max_nonzeros=None.*10 of 20 samples.*loosen the budget likewise")
    assert model.set_params(max_nonzeros=None).fit(X).relative_error_ < 1e-6


def test_too_many_components():
    X, model = np.ones((2, 2)), SparseNMF(6, sparsity=None, random_state=0)
    advice(model, X, "components are empty. X does not need this many: lower n_components")
    assert model.set_params(n_components=1).fit(X).relative_error_ < 1e-6


@pytest.mark.filterwarnings("ignore:The budget leaves 21 of 24 features")
@pytest.mark.parametrize("remedy", [{"max_nonzeros": None}, {"n_components": 2}])
def test_a_budget_that_empties_components(remedy):
    model = SparseNMF(6, sparsity=None, max_nonzeros=(None, 3), random_state=2)
    X = noisy((40, 24)) + 1
    advice(model, X, "[345] of 6 components are empty.*max_nonzeros=None.*lower n_components")
    assert model.set_params(**remedy).fit(X).component_shares_.all()


def test_a_ridge_that_empties_the_model(X):
    model = estimator_for(X, alpha=1e9)
    advice(model, X, "model is empty.*lower alpha")
    assert model.set_params(alpha=0.1).fit(X).relative_error_ < 0.5


def test_a_solver_that_loses_components():
    model = SparseNMF(
        30, sparsity=0.2, metric="row_sum", init="uniform", alpha=1, tol=1e-3, random_state=0
    )
    advice(model, DIGITS, "components are empty.*leave init, metric and solver at their defaults")
    assert model.set_params(metric="auto", init="auto").fit(DIGITS).component_shares_.all()


def test_unused_components_of_a_known_dictionary_are_no_fault():
    known = np.eye(6)
    X = np.random.default_rng(0).random((20, 2)) @ known[:2]
    model = SparseNMF("auto", max_nonzeros=2, sparsity_scope="item")
    assert model.fit(X, H=known, fixed_components="all").relative_error_ < 1e-6
    advice(model, np.vstack([X, known[2:]]), "add components", H=known[:2], fixed_components="all")


@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array, lambda X: da.from_array(X, 150)])
@pytest.mark.parametrize(
    ("shape", "share", "sparsity"), [((64,), 0.7, 0.3), ((64,), 0.5, None), ((8, 8), 0.75, None)]
)
@pytest.mark.parametrize("loss", [1, 2])
@pytest.mark.slow
def test_wild_fills_and_the_ridge_that_tames_them(shape, share, sparsity, store, loss):
    truth = DIGITS.reshape(-1, *shape)
    X = hide(truth, share)
    model = (SparseNMF if len(shape) == 1 else SparseNCP)(
        10, sparsity=sparsity, tol=1e-3, beta_loss=loss, random_state=0
    )
    alpha = re.search(r"alpha=([\d.e+]+);", advice(model, store(X), "filled with values up to"))[1]
    if len(shape) > 1:  # in a tensor, a ridge also lowers the rank
        warnings.filterwarnings("ignore", r"[12] of 10 components are empty\.[^.]*\.[^.]*\.$")
    filled = model.inverse_transform(model.set_params(alpha=float(alpha)).fit_transform(X))
    errors = [np.linalg.norm((fill - truth)[np.isnan(X)]) for fill in (filled, np.nanmean(X, 0))]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_search_for_the_rank_under_the_default_budget():
    rng = np.random.default_rng(0)
    X = rng.poisson(10 * rng.random((120, 4)) ** 2 @ rng.random((4, 80)) ** 2)
    grid = {"n_components": [2, 4, 7]}
    search = HeldOutSearch(SparseNMF(random_state=0), grid, n_splits=1, refit=False, random_state=0)
    advice(search, X, "search with sparsity=None")
    assert search.set_params(estimator__sparsity=None).fit(X).best_params_ == {"n_components": 4}


@pytest.mark.parametrize("loss", [1, 2])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_components_that_a_ridge_fades_away_end_empty(loss, dtype):
    X = DIGITS.reshape(-1, 8, 8).astype(dtype)
    model = SparseNCP(16, sparsity=None, beta_loss=loss, alpha=[20, 150][loss - 1], random_state=0)
    advice(model, X, "of 16 components are empty.*lower alpha")
    assert model.component_shares_[model.component_shares_ > 0].min() > 1e-9
    assert model.set_params(alpha=1).fit(X).component_shares_.min() > 1e-3


@pytest.mark.parametrize("hidden", [0, 0.6])
def test_cells_that_no_sample_has_are_no_wild_fills(hidden):
    """As where scatter is cut from fluorescence: here the model's own peak lies in that region."""
    rng, x = np.random.default_rng(0), np.arange(30)
    bands = np.exp(-(((x[:, None] - [12, 18]) / 5) ** 2))
    X = np.einsum("ir,jr,kr->ijk", rng.random((12, 2)), bands, bands)
    X = hide(np.where(x[:, None] < x + 8, np.nan, X) if hidden else X, hidden / 2)
    X[:, abs(x[:, None] - x) < 8] = np.nan
    model = SparseNCP(2, sparsity=None, tol=1e-2, random_state=0)
    assert model.inverse_transform(model.fit_transform(X)).max() > 2 * np.nanmax(X)


@pytest.mark.parametrize("scale", [1, DIGITS.std(axis=0) + 1])
def test_centred_data(scale):
    X, model = (DIGITS - DIGITS.mean(axis=0)) / scale, SparseNMF(sparsity=None, allow_negative=True)
    advice(model, X, r"centred.*X - X.min\(axis=0\)")
    assert model.fit(X - X.min(axis=0)).relative_error_ < 0.5
    noise = np.random.default_rng(0).normal(0, 20, X.shape)
    assert model.set_params(tol=1e-3).fit(DIGITS + noise).relative_error_ < 1


def test_components_that_t_max_left_empty():
    X, model = noisy((60, 20)), SparseNMF(4, sparsity=None, t_max=1e-9, random_state=0)
    advice(model, X, "components are empty. To fill them, raise t_max", H=np.ones((4, 20)))
    model.set_params(t_max=None).fit(X, H=np.ones((4, 20)))


def test_spikes_that_robust_has_not_found(monkeypatch):
    X, model = noisy((60, 20)), SparseNMF(4, sparsity=None, robust=True, t_max=1e-9, random_state=0)
    X[7, 3] = 100 * X.max()
    assert model.fit(X).outliers_ == (7, 3)
    monkeypatch.setattr(fit, "spikes_of", lambda data, screen: np.empty((2, 0), int))
    advice(model.set_params(t_max=None), X, r"at \(7, 3\).*has not found all such cells: put NaN")
    X[7, 3] = np.nan
    model.fit(X)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array, lambda X: hide(X, 0.2)])
@pytest.mark.slow
def test_a_budget_that_leaves_out_features_which_all_samples_have(form):
    X = load_breast_cancer().data
    model = SparseNMF(8, max_iter=5000, random_state=0)
    message = advice(model, form(X), "MaxAbsScaler does; or lift that factor's budget")
    lost = np.flatnonzero(~model.components_.any(axis=0))
    assert f"leaves {len(lost)} of 30 features" in message
    assert f"index {lost[0]} of axis 1" in message
    assert model.fit(form(MaxAbsScaler().fit_transform(X))).components_.any(axis=0).all()
    assert model.set_params(sparsity=None).fit(form(X)).components_.any(axis=0).all()


def test_an_index_of_a_tensor_is_missed_likewise_but_a_rare_feature_is_not():
    X = noisy((30, 9, 8)) + 0.1
    X[:, :, 5] /= 1000
    model = SparseNCP(4, sparsity=(None, None, 0.5), random_state=0)
    advice(model, X, "index 5 of axis 2")
    X[::2, :, 5] = 0
    assert not model.fit(X).factors_[2][5].any()


def test_a_few_components_that_a_budget_empties_are_no_fault():
    X = np.diag(np.r_[np.arange(20.0, 39), 0, 0, 0])
    model = SparseNMF(20, sparsity=None, max_nonzeros=(None, 19), random_state=0).fit(X)
    assert np.count_nonzero(model.component_shares_) == 19
    advice(model.set_params(n_components=22), X, "3 of 22 components are empty")


def test_a_grid_warns_only_of_its_poor_fits_and_from_the_users_line():
    pipeline = make_pipeline(SparseNMF(20, random_state=0), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {"sparsenmf__sparsity": [0.05, 0.3, 0.5]}, cv=2)
    with pytest.warns(DegenerateFitWarning) as caught:
        search.fit(DIGITS, load_digits().target[:400])
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_new_samples_that_a_scaler_takes_below_zero():
    known, new = np.split(load_breast_cancer().data, [100])
    model = SparseNMF(3, sparsity=None, random_state=0).fit(MinMaxScaler().fit_transform(known))
    with pytest.raises(ValueError, match=re.escape("MinMaxScaler(clip=True)")):
        model.transform(MinMaxScaler().fit(known).transform(new))
    assert model.transform(MinMaxScaler(clip=True).fit(known).transform(new)).any()


@pytest.mark.parametrize("beta_loss", [1, 2])
@pytest.mark.parametrize("remedy", [None, (0.3, 0.3, None)])
def test_the_default_budget_does_not_distort_a_tensor_in_silence(beta_loss, remedy):
    """Groups of people meet at all hours, but the budget gives each only some."""
    rng = np.random.default_rng(0)
    groups = np.eye(5).repeat(8, axis=0)
    X = rng.poisson(compose([groups, groups, rng.uniform(1, 3, (12, 5))]) + 0.01)
    model = SparseNCP(5, beta_loss=beta_loss, n_init=3, random_state=0)
    with pytest.warns(DegenerateFitWarning, match="default sparsity=0.3 may distort.*None"):
        model.fit(X)
    people = model.set_params(sparsity=remedy).fit(X).factors_[0]
    assert adjusted_rand_score(groups.argmax(axis=1), people.argmax(axis=1)) == 1


def test_nor_a_tensor_with_little_noise():
    X = planted((40, 20, 15), 4, density=0.4, noise=0.03)[0]
    model = SparseNCP(4, random_state=0)
    advice(model, X, "default sparsity=0.3 may distort")
    assert model.set_params(sparsity=None).fit(X).relative_error_ < 0.05


def test_a_tensor_in_a_poor_minimum_is_told_to_start_again():
    X = np.zeros((200, 200, 200))
    for k in (0, 12, 24):
        X[k : k + 12, k : k + 12, k : k + 12] = np.random.default_rng(k).poisson(2, (12,) * 3)
    model = SparseNCP(3, sparsity=None, beta_loss=1, random_state=0)
    advice(model, X := sparse.coo_array(X), "1 of 3 components are empty.*n_init=5")
    assert model.set_params(n_init=5).fit(X).component_shares_.min() > 0.3
