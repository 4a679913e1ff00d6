import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skggbpl import HeldOutSearch, SparseNMF
from skggbpl._data import holdout
from skggbpl._data.weighing import Weighted
from tests.helpers import estimator_for, hide, ignore_fit_warnings, planted

pytestmark = ignore_fit_warnings


def search_for(X, grid, params=None, **options):
    return HeldOutSearch(estimator_for(X, **params or {}), grid, random_state=0, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shape", "rank"), [((120, 90), 5), ((30, 25, 20), 3)])
@pytest.mark.slow
def test_the_planted_rank_is_found(shape, rank, seed):
    X = planted(shape, rank, seed=seed)[0]
    X += 0.3 * X.std() * np.random.default_rng(seed).standard_normal(shape)
    grid = {"n_components": range(rank - 2, rank + 4), "sparsity": [0.1, 0.6]}
    search = search_for(X, grid, {"allow_negative": True}).fit(X)
    assert search.best_params_ == {"n_components": rank, "sparsity": 0.6}
    table = pd.DataFrame(search.cv_results_)
    assert table.loc[search.best_index_, "rank_test_score"] == 1
    assert table["param_n_components"][table["mean_train_score"].idxmax()] > rank
    assert search.transform(X).shape == (len(X), rank)


@pytest.mark.slow
def test_sparse_and_parallel_searches_agree_with_the_plain_one(X):
    X, grid = hide(X * (X.mean() < X), 0.05), {"n_components": [2, 3]}
    plain = search_for(X, grid).fit(X).cv_results_["mean_test_score"]
    other = search_for(X, grid, n_jobs=2).fit(sparse.coo_array(X))
    assert_allclose(other.cv_results_["mean_test_score"], plain, rtol=1e-6)


@pytest.mark.slow
def test_a_few_wild_predictions_do_not_choose_the_rank():
    """A hidden cell that alone marks a source leaves that source's code free."""
    rng = np.random.default_rng(4)
    mean = rng.lognormal(0, 1.5, (300, 5)) @ (rng.dirichlet(np.full(13, 0.15), 5) + 1e-4)
    U = (0.1 * mean + 0.01 * np.median(mean, axis=0)) * np.where(rng.random((300, 13)) < 0.3, 10, 1)
    X = np.abs(rng.normal(mean, U))
    search = search_for(X, {"n_components": [1, 4, 5, 7]}, {"sparsity": None}).fit(X, weights=U**-2)
    assert search.best_params_ == {"n_components": 5}
    assert search.best_index_ == search.cv_results_["mean_test_score"].argmax()


def test_sampled_zeros_are_weighted_to_stand_for_all(monkeypatch):
    monkeypatch.setattr(holdout, "ENOUGH_CELLS", 0)
    X = sparse.random_array((1000, 1000), density=0.01, rng=0)
    parts = holdout.held_out(Weighted(X), X.shape, 0.1, seed=0, zeros_are_missing=False)
    assert sum(cells.count for cells in parts) < 12_000
    assert sum(cells.weights.sum() for cells in parts) == pytest.approx(100_000, rel=0.01)
    for cells in parts:
        assert_array_equal(X.toarray()[tuple(cells.coords())], cells.values)


@parametrize_with_checks(
    [HeldOutSearch(SparseNMF(max_iter=5, random_state=0), {"n_components": [1, 2]}, n_splits=1)]
)
@pytest.mark.slow
def test_check_estimator(estimator, check):
    check(estimator)


def test_without_refit_there_is_no_model(X):
    search = search_for(X, {"n_components": [2]}).fit(X).set_params(refit=False).fit(X)
    with pytest.raises(NotFittedError, match="refit=True"):
        search.transform(X)


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"holdout": 1}, np.ones((5, 5)), "holdout"),
        ({"n_splits": 0}, np.ones((5, 5)), "n_splits"),
        ({"estimator": "nmf"}, np.ones((5, 5)), "must be a SparseNMF"),
        ({"param_grid": {"sparsity": [0.5, 30]}}, np.ones((5, 5)), "max_nonzeros"),
        ({"param_grid": []}, np.ones((5, 5)), "no candidate"),
        ({}, np.zeros((5, 5)), "at least 2 nonzero"),
        ({}, da.ones((5, 5)), "needs X in memory"),
    ],
)
def test_errors(options, X, message):
    with pytest.raises(ValueError, match=message):
        HeldOutSearch(**{"estimator": SparseNMF(), "param_grid": {}, **options}).fit(X)


@pytest.mark.parametrize("routing", [False, True])
def test_known_components_reach_every_fit_in_the_order_of_x(routing):
    X, (_, H) = planted((60, 30), 3, density=0.7)
    X, H = (pd.DataFrame(a).add_prefix("gene") for a in (X, H.T))
    params = {"H": H.iloc[:, ::-1], "fixed_components": "all"}
    with config_context(enable_metadata_routing=routing):
        model = SparseNMF("auto")
        if routing:
            model.set_fit_request(H=True, fixed_components=True)
        else:
            params = {f"search__{name}": value for name, value in params.items()}
        search = HeldOutSearch(model, {"sparsity": [0.3, None]}, random_state=0)
        Pipeline([("search", search), ("last", MaxAbsScaler())]).fit(X, **params)
    assert search.best_score_ > 0.999
    assert_array_equal(search.best_estimator_.components_, H)
    assert_array_equal(search.feature_names_in_, X.columns)
    assert search.score(X[:9]) == search.best_estimator_.score(X[:9])
    assert not hasattr(search.fit(X.to_numpy(), H=H.to_numpy()), "feature_names_in_")
