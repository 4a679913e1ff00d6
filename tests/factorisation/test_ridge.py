"""`alpha="auto"`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.svm import SVC

from skggbpl import DegenerateFitWarning, SparseNMF
from tests.helpers import estimator_for, hide, ignore_fit_warnings, noisy


@pytest.mark.parametrize(("shape", "place"), [((200, 90), 40), ((30, 200), 15)])
@ignore_fit_warnings
def test_it_is_a_share_of_a_singular_value(shape, place):
    X = noisy(shape)
    expected = 0.3 * np.linalg.svd(X, compute_uv=False)[place - 1]
    for form in (X, sparse.csr_array(X), np.float32(X)):
        model = SparseNMF(3, alpha="auto", max_iter=1).fit(form)
        assert_allclose(model.alpha_, [expected] * 2, rtol=0.1)


@pytest.mark.parametrize("shape", [(30, 9, 8), (30, 6, 4, 3)])
@ignore_fit_warnings
def test_a_tensors_is_that_of_its_samples_as_rows_however_short_a_side_is(shape):
    X, n_modes = noisy(shape), len(shape)
    value = np.linalg.svd(X.reshape(30, -1), compute_uv=False)[14]
    expected = 0.3 ** (n_modes - 1) * value ** (2 - 2 / n_modes)
    for form in (X, sparse.coo_array(X)):
        assert_allclose(estimator_for(X, alpha="auto", max_iter=1).fit(form).alpha_, expected)


@pytest.mark.parametrize("target_weight", [0, 1])
@pytest.mark.parametrize("beta_loss", [2, 1])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_it_follows_the_scale_of_x_and_of_the_weights(X, beta_loss, missing, target_weight):
    X, y = hide(X, missing), np.arange(len(X)) % 2
    model = estimator_for(X, alpha="auto", beta_loss=beta_loss, sparsity=None, tol=1e-3)
    expected = pytest.approx(
        model.set_params(target_weight=target_weight).fit(X, y).objective_, 0.02
    )
    assert model.fit(1e6 * X, y).objective_ / 1e6**beta_loss == expected
    assert model.fit(X, y, weights=np.full(X.shape[1:], 1e4)).objective_ / 1e4 == expected


def test_fixed_components_are_refused():
    with pytest.raises(ValueError, match=r"cannot take fixed components.*Set alpha to a number"):
        SparseNMF(2, alpha="auto").fit(noisy((9, 6)), H=np.eye(2, 6), fixed_components=[0])


def test_it_does_not_hide_that_a_budget_emptied_most_components():
    model = SparseNMF(8, sparsity=None, max_nonzeros=(None, 3), alpha="auto", random_state=0)
    with pytest.warns(DegenerateFitWarning, match="of 8 components are empty"):
        model.fit(load_digits().data[:200])


def test_the_fitted_ridges_repeat_the_fit(X):
    model = estimator_for(X, alpha=["auto"] * (X.ndim - 1) + [0.5])
    codes = model.fit_transform(X)
    assert model.alpha_[-1] == 0.5 != model.alpha_[0]
    assert_array_equal(estimator_for(X, alpha=model.alpha_).fit_transform(X), codes)
    assert estimator_for(X).fit(X).alpha_ == (0,) * X.ndim


def test_a_stream_keeps_the_ridge_of_its_first_call(X):
    model = estimator_for(X, alpha="auto").partial_fit(X)
    first = model.alpha_
    assert model.partial_fit(2 * X).alpha_ == first
    assert min(first) > 0
    assert model.set_params(alpha=2).partial_fit(X).alpha_ == (2,) * X.ndim


@pytest.mark.slow
def test_at_a_high_rank_it_helps_a_classifier_and_may_empty_components_in_silence():
    X, y = load_digits(return_X_y=True)

    def accuracy(model):
        return SVC().fit(model.fit_transform(X[:200]), y[:200]).score(model.transform(X), y)

    ridged = SparseNMF(150, alpha="auto", random_state=0)
    assert accuracy(ridged) > accuracy(SparseNMF(150, random_state=0)) + 0.02
    with pytest.warns(DegenerateFitWarning, match="components are empty"):
        ridged.set_params(alpha=ridged.alpha_).fit(X[:200])
