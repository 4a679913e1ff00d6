"""Every way of storing X against plain NumPy."""

import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skggbpl._data.algebra import without
from skggbpl._data.cells import Cells
from skggbpl._data.local import local_data
from skggbpl._parallel import slices, threads
from tests.helpers import SCOPES, compose, counts, estimator_for, hide, ignore_fit_warnings
from tests.paper import khatri_rao

SHAPES = [(9, 7), (1, 5), (12, 20, 17), (3, 40, 2), (10, 1, 18), (9, 4, 3, 17), (2, 3, 2, 3, 2)]


@pytest.fixture(autouse=True)
def split_even_small_work(monkeypatch):
    monkeypatch.setattr(threads, "SMALL_WORK", 2)
    with threads.team():
        yield


@pytest.mark.parametrize("hidden", [0, 0.2, 0.8])
@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("shape", SHAPES)
def test_products_follow_changing_factors(shape, store, hidden):
    rng = np.random.default_rng(0)
    X = hide(rng.random(shape) * (rng.random(shape) < 0.7), hidden)
    data = local_data(store(X), shape[1:], if_negative=None)
    factors = [rng.random((n, 3)) for n in shape]
    in_turn = list(range(len(shape))) * 2
    for mode in itertools.chain(in_turn, rng.integers(len(shape), size=6)):
        model = compose(factors)
        filled = np.moveaxis(np.where(np.isnan(X), model, X), mode, 0)
        others = khatri_rao(without(factors, mode))
        assert_allclose(
            data.filled_mttkrp(factors, mode), filled.reshape(shape[mode], -1) @ others, atol=1e-12
        )
        assert_allclose(data.gram(without(factors, mode)), others.T @ others)
        assert_allclose(data.squared_error(factors, 4), np.nansum((X - model) ** 2))
        assert_allclose(data.exact_squared_error(factors), np.nansum((X - model) ** 2))
        factors[mode] = rng.random((shape[mode], 3))


def test_three_modes_take_one_and_a_half_passes(monkeypatch):
    data = local_data(np.ones((20, 20, 20)), (20, 20), if_negative=None)
    passes, contract = [], data._contract
    monkeypatch.setattr(data, "_contract", lambda w: passes.append(1) or contract(w))
    factors = [np.ones((20, 2)) for _ in range(3)]
    for mode in [0, 1, 2] * 4:
        factors[mode] = data.mttkrp(without(factors, mode), mode) / 400
    assert len(passes) == 6


def peak_bytes(X):
    model = estimator_for(X, 3, max_iter=2, sparsity=None).fit(X)  # loads the kernels
    tracemalloc.start()
    try:
        model.fit(X)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@ignore_fit_warnings
def test_a_dense_tensor_is_not_copied():
    X = np.random.default_rng(0).random((120, 100, 100))
    assert peak_bytes(X) < X.nbytes / 2


@ignore_fit_warnings
@pytest.mark.parametrize("shape", [(10_000, 10_000), (5000, 5000, 5000)])
def test_sparse_data_is_not_made_dense(shape):
    coords = np.random.default_rng(0).integers(5000, size=(len(shape), 20_000))
    assert peak_bytes(sparse.coo_array((np.ones(20_000), tuple(coords)), shape)) < 2e7


def test_a_product_in_float64_does_not_copy_all_the_values():
    rng = np.random.default_rng(0)
    X, factor = sparse.csr_array(rng.random((2000, 500), np.float32)), rng.random((500, 70))
    cells = Cells(X.shape, X.indptr, [X.indices], X.data)
    assert_allclose(cells.mttkrp([factor], 0), X @ factor)
    tracemalloc.start()
    cells.mttkrp([factor], 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.data.nbytes


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("loss", [2, 1])
@pytest.mark.slow
def test_many_threads_give_the_fit_of_one(loss, scope, monkeypatch):
    X, fits = sparse.csr_array(counts((120, 10))), []
    monkeypatch.setattr(slices, "_LEAST_ROWS", 1)
    for size in (1, 5):
        monkeypatch.setattr(threads._local, "team", (ThreadPoolExecutor(2), size))
        model = estimator_for(X, beta_loss=loss, sparsity=0.5, sparsity_scope=scope, max_iter=5)
        fits.append(model.fit_transform(X))
    assert_allclose(*fits, atol=1e-7)
