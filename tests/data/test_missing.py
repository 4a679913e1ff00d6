import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from tensorly.datasets import load_IL2data

from skggbpl import SparseNCP, SparseNMF
from skggbpl._factorisation.losses import observed
from tests.helpers import assert_monotone, estimator_for, hide, planted


@pytest.mark.parametrize("hidden", [0.3, 0.6])
@pytest.mark.parametrize("shape", [(100, 80), (30, 20, 20)])
def test_hidden_cells_are_filled_in(shape, hidden):
    truth = planted(shape, 3, density=0.6)[0]
    X = hide(truth, hidden)
    model = estimator_for(X, 3, sparsity=0.8).fit(X)
    filled, gaps = model.inverse_transform(model.transform(X)), np.isnan(X)
    assert np.linalg.norm((filled - truth)[gaps]) < 0.01 * np.linalg.norm(truth[gaps])
    assert_monotone(model)


@pytest.mark.parametrize("hidden", [0.3, 0.7])
def test_errors_and_codes_use_only_observed_cells(X, hidden, monkeypatch):
    monkeypatch.setattr(observed, "SCRATCH", 100)  # several batches of samples
    X = hide(X, hidden)
    model = estimator_for(X, sparsity=None, max_iter=30, tol=0)
    codes = model.fit_transform(X)
    H, rows = model.components_.reshape(4, -1), X.reshape(len(X), -1)
    errors = [nnls(H.T[~np.isnan(x)], x[~np.isnan(x)])[1] for x in rows]
    assert_allclose(np.sqrt(np.nansum((rows - codes @ H) ** 2, axis=1)), errors, atol=1e-7)
    assert_allclose(model.reconstruction_err_, np.linalg.norm(errors))
    assert_allclose(model.score(X), 1 - np.sum(np.square(errors)) / np.nansum(X**2))


def test_a_wholly_missing_row_or_column_comes_back_as_zero(X):
    X[3] = X[:, 2] = np.nan
    model = estimator_for(X)
    filled = model.inverse_transform(model.fit_transform(X))
    assert model.relative_error_ < 0.4
    assert_array_equal(filled[3], 0)
    assert_array_equal(filled[:, 2], 0)
    assert_array_equal(model.transform(X[3:4]), 0)


def test_a_barely_seen_component_gets_no_absurd_weight():
    model = SparseNMF(1, sparsity=None).fit([[1.0, 1e-12]])
    assert model.inverse_transform(model.transform([[np.nan, 1.0]])).max() < 1


def test_the_il2_tensor():
    X = load_IL2data().tensor
    assert np.isnan(X).any()
    model = SparseNCP(4, sparsity=0.8, random_state=0).fit(X)
    assert model.relative_error_ < 0.3
    assert np.isfinite(model.inverse_transform(model.transform(X))).all()
