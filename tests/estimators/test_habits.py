"""What users of scikit-learn's `NMF` expect."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.decomposition import NMF, MiniBatchNMF

from skggbpl import SparseNCP, SparseNMF
from tests.helpers import SCOPES, estimator_for, ignore_fit_warnings, noisy, planted

pytestmark = ignore_fit_warnings

MATRIX = noisy((30, 8))


@pytest.mark.parametrize("n_components", ["auto", None, 3])
@pytest.mark.parametrize("init", [None, "random", "nndsvd", "nndsvda", "nndsvdar"])
@pytest.mark.slow
def test_the_same_call_fits_as_well(n_components, init):
    ours, theirs = SparseNMF(n_components, init=init, sparsity=None), NMF(n_components, init=init)
    ours.set_params(random_state=0).fit(MATRIX)
    theirs.set_params(random_state=0).fit(MATRIX)
    assert ours.components_.shape == theirs.components_.shape
    assert ours.reconstruction_err_ < 1.02 * theirs.reconstruction_err_ + 0.01 * np.linalg.norm(
        MATRIX
    )


@pytest.mark.parametrize("init", ["random", "nndsvda", "nndsvdar"])
def test_these_starts_serve_tensors_and_budgets_too(X, init):
    model = estimator_for(X, init=init)
    assert np.mean(model.fit_transform(X) > 0) <= 0.6
    assert model.relative_error_ < 1.3 * estimator_for(X).fit(X).relative_error_


@pytest.mark.parametrize("start", [{"H": np.ones((3, 8))}, {"W": np.ones((30, 3))}])
def test_the_rank_of_a_start(start):
    assert SparseNMF("auto").fit(MATRIX, **start).n_components_ == 3
    with pytest.raises(ValueError, match="must have shape"):
        SparseNMF(None).fit(MATRIX, **start)


@pytest.mark.parametrize("estimator", [SparseNMF, SparseNCP])
@pytest.mark.parametrize(
    ("name", "instead"),
    [
        ("alpha_W", "alpha="),
        ("l1_ratio", "sparsity"),
        ("shuffle", "n_init"),
        ("batch_size", "partial_fit"),
        ("forget_factor", "recent samples"),
    ],
)
def test_a_parameter_that_we_lack_names_what_to_use(estimator, name, instead):
    with pytest.raises(TypeError, match=instead):
        estimator(**{name: 1})
    with pytest.raises(ValueError, match=instead):
        estimator().set_params(**{name: 1})


@pytest.mark.parametrize("theirs", [NMF, MiniBatchNMF])
def test_every_parameter_that_we_lack_has_its_advice(theirs):
    for name in theirs().get_params().keys() - SparseNMF().get_params().keys():
        with pytest.raises(TypeError, match=f"has no parameter '{name}'. [A-Z]"):
            SparseNMF(**{name: 1})


@pytest.mark.parametrize(("solver", "loss"), [("mu", "kullback-leibler"), ("cd", "frobenius")])
def test_their_solvers_mean_our_default(X, solver, loss):
    model = estimator_for(X, solver=solver, beta_loss=loss).fit(X)
    assert_array_equal(model.components_, estimator_for(X, beta_loss=loss).fit(X).components_)
    assert model.solver == solver


@pytest.mark.parametrize("store", [np.float32, list, pd.Series, da.from_array, sparse.coo_array])
def test_one_code_as_a_vector_gives_one_sample(X, store):
    model = estimator_for(X)
    codes = model.fit_transform(X)
    sample = model.inverse_transform(store(codes[3]))
    assert sample.shape == X.shape[1:]
    assert_allclose(sample, model.inverse_transform(codes)[3], rtol=1e-5)


def test_known_signatures_in_one_call():
    rng = np.random.default_rng(0)
    known = rng.dirichlet(np.full(96, 0.3), 12)
    exposures = rng.permuted(np.pad(100 + 900 * rng.random((15, 4)), ((0, 0), (0, 8))), axis=1)
    model = SparseNMF("auto", max_nonzeros=4, sparsity_scope="item")
    assert_allclose(
        model.fit_transform(exposures @ known, H=known, fixed_components="all"),
        exposures,
        atol=1e-6,
    )
    assert_array_equal(model.components_, known)
    assert model.max_nonzeros_ == (4, 12)


@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("init", ["auto", "uniform"])
def test_drawn_components_come_largest_first(X, init, scope):
    shares = estimator_for(X, 6, init=init, sparsity_scope=scope).fit(X).component_shares_
    assert np.all(np.diff(shares) <= 0)


def test_given_components_keep_their_order():
    _, (W, H) = planted((40, 30), 3)
    W *= [1, 2, 4]
    model = SparseNMF(3, sparsity=None).fit(W @ H.T, H=H.T)
    assert np.all(np.diff(model.component_shares_) > 0)


@pytest.mark.parametrize("shape", [(100, 80), (30, 25, 20)])
def test_true_components_are_stable_and_those_that_fit_noise_are_not(shape):
    X = planted(shape, 3, density=0.5)[0]
    X += 0.3 * X.std() * np.random.default_rng(0).standard_normal(shape)
    model = estimator_for(X, 5, sparsity=0.4, n_init=4, allow_negative=True).fit(X)
    assert model.component_stability_[:3].min() > 0.9 > model.component_stability_[3:].min()
    assert not hasattr(model.set_params(n_init=1).fit(X), "component_stability_")
    assert np.isnan(model.set_params(n_init=2, t_max=1e-9).fit(X).component_stability_).all()
