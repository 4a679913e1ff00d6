"""Data that is mostly missing, and zeros that stand for missing cells."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl import DegenerateFitWarning, HeldOutSearch, SparseNMF
from skggbpl._data import incomplete
from skggbpl._data.cells import Cells
from skggbpl._data.sparse import SparseData
from skggbpl._factorisation.losses import observed
from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    compose,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
    planted,
)

RATINGS = {"missing_values": 0, "alpha": 0.1}


def rated(shape, hidden=0.8, rank=3):
    """All the ratings, and those that were given, with 0 for the rest."""
    full = planted(shape, rank, density=0.7, noise=0.02)[0] + 0.01
    return full, np.nan_to_num(hide(full, hidden))


@pytest.fixture(params=[(80, 60), (30, 14, 12)], ids=["matrix", "tensor"])
def shape(request):
    return request.param


@ignore_fit_warnings
@pytest.mark.parametrize("hidden", [0.1, 0.8])
@pytest.mark.parametrize("loss", [1, 2])
@pytest.mark.parametrize(
    "store", [np.asarray, sparse.coo_array, lambda X: da.from_array(X, (17, *X.shape[1:]))]
)
@pytest.mark.slow
def test_zeros_mean_what_nan_does(shape, store, loss, hidden):
    X = rated(shape, hidden)[1]
    marked, params = np.where(X > 0, X, np.nan), {"beta_loss": loss, "max_iter": 4}
    expected = estimator_for(X, 3, alpha=0.1, **params).fit(marked)
    model = estimator_for(X, 3, **RATINGS, **params).fit(store(X))
    assert_allclose(model.history_["objective"], expected.history_["objective"], rtol=1e-6)
    assert_allclose(model.transform(store(X)), expected.transform(marked), atol=1e-5)
    assert model.score(store(X)) == pytest.approx(expected.score(marked))


def test_stored_zeros_and_nan_are_missing_too():
    X = sparse.csr_array(rated((80, 60))[1])
    X.data[:2] = 0, np.nan
    tidy = sparse.csr_array(np.nan_to_num(X.toarray()))
    with pytest.warns(DegenerateFitWarning, match="X stores 1 zeros"):
        found = estimator_for(X, 3, **RATINGS).fit(X).components_
    assert_array_equal(found, estimator_for(tidy, 3, **RATINGS).fit(tidy).components_)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_rest_is_predicted_in_few_iterations(shape, dtype):
    full, X = rated(shape)
    model = estimator_for(X, 3, sparsity=None, missing_values=0, alpha=0.05)
    codes = model.fit_transform(sparse.coo_array(X.astype(dtype)))
    assert np.linalg.norm(model.inverse_transform(codes) - full) < 0.06 * np.linalg.norm(full)
    assert (model.stop_reason_, codes.dtype) == ("tol", dtype)
    assert model.n_iter_ < 80


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("batch", [2**23, 100])
def test_the_objective_is_the_formula_under_every_budget(shape, scope, batch, monkeypatch):
    monkeypatch.setattr(observed, "SCRATCH", batch)
    X = rated(shape)[1]
    model = estimator_for(X, sparsity_scope=scope, **RATINGS)
    factors = [model.fit_transform(sparse.coo_array(X)), *features_of(model)]
    value = np.sum((compose(factors) - X)[X > 0] ** 2) + 0.1 * sum(np.sum(f**2) for f in factors)
    assert_feasible(factors, 0.6, scope)
    assert_monotone(model)
    assert model.objective_ == pytest.approx(value / 2)
    assert model.history_["objective"][-1] == pytest.approx(value / 2, rel=0.1)


def test_a_fixed_component_among_few_cells():
    full, (_, truth) = planted((120, 40), 3, density=0.8)
    start = np.random.default_rng(0).random((3, 40))
    start[0] = truth[:, 0]
    model = SparseNMF(3, sparsity=None, alpha=1e-3, tol=1e-3)
    model.fit(hide(full, 0.6), H=start, fixed_components=[0])
    assert_array_equal(model.components_[0], start[0])
    assert model.relative_error_ < 0.01


@ignore_fit_warnings
@pytest.mark.parametrize("loss", [1, 2])
def test_memory_follows_the_observed_cells(loss):
    rng, n = np.random.default_rng(0), 20_000
    X = sparse.coo_array((1 + rng.random(5000), rng.integers(n, size=(3, 5000))), (n, n, n))
    model = estimator_for(X, 2, beta_loss=loss, max_iter=2, **RATINGS)
    model.fit(X)  # compiling takes memory too
    tracemalloc.start()
    model.inverse_transform_at(model.fit_transform(X), X.coords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_search_hides_only_ratings(store):
    model = SparseNMF(sparsity=None, random_state=0, **RATINGS)
    search = HeldOutSearch(model, {"n_components": [1, 3]}, random_state=0).fit(
        store(rated((80, 60))[1])
    )
    assert search.best_params_ == {"n_components": 3}
    assert search.best_score_ > 0.98
    assert (
        search.inverse_transform_at(np.eye(3), (1, 7)) == search.best_estimator_.components_[1, 7]
    )
    with pytest.raises(ValueError, match="cannot be searched"):
        HeldOutSearch(model, {"missing_values": [0, np.nan]}).fit(np.eye(4))


def test_chosen_cells_are_those_of_the_whole(X):
    model = estimator_for(X)
    codes = model.fit_transform(X)
    whole = model.inverse_transform(codes)
    grid = np.ix_(*[[2, 0, 2]] * X.ndim)
    for cells in (np.nonzero(X > 1), grid, (3,) * X.ndim, ([],) * X.ndim):
        assert_allclose(model.inverse_transform_at(codes, cells), whole[cells])
    assert_allclose(
        model.inverse_transform_at(da.from_array(codes), (1, [5, 20])), whole[1].flat[[5, 20]]
    )


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        (np.zeros((5, 2), int), "tuple of 2 arrays"),
        (([0], [24]), r"indices\[1\] must hold integers from 0 to 23"),
        (([-1], [0]), r"indices\[0\]"),
        (([0.5], [0]), "integers"),
        (([0, 1], [0, 1, 2]), "one shape"),
    ],
)
def test_bad_cells(indices, message):
    model = SparseNMF(1, sparsity=None).fit(np.ones((3, 24)))
    with pytest.raises(ValueError, match=message):
        model.inverse_transform_at(np.ones((3, 1)), indices)


def test_the_search_for_wild_fills_holds_little_beside_the_ratings(monkeypatch):
    monkeypatch.setattr(incomplete, "SCRATCH", 10**4)
    count = 2 * 10**6
    cells = Cells.at((4000, 2000), np.divmod(4 * np.arange(count), 2000), np.ones(count))
    data = incomplete.IncompleteData(SparseData.of(cells, np.dtype(float)), cells, False)
    factors = [np.arange(n, dtype=float)[:, None] for n in cells.shape]
    tracemalloc.start()
    largest, peak = data.largest_fill(factors), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert largest == 3999 * 1996  # of the last film that anyone rated
    assert peak < 12 * count
