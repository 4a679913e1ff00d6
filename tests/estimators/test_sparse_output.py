"""`sparse_output`."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

from skggbpl import SparseNMF
from skggbpl._estimators import fitted
from tests.helpers import estimator_for, hide, ignore_fit_warnings

pytestmark = ignore_fit_warnings


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.coo_array, lambda X: hide(X, 0.2)])
@pytest.mark.parametrize("weighs", [None, "samples", "features", "cells", "listed cells"])
@pytest.mark.parametrize("params", [{}, {"beta_loss": 1}, {"robust": True}], ids=str)
def test_the_codes_are_the_dense_ones(X, form, weighs, params, monkeypatch):
    monkeypatch.setattr(fitted, "_DENSE_AT_ONCE", 4 * 13)
    cells = np.random.default_rng(0).uniform(0.5, 2, X.shape)
    weights = {
        "samples": cells.mean(axis=tuple(range(1, X.ndim)), keepdims=True),
        "features": cells[:1],
        "cells": cells,
        "listed cells": sparse.coo_array(cells * (cells > 0.7)),
    }.get(weighs)
    model, X = estimator_for(X, sparse_output=True, max_iter=10, **params), form(X)
    found = [model.fit_transform(X, weights=weights), model.transform(X, weights=weights)]
    dense = model.set_params(sparse_output=False).transform(X, weights=weights)
    for codes in found:
        assert (type(codes), codes.dtype) == (sparse.csr_array, dense.dtype)
        assert codes.nnz == np.count_nonzero(dense)
        assert_allclose(codes.toarray(), dense, atol=1e-5 * dense.max())
    assert_array_equal(model.inverse_transform(codes), model.inverse_transform(codes.toarray()))


def test_all_the_dense_codes_are_never_held(monkeypatch):
    monkeypatch.setattr(fitted, "_DENSE_AT_ONCE", 2**14)
    X = sparse.random_array((20_000, 100), density=0.03, format="csr", rng=0)
    model = SparseNMF(50, max_nonzeros=(2, None), sparsity_scope="item", sparse_output=True)
    model.set_params(max_iter=2, random_state=0).fit(X[:500]).transform(X[:500])
    tracemalloc.start()
    codes = model.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(codes.shape) / 2


def test_a_table_is_refused_before_any_work(X):
    model = estimator_for(X, sparse_output=True)
    with config_context(transform_output="polars"), pytest.raises(ValueError, match="Polars out"):
        model.fit_transform(X)
    assert not hasattr(model, "n_components_")
    with pytest.raises(ValueError, match="Set sparse_output=False"):
        model.set_output(transform="pandas").fit(X).transform(X)
    assert sparse.issparse(model.set_output(transform="default").transform(X))


@pytest.mark.slow
def test_on_dask_the_chunks_are_sparse(X):
    model = estimator_for(X, sparse_output=True)
    codes = model.fit_transform(da.from_array(X, ((17, 0, len(X) - 17), *X.shape[1:])))
    assert all(type(block.compute()) is sparse.csr_array for block in codes.blocks.ravel())
    assert_allclose(codes.compute().toarray(), model.transform(X).toarray(), atol=1e-9)
    expected = model.inverse_transform(model.transform(X))
    assert_allclose(model.inverse_transform(codes).compute(), expected, atol=1e-9)
