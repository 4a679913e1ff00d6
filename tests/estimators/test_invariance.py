"""What must change nothing: the units of X or of its weights, and cells that hold no evidence."""

import numpy as np
import pytest

from skggbpl import DegenerateFitWarning
from tests.helpers import compose, estimator_for

KL = {"beta_loss": 1}
OPTIONS = [
    {},
    {"sparsity": 0.67, "sparsity_scope": "item"},
    {"sparsity": "auto"},
    {"sparsity": "bic"},
    {"alpha": "auto"},
    {"alpha": "auto", "shrink_to": "mean"},
    {"robust": True},
    {"target_weight": 0.3},
    {"n_components": "infer"},
    {"beta_loss": 1.5},
    KL | {"sparsity": "bic"},
    KL | {"alpha": "auto"},
    KL | {"target_weight": 0.3},
]
DISPERSIONS = [
    KL | {"dispersion": each, "sparsity": "bic"} for each in (0.1, "auto", "per-feature")
]
pytestmark = pytest.mark.filterwarnings("ignore:.*no clear rank")


def counts(shape=(60, 24)):
    rng = np.random.default_rng(0)
    factors = [rng.gamma(1, 1, (n, 3)) * (rng.random((n, 3)) < 0.7) + 0.05 for n in shape]
    return rng.poisson(20 * compose(factors) * rng.gamma(20, 0.05, shape)).astype(float)


def rebuilt(X, params, weights=None):
    """The model of the first 60 samples. Only those have labels."""
    model = estimator_for(X, **{"n_components": 3, "sparsity": None, **params})
    if model.robust:
        X = X.copy()
        X.flat[[100, 555]] = 30 * np.nanmax(X)
    y = np.pad(np.arange(60.0) % 2, (0, len(X) - 60), constant_values=np.nan)
    return model.inverse_transform(model.fit_transform(X, y, weights=weights))[:60]


def assert_alike(found, expected, X, share=0.03):
    """They differ by a small share of the residual."""
    assert np.linalg.norm(found - expected) < share * np.linalg.norm(expected - X)


@pytest.mark.parametrize("params", OPTIONS, ids=str)
@pytest.mark.parametrize("shape", [(60, 24), (60, 8, 6)], ids=str)
@pytest.mark.slow
def test_the_scale_of_x(shape, params):
    X, weights = counts(shape), np.random.default_rng(0).uniform(0.5, 2, shape)
    share = 0.1 if params.get("sparsity") == "bic" else 0.03  # the noise is then estimated
    for each, scale in [(None, 1e6), (weights, 1e-6)]:
        assert_alike(rebuilt(scale * X, params, each) / scale, rebuilt(X, params, each), X, share)


@pytest.mark.parametrize("params", OPTIONS + DISPERSIONS, ids=str)
@pytest.mark.slow
def test_the_scale_of_the_weights(params):
    X, rng = counts(), np.random.default_rng(0)
    for shape, scale in [((60, 1), 1e-4), (X.shape, 1e6)]:
        weights = rng.uniform(0.5, 2, shape)
        assert_alike(rebuilt(X, params, scale * weights), rebuilt(X, params, weights), X)


@pytest.mark.parametrize("params", OPTIONS + DISPERSIONS, ids=str)
@pytest.mark.slow
def test_samples_that_hold_nothing_and_one_missing_cell(params):
    X = counts()
    expected = rebuilt(X, params)
    for value, weights in [(0, None), (np.nan, None), (5, (np.arange(90) < 60)[:, None])]:
        more = np.vstack([X, np.full((30, 24), value)])
        assert_alike(rebuilt(more, params, weights), expected, X)
    assert_alike(
        rebuilt(np.where(np.arange(X.size).reshape(X.shape) == 7, np.nan, X), params),
        expected,
        X,
        0.15,
    )


@pytest.mark.parametrize("params", DISPERSIONS, ids=str)
@pytest.mark.parametrize("scale", [0.01, 10])
@pytest.mark.slow
def test_the_scale_of_counts_is_the_level_of_their_noise(params, scale):
    X = counts()
    with pytest.warns(DegenerateFitWarning, match="scale is the level of their noise"):
        rebuilt(scale * X, params)
    rebuilt(X, params)
    rebuilt(scale * X, params | {"dispersion": 0})


@pytest.mark.parametrize("beta", [0, 1, 2])
@pytest.mark.parametrize("offset", [-2e-16, 4e-16, 1e-9, -2e-4])
@pytest.mark.slow
def test_a_beta_beside_a_named_one(beta, offset):
    X = counts() + 1
    near, named = (rebuilt(X, {"beta_loss": each}) for each in (beta + offset, beta))
    assert_alike(near, named, X, 0.03 if abs(offset) > 1e-6 else 1e-12)
