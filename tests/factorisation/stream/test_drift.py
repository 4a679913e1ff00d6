"""Streams whose later samples differ from the first."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from examples.benchmarks.measures import matched_cosine
from skggbpl import DegenerateFitWarning, SparseNCP, SparseNMF
from tests.helpers import compose, estimator_for

losses = pytest.mark.parametrize("beta", [1, 2])


def cell_types(rng):
    H = rng.lognormal(0, 1, 200) * np.exp(
        rng.normal(0, 1.5, (4, 200)) * (rng.random((4, 200)) < 0.3)
    )
    return H / H.sum(axis=1, keepdims=True)


@losses
@pytest.mark.parametrize("seed", range(3))
def test_a_late_kind_of_sample_takes_the_spare_component(beta, seed):
    rng = np.random.default_rng(seed)
    H = cell_types(rng)
    model = SparseNMF(4, sparsity=None, beta_loss=beta, random_state=0)
    model.fit(rng.poisson(500 * H[rng.integers(3, size=600)]))
    for _ in range(8):
        model.partial_fit(rng.poisson(500 * H[rng.integers(4, size=100)]))
    assert matched_cosine(model.components_, H) > 0.985


@losses
@pytest.mark.slow
def test_three_kinds_that_come_together_take_three_spare_components(beta):
    rng = np.random.default_rng(1)
    H = rng.dirichlet(np.full(200, 0.1), 7)
    model = SparseNMF(7, sparsity=None, beta_loss=beta, random_state=0)
    model.fit(rng.poisson(200 * H[rng.integers(4, size=600)]))
    for _ in range(6):
        model.partial_fit(rng.poisson(200 * H[rng.integers(7, size=150)]))
    assert matched_cosine(model.components_, H) > 0.99


@pytest.mark.filterwarnings("ignore:This batch is unlike")
@pytest.mark.slow
def test_late_topics_stay_apart_under_a_budget_that_favours_their_blend():
    rng = np.random.default_rng(0)
    H, W = rng.dirichlet(np.full(150, 0.1), 6), 200 * rng.dirichlet(np.full(6, 0.4), 2400)
    W[:1200, 4:] = 0
    params = {"sparsity": None, "max_nonzeros": (2, None), "sparsity_scope": "item"}
    model = SparseNMF(6, beta_loss=1, random_state=0, **params)
    for batch in np.split(rng.poisson(W @ H), 24):
        model.partial_fit(batch)
    assert matched_cosine(model.components_, H) > 0.95


def test_a_late_kind_joins_a_tensor_whose_fixed_components_stay():
    rng = np.random.default_rng(0)
    features = [rng.gamma(0.5, 1, (n, 3)) for n in (12, 10)]

    def batch(n_kinds):
        return rng.poisson(20 * compose([np.eye(3)[rng.integers(n_kinds, size=90)], *features]))

    model = SparseNCP(3, sparsity=None, beta_loss=1, random_state=0)
    start = [None, *(factor[:, [0, 1, 1]] + [0, 0, 0.1] for factor in features)]
    model.fit(batch(2), factors=start, fixed_components=[0])
    for _ in range(6):
        model.partial_fit(batch(3))
    assert_array_equal(model.factors_[1][:, 0], features[0][:, 0])
    assert matched_cosine(model.factors_[1].T, features[0].T) > 0.99


@losses
def test_samples_in_scan_order_warn_and_shuffling_mends_it(beta):
    rng = np.random.default_rng(0)
    H = rng.dirichlet(np.full(100, 0.1), 3)
    X = rng.poisson(200 * H[np.repeat([0, 1, 2], 400)])

    def streamed(X):
        model = SparseNMF(3, sparsity=None, beta_loss=beta, random_state=0)
        for batch in np.split(X, 12):
            model.partial_fit(batch)
        return model.components_

    with pytest.warns(DegenerateFitWarning, match="unlike the last ones.*Shuffle"):
        streamed(X)
    assert matched_cosine(streamed(rng.permutation(X)), H) > 0.99


@losses
@pytest.mark.parametrize("seen", [0.3, 0.9])
@pytest.mark.parametrize("shape", [(40,), (10, 6)])
def test_features_that_come_late_are_learnt(beta, seen, shape):
    rng = np.random.default_rng(0)
    truth = compose([rng.uniform(0.5, 1.5, (n, 2)) for n in (700, *shape)])
    X = np.where(rng.random(truth.shape) < seen, truth, np.nan)
    X[:600, -3:] = np.nan
    model = estimator_for(X, 2, sparsity=None, beta_loss=beta, alpha=0.01, tol=1e-2)
    model.fit(X[:500]).partial_fit(X[500:600]).partial_fit(X[600:650]).partial_fit(X[650:])
    late = (model.inverse_transform(model.transform(X)) - truth)[:, -3:]
    assert np.sqrt(np.mean(late**2)) < 0.15 * truth.mean()
