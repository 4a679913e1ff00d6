"""Counts that vary more than Poisson's."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from examples.benchmarks.measures import degrees
from skggbpl import DegenerateFitWarning, HeldOutSearch, SparseNMF
from skggbpl._kernels.families import family_of
from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    compose,
    counts,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
)

pytestmark = pytest.mark.slow


def model_for(X, dispersion, rank=3, **params):
    params = {"sparsity": None, "beta_loss": 1, "dispersion": dispersion, **params}
    return estimator_for(X, rank, **params)


def overdispersed(shape, phi, seed=0):
    rng = np.random.default_rng(seed)
    mean = 20 * compose([rng.gamma(1, 1, (n, 3)) for n in shape])
    return rng.poisson(mean * rng.gamma(1 / phi, phi, shape)).astype(float)


@pytest.mark.parametrize("phi", [1e-3, 0.3, 20])
def test_the_formulas(phi):
    family, (x, m) = family_of(1, phi), np.meshgrid([0.0, 1, 7, 3000], [0.01, 1.00001, 9, 2900])
    likelihood = [stats.nbinom.logpmf(x, 1 / phi, 1 / (1 + phi * mean)) for mean in (x, m)]
    assert_allclose(family.value(x, m), np.subtract(*likelihood), rtol=1e-6, atol=1e-9)
    slope = (family.value(x, m * (1 + 1e-5)) - family.value(x, m * (1 - 1e-5))) / (2e-5 * m)
    assert_allclose(family.slope(x, m), slope, rtol=1e-4, atol=1e-8)
    assert_allclose(family.curvature(m, m), 1 / (m + phi * m * m))


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
def test_the_objective_is_scipys_likelihood(X, scope):
    X, weights = hide(counts(X.shape), 0.1), np.arange(1.0, X.shape[-1] + 1)
    model = model_for(X, 0.5, 4, sparsity=0.7, sparsity_scope=scope, max_iter=8)
    factors = [model.fit_transform(X, weights=weights), *features_of(model)]
    means = X, compose(factors) + 1e-10 * X
    saturated, fitted = (weights * stats.nbinom.logpmf(X, 2, 1 / (1 + m / 2)) for m in means)
    assert model.objective_ == pytest.approx(np.nansum(saturated - fitted), rel=1e-5)
    assert model.dispersion_ == 0.5
    assert_monotone(model)
    assert_feasible([factor[:, 1:] for factor in factors], 0.7, scope)
    assert_allclose(model.transform(X, weights=weights), factors[0], atol=1e-7)


@pytest.mark.parametrize("phi", [0.01, 0.1, 1])
@pytest.mark.parametrize("shape", [(150, 60), (30, 20, 15)])
def test_a_planted_dispersion_is_found(phi, shape):
    X = overdispersed(shape, phi)
    assert model_for(X, "auto").fit(X).dispersion_ == pytest.approx(phi, rel=0.2)


def test_a_dispersion_near_zero_is_poissons():
    X = counts((60, 30), rank=3)
    plain = model_for(X, 0, tol=1e-9).fit(X)
    near = model_for(X, 1e-12, tol=1e-9).fit(X)
    assert near.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    assert degrees(near.components_, plain.components_) < 0.1
    assert model_for(X, "auto").fit(X).dispersion_ < 0.02


@pytest.mark.parametrize("dispersion", [0.1, "auto"])
def test_a_large_sparse_x_is_sent_to_per_feature(dispersion):
    X = sparse.random_array((20_000, 5000), density=1e-3, rng=0, format="csr").ceil()
    with pytest.raises(ValueError, match="dispersion='per-feature'"):
        model_for(X, dispersion).fit(X)
    assert model_for(X, "per-feature", 1).fit(X).dispersion_.shape == (5000,)


def noisy_genes(n=1200):
    """Counts from three programs, in which four genes come in bursts; and the programs."""
    rng = np.random.default_rng(0)
    H = np.exp(rng.normal(0, 0.5, (3, 60)))
    mean = rng.dirichlet([0.3] * 3, n) @ H * rng.lognormal(1, 0.3, (n, 1))
    mean[:, :4] *= rng.gamma(0.05, 20, (n, 4))
    return rng.poisson(mean).astype(float), H


def test_the_ratios_are_those_about_the_model_of_rank_one():
    X = noisy_genes()[0]
    sizes = X.sum(axis=1, keepdims=True)
    m = sizes * X.sum(axis=0) / X.sum()
    wanted = np.maximum(((X - m) ** 2 / sizes).sum(axis=0) / (m / sizes).sum(axis=0), 1)
    model = model_for(X, "per-feature")
    codes = model.fit_transform(X)
    assert_allclose(model.dispersion_, wanted)
    assert_allclose(model.transform(X[:5]), codes[:5], atol=1e-9)
    by_hand = model_for(X, 0).fit(
        X, H=model.components_, fixed_components="all", weights=1 / wanted
    )
    assert by_hand.objective_ == pytest.approx(model.objective_)
    assert_allclose(model.fit(hide(X, 0.2)).dispersion_, wanted, rtol=0.25)
    tensor = X.reshape(-1, 6, 10)
    assert_allclose(model_for(tensor, "per-feature", 1).fit(tensor).dispersion_.ravel(), wanted)


@pytest.mark.parametrize("form", ["sparse", "float32", "dask", "stream"])
def test_noisy_features_take_no_component(form):
    X, H = noisy_genes()
    model = model_for(X, "per-feature")
    if form == "stream":
        for batch in np.split(X, 8):
            model.partial_fit(batch)
        assert_allclose(model.dispersion_, model_for(X, "per-feature").fit(X).dispersion_)
    else:
        forms = {"sparse": sparse.csr_array(X), "float32": X.astype("f")}
        model.fit(forms.get(form, da.from_array(X, (500, -1))))
    assert degrees(model.components_[:, 4:], H[:, 4:]) < 10
    with pytest.warns(DegenerateFitWarning, match="bursts, set dispersion='per-feature'"):
        assert degrees(model_for(X, 0).fit(X).components_[:, 4:], H[:, 4:]) > 15


def test_the_negative_binomial_on_dask_in_streams_and_in_a_search():
    X = overdispersed((120, 30), 0.1)
    model = model_for(X, "auto")
    phi, score = model.fit(X).dispersion_, model.score(X)
    assert model.fit(da.from_array(X, (70, -1))).dispersion_ == pytest.approx(phi, rel=0.02)
    stream = model_for(X, "auto")
    for batch in np.split(X, 2) * 3:
        stream.partial_fit(batch)
    assert stream.score(X) == pytest.approx(score, abs=0.02)
    with pytest.raises(ValueError, match="cannot change dispersion"):
        stream.set_params(dispersion="per-feature").partial_fit(X)
    search = HeldOutSearch(model, {"n_components": [1, 3, 9]}, n_splits=1, random_state=0)
    assert search.fit(X).best_params_ == {"n_components": 3}
    with pytest.raises(ValueError, match="do not compare"):
        HeldOutSearch(SparseNMF(beta_loss=1), {"dispersion": [0, 0.1]}).fit(X)


@ignore_fit_warnings
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_auto_on_counts_that_vary_less_than_poissons(dtype):
    X = hide(counts((40, 24), rank=3), 0.1).clip(0, 3).astype(dtype)
    X[:, -1] = 0
    model = model_for(X, "auto", sparsity=("bic", None))
    codes = model.fit_transform(X)
    assert model.dispersion_ < 1e-6
    assert_allclose(model.transform(X), codes, atol=1e-5)
