"""`sparsity="bic"` keeps the entries that the data has evidence for; and `proportions`."""

import itertools

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls

from examples.benchmarks.measures import degrees, support_f1
from skggbpl import DiagonalMetric, SparseNMF
from tests.helpers import (
    assert_monotone,
    counts,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
    planted,
)

KNOWN = {"fixed_components": "all"}


def cohort(n=80, phi=0.0):
    """Counts in which 5 of 30 known signatures occur, some more often; the codes; the library."""
    rng = np.random.default_rng(0)
    H, W = rng.dirichlet(np.full(96, 0.3), 30), np.zeros((n, 30))
    W[:, :5] = rng.uniform(300, 3000, (n, 5)) * (rng.random((n, 5)) < [1, 0.7, 0.5, 0.3, 0.2])
    return rng.poisson(W @ H * (rng.gamma(1 / phi, phi, (n, 96)) if phi else 1)), W, H


@pytest.mark.parametrize("phi", [0, pytest.param(0.05, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [1, 80])
def test_known_signatures_are_found_where_they_are(phi, n):
    X, W, H = cohort(80, phi)
    X, W = X[:n], W[:n]
    model = SparseNMF("auto", sparsity="bic", beta_loss=1, dispersion="auto" if phi else 0)
    codes = model.fit_transform(X, H=H, **KNOWN)
    assert support_f1(codes, W) > 0.98
    assert model.max_nonzeros_[0] == np.count_nonzero(codes)
    assert_array_equal(model.transform(X[-1:]), codes[-1:])
    p = ((codes > 0).sum(axis=0) + 0.5) / (n + 1)
    penalties = np.maximum(np.log(96) / 2 + np.log((1 - p) / p), 0)
    assert_allclose(model.prices_, [penalties, np.zeros(30)])
    shares = model.proportions(X)
    assert_allclose(shares.sum(axis=1), 1)
    assert np.abs(shares - W / W.sum(axis=1, keepdims=True)).sum(axis=1).mean() < 0.08


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_code_is_the_best_of_all_supports(scale):
    X, (W, H) = planted((40, 25), 5)
    X, H = scale * np.random.default_rng(0).normal(X, 0.1), H.T
    model = SparseNMF(5, sparsity="bic", allow_negative=True)
    codes = model.fit_transform(X, H=H, **KNOWN)
    penalties = model.prices_[0]
    supports = [list(s) for k in range(1, 6) for s in itertools.combinations(range(5), k)]
    for x, code in zip(X, codes, strict=True):
        best = min(nnls(H[s].T, x)[1] ** 2 / 2 + penalties[s].sum() for s in supports)
        assert np.sum((x - code @ H) ** 2) / 2 + penalties @ (code > 0) <= best * (1 + 1e-9)
    assert support_f1(codes[W.any(axis=1)], W[W.any(axis=1)]) > 0.95


@ignore_fit_warnings
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"beta_loss": 1},
        pytest.param({"beta_loss": 0}, marks=pytest.mark.slow),
        {"alpha": 0.1, "sparsity_scope": "item", "n_init": 2},
        {"metric": "row_sum"},
        {"metric": DiagonalMetric([1, 2, 3, 4])},
        {"sparsity_scope": "component", "background": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_objective_is_the_loss_plus_the_penalties(X, params, is_weighted):
    X = hide(counts(X.shape) * 3 + 1, 0.1 * is_weighted)
    weights = np.linspace(0.5, 2, X.shape[-1]) if is_weighted else None
    model = estimator_for(X, sparsity="bic", max_iter=20, **params)
    factors = [model.fit_transform(X, weights=weights), *features_of(model)]
    assert_monotone(model)
    l0_term = sum(
        (f > 0).sum(axis=0) @ penalties for f, penalties in zip(factors, model.prices_, strict=True)
    )
    ridge = params.get("alpha", 0) / 2 * sum(np.sum(f * f) for f in factors)
    assert l0_term > 0
    assert model.objective_ == pytest.approx(model.reconstruction_err_**2 / 2 + ridge + l0_term)
    assert_allclose(model.transform(X, weights=weights), factors[0], atol=1e-8)
    axis = {"factor": None, "component": 0, "item": 1}[params.get("sparsity_scope", "factor")]
    used = [np.max(np.count_nonzero(f[:, model.background_ :], axis)) for f in factors]
    assert list(model.max_nonzeros_) == used


@pytest.mark.parametrize("form", ["dense", "sparse", "float32", "dask", "stream"])
@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.slow
def test_learnt_components(form, beta):
    X, W, H = cohort(300)
    model = SparseNMF(5, sparsity=("bic", None), beta_loss=beta, random_state=0)
    if form == "stream":
        for batch in np.split(X, 3):
            model.partial_fit(batch)
    else:
        forms = {"dense": X, "sparse": sparse.csr_array(X), "float32": X.astype("f")}
        model.fit(forms.get(form, da.from_array(X, (200, -1))))
    assert degrees(model.components_, H[:5]) < 4
    assert np.count_nonzero(model.transform(X)) < (1.1, 1.35)[beta - 1] * np.count_nonzero(W)


@pytest.mark.parametrize("beta", [1, 2])
def test_the_zeros_of_components_are_found_in_a_fit_and_in_a_stream(beta):
    clean, (_, H) = planted((600, 40), 3, density=0.5)
    rng = np.random.default_rng(0)
    X = rng.poisson(30 * clean) if beta == 1 else rng.normal(clean, 0.1)
    model = SparseNMF(3, sparsity="bic", beta_loss=beta, background=False, allow_negative=True)
    model.set_params(random_state=0).fit(X[:400])
    for _ in range(2):
        assert model.max_nonzeros_[1] == pytest.approx(np.count_nonzero(H), abs=3)
        model.partial_fit(X[400:])


def test_a_stream_cannot_turn_to_penalties():
    model = SparseNMF(2, sparsity=None).fit(X := counts((30, 9)))
    with pytest.raises(ValueError, match="Start anew with fit"):
        model.set_params(sparsity="bic").partial_fit(X)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_auto_sparsifies_a_few_samples_against_a_library(n):
    X, W, H = cohort(n)
    codes = SparseNMF("auto", sparsity="auto", beta_loss=1).fit_transform(X, H=H, **KNOWN)
    assert np.count_nonzero(codes) <= np.count_nonzero(W) + n


@ignore_fit_warnings
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"beta_loss": 1},
        pytest.param({"beta_loss": 1, "dispersion": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_proportions(X, params):
    X = counts(X.shape)
    X[0] = 0
    model = estimator_for(X, sparsity=None, **params)
    parts = model.fit_transform(X)[:, :, None] * model.components_.reshape(4, -1)
    if "dispersion" in params:
        parts *= (X.reshape(len(X), -1) / (parts.sum(axis=1) + 1e-300))[:, None]
    wanted = parts.sum(axis=2) / (parts.sum(axis=(1, 2))[:, None] + 1e-300)
    for stored in X, da.from_array(X, 16):
        assert_allclose(model.proportions(stored), wanted, atol=1e-8)
    assert not wanted[0].any()
