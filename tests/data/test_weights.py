"""The loss is the weighted sum over the cells, in whatever shape the weights come."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import minimize, nnls
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from examples.benchmarks.measures import degrees
from skggbpl import DiagonalMetric, HeldOutSearch, SparseNCP, SparseNMF
from skggbpl._factorisation.losses.cellwise import of_cells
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
    planted,
)

pytestmark = ignore_fit_warnings

KINDS = ["sample", "feature", "cell"]
losses = pytest.mark.parametrize("beta", [1, 2])
kinds = pytest.mark.parametrize("kind", KINDS)


def weights_for(X, kind, spread=1.0, zeros=0.0):
    rng, ones = np.random.default_rng(1), [1] * (X.ndim - 1)
    shape = {"sample": (X.shape[0], *ones), "feature": X.shape[-1:], "cell": X.shape}[kind]
    return rng.lognormal(0, spread, shape) * (rng.random(shape) >= zeros)


def weighted_loss(beta, X, weights, factors):
    return np.nansum(weights * of_cells(family_of(beta), X, compose(factors)))


@losses
@kinds
def test_ones_are_no_weights(X, beta, kind):
    model = estimator_for(X, beta_loss=beta)
    assert_array_equal(
        model.fit_transform(X, weights=weights_for(X, kind, 0)), model.fit_transform(X)
    )


@losses
@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
def test_zeros_are_missing_cells_whatever_those_hold(X, beta, store):
    hidden, model = hide(X, 0.3), estimator_for(X, beta_loss=beta, max_iter=5)
    codes = model.fit_transform(np.nan_to_num(hidden, nan=-999), weights=store(hidden >= 0))
    assert_allclose(codes, model.fit_transform(hidden), atol=1e-6)


@losses
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.slow
def test_a_sample_or_feature_of_weight_zero_is_left_out(beta, store):
    X, model = (
        counts((40, 24), rank=3),
        SparseNMF(3, sparsity=None, beta_loss=beta, tol=1e-9, n_init=3),
    )
    for axis in (0, 1):
        is_kept = np.arange(X.shape[axis]) % 3 > 0
        weights = np.expand_dims(is_kept, 1 - axis)
        wanted = model.set_params(random_state=0).fit(X.compress(is_kept, axis)).objective_
        codes = model.fit_transform(store(np.where(weights, X, -1)), weights=weights)
        assert model.objective_ == pytest.approx(wanted, rel=3e-3)
        assert not model.inverse_transform(codes).compress(~is_kept, axis).any()


@pytest.mark.parametrize("beta", [0, 1, 2])
@kinds
@pytest.mark.parametrize("alpha", [0, 0.7])
@pytest.mark.slow
def test_a_code_is_scipys(beta, kind, alpha):
    X = hide(counts((12, 30)) + 0.5 * (not beta), 0.1 * (alpha > 0))
    weights = np.broadcast_to(weights_for(X, kind, 2), X.shape)
    model = SparseNMF(3, sparsity=None, beta_loss=beta, alpha=alpha, random_state=0).fit(X)
    H = model.components_
    for x, w, code in zip(X, weights, model.transform(X, weights=weights), strict=True):

        def f(a, x=x, w=w):
            return weighted_loss(beta, x, w, [a[None], H.T]) + alpha * a @ a / 2

        options = {"ftol": 1e-15, "gtol": 1e-10}
        best = minimize(f, code + 0.1, bounds=[(1e-12, None)] * 3, options=options)
        assert f(code) <= best.fun * (1 + 1e-7)
        if beta == 2 and not alpha:
            assert_allclose(code, nnls(H.T * np.sqrt(w)[:, None], x * np.sqrt(w))[0], atol=1e-8)


@losses
@kinds
@pytest.mark.parametrize(
    "params",
    [
        *({"sparsity_scope": scope} for scope in SCOPES),
        {"alpha": 0.1},
        {"alpha": 30},
        {"background": True},
    ],
    ids=str,
)
def test_a_fit_keeps_its_promises(X, beta, kind, params):
    X, weights = hide(X, 0.1 * ("alpha" in params)), weights_for(X, kind, zeros=0.1)
    model = estimator_for(X, beta_loss=beta, max_iter=12, **params)
    factors = [model.fit_transform(X, weights=weights), *features_of(model)]
    assert_monotone(model)
    scope = params.get("sparsity_scope", "factor")
    assert_feasible([factor[:, model.background_ :] for factor in factors], 0.6, scope)
    loss = weighted_loss(beta, X, weights, factors)
    assert model.reconstruction_err_**2 / 2 == pytest.approx(loss)
    assert model.objective_ < 1.1 * model.history_["objective"][-1]
    assert_allclose(model.transform(X, weights=weights), factors[0], atol=1e-7)
    full = np.broadcast_to(weights, X.shape) * ~np.isnan(X)
    mean = 0 if beta == 2 else np.nansum(full * X) / full.sum()
    null = np.nansum(full * of_cells(family_of(beta), X, mean))
    assert model.score(X, weights=weights) == pytest.approx(1 - loss / null)


@kinds
@pytest.mark.parametrize(
    "params",
    [{"solver": "palm"}, {"metric": "row_sum"}, {"metric": DiagonalMetric([1, 2, 3, 4])}],
    ids=["palm", "row_sum", "object"],
)
def test_the_papers_steps_descend(X, kind, params):
    model = estimator_for(X, max_iter=15, init="random", **params)
    objectives = model.fit(X, weights=weights_for(X, kind)).history_["objective"]
    assert_monotone(model)
    assert objectives[-1] < 0.9 * objectives[0]


@losses
@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("alpha", [0, 0.2])
def test_the_fast_paths_end_where_weights_by_cell_do(X, beta, kind, alpha):
    weights = weights_for(X, kind)
    start = estimator_for(X, beta_loss=beta, sparsity=None, alpha=alpha).fit(X, weights=weights)
    start.set_params(warm_start=True, tol=1e-8, max_iter=2000)
    ends = [start.fit(X, weights=w).objective_ for w in (weights, weights * np.ones_like(X))]
    assert ends[1] == pytest.approx(ends[0], rel=1e-4)


@losses
def test_a_shared_budget_goes_to_the_heavy_samples(beta):
    rng, is_heavy = np.random.default_rng(0), np.arange(60) < 20
    H, weights = rng.random((4, 20)) ** 3, np.where(is_heavy, 15, 1)[:, None]
    model = SparseNMF(4, sparsity=0.6, beta_loss=beta)
    X = rng.uniform(1, 2, (60, 4)) @ H
    used = (model.fit_transform(X, H=H, fixed_components="all", weights=weights) > 0).sum(axis=1)
    assert used[is_heavy].mean() > used[~is_heavy].mean() + 1


@losses
@kinds
@pytest.mark.parametrize("form", ["sparse", "float32", "dask", "dask weights", "flat"])
@pytest.mark.slow
def test_the_form_of_x_does_not_matter(beta, kind, form):
    X = counts((31, 6, 5))
    weights, params = weights_for(X, kind, zeros=0.1), {"beta_loss": beta, "max_iter": 4}
    model = estimator_for(X, init="random", sparsity_scope="item", sample_shape=(6, 5), **params)
    wanted = model.fit_transform(X, weights=weights)
    if form == "flat":
        weights = weights[:, 0] if kind == "sample" else (weights + 0 * X).reshape(31, -1)
    if form == "dask weights":
        weights = da.from_array(weights, 4)
    stored = {
        "sparse": sparse.coo_array(X),
        "float32": X.astype("f"),
        "flat": X.reshape(31, -1),
    }.get(form, da.from_array(X, 15))
    codes = np.asarray(model.fit_transform(stored, weights=weights))
    if form == "flat" and kind == "feature":  # these take the path of weights by cell
        wanted = model.fit_transform(X, weights=weights.reshape(X.shape))
    assert_allclose(codes, wanted, atol=(1e-2 if form == "float32" else 1e-6) * wanted.max())


@losses
@pytest.mark.slow
def test_sparse_weights_cost_only_their_nonzeros(beta):
    rng, shape = np.random.default_rng(0), (200_000, 100_000)
    cells = tuple(rng.integers(40, size=(2, 900)) * [[5000], [2500]])
    weights = sparse.coo_array((rng.uniform(1, 2, 900), cells), shape)
    X = sparse.coo_array((rng.poisson(1, 900), cells), shape)
    model = SparseNMF(2, sparsity=None, beta_loss=beta, alpha=0.1, max_iter=2, random_state=0)
    codes, weights = model.fit_transform(X, weights=weights), weights.tocsr().tocoo()
    x, m = X.tocsr()[weights.coords], model.inverse_transform_at(codes, weights.coords)
    assert (x == 0).any()
    loss = weights.data @ of_cells(family_of(beta), x, m)
    assert model.reconstruction_err_**2 / 2 == pytest.approx(loss)


def uncertain(seed=0, n=400):
    """Features of very different sizes, of which a tenth of the cells are far less certain."""
    rng = np.random.default_rng(seed)
    clean, (_, H) = planted((n, 20), 3, density=0.6, seed=seed)
    scales = rng.lognormal(0, 2, 20)
    U = np.where(rng.random(clean.shape) < 0.1, 5, 0.05)
    return np.abs(clean + U * rng.standard_normal(U.shape)) * scales, U * scales, H.T, scales


def test_uncertainties_lead_to_the_true_components():
    X, U, H, scales = uncertain()
    model = SparseNMF(3, sparsity=None, random_state=0)
    assert degrees(model.fit(X, weights=U**-2).components_ / scales, H) < 2
    assert degrees(model.fit(X).components_ / scales, H) > 10


@losses
@pytest.mark.parametrize("begins_with_fit", [False, True])
def test_a_stream_heeds_them(beta, begins_with_fit):
    X, U, H, scales = uncertain(n=1200)
    weights, model = U**-2 * scales ** (2 - beta), SparseNMF(3, sparsity=None, beta_loss=beta)
    if begins_with_fit:
        model.set_params(random_state=0).fit(X[:100], weights=weights[:100])
    for rows in np.split(np.arange(1200), 12):
        model.set_params(random_state=0).partial_fit(X[rows], weights=weights[rows])
    assert degrees(model.components_ / scales, H) < 3


@losses
@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_stream_ends_near_the_fit(X, beta, kind):
    weights, model = weights_for(X, kind, zeros=0.1), estimator_for(X, beta_loss=beta, sparsity=0.8)
    wanted = model.fit(X, weights=weights).score(X, weights=weights)
    for _ in range(5):
        model.partial_fit(X, weights=weights)
    assert model.score(X, weights=weights) > wanted - 0.03


@kinds
def test_fixed_components_and_auto(kind):
    X, (_, H) = planted((60, 20), 3, density=0.6)
    start, weights = np.vstack([H.T[:2], np.ones(20)]), weights_for(X, kind)
    model = SparseNMF(3, sparsity=("auto", None), alpha=1e-9, tol=1e-8, random_state=0)
    model.fit(X, H=start, fixed_components=[0, 1], weights=weights)
    assert_array_equal(model.components_[:2], start[:2])
    assert model.relative_error_ < 2e-3


def test_a_search_scores_by_them():
    X, U, _, _ = uncertain(n=150)
    model = SparseNMF(sparsity=None, random_state=0)
    search = HeldOutSearch(model, {"n_components": [2, 3, 8]}, n_splits=1, random_state=0)
    codes = search.fit_transform(X, weights=U**-2)
    assert search.best_params_ == {"n_components": 3}
    assert search.best_score_ > 0.99
    assert_allclose(codes, search.best_estimator_.transform(X, weights=U**-2))
    assert search.score(X, weights=U**-2) > 0.99


def test_they_are_routed():
    X, U, _, _ = uncertain(n=90)
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseNMF(3, sparsity=None, random_state=0).set_fit_request(weights=True)
        model.set_transform_request(weights=True).set_score_request(weights=True)
        grid = {"n_components": [1, 3]}
        assert GridSearchCV(model, grid, cv=2).fit(X, weights=U**-2).best_score_ > 0.99
        wanted = model.fit_transform(X, weights=U**-2)
        for step in model, HeldOutSearch(model, grid, n_splits=1):
            pipeline = make_pipeline(step, "passthrough")
            assert_allclose(pipeline.fit_transform(X, weights=U**-2), wanted, atol=1e-8)
            assert_allclose(pipeline.transform(X, weights=U**-2), wanted, atol=1e-8)


def test_tables_are_matched_by_label():
    X = pd.DataFrame(counts((12, 12)), range(100, 112), range(200, 212))
    weights = pd.DataFrame(weights_for(X.to_numpy(), "cell"), X.index, X.columns)
    model = estimator_for(X, sparsity=None)
    for table, plain in [
        (weights.iloc[::-1, ::-1], weights.to_numpy()),
        (weights.iloc[0, ::-1], weights.to_numpy()[0]),
        (weights.iloc[::-1, 0], weights.to_numpy()[:, :1]),
    ]:
        wanted = model.fit_transform(X, weights=plain)
        assert_allclose(model.fit_transform(X, weights=table), wanted)
        assert_allclose(model.transform(X.iloc[:, ::-1], weights=table), wanted, atol=1e-9)
    with pytest.raises(ValueError, match=r"labels of weights.*lacks \[200\]"):
        model.fit(X, weights=weights.rename(columns={200: 0}))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-np.ones(24), "finite and not negative; got -1"),
        (np.full((40, 24), np.inf), "finite and not negative; got inf"),
        (-sparse.eye_array(40, 24), "finite and not negative"),
        (np.full((40, 1), np.nan), "weights holds NaN"),
        (np.full((40, 24), np.nan), "weights holds NaN"),
        (np.ones(40), r"shape \(40,\) cannot be broadcast.*\(40, 1\) for one weight a sample"),
        (np.ones((2, 40, 24)), "cannot be broadcast"),
        (np.full(24, "a"), "weights is not valid"),
    ],
)
@pytest.mark.parametrize("store", [np.asarray, da.from_array])
def test_bad_weights(weights, message, store):
    model = SparseNMF(2)
    with pytest.raises(ValueError, match=message):
        model.fit(store(counts((40, 24))), weights=weights)
    assert not hasattr(model, "components_")


@pytest.mark.parametrize("method", ["fit", "fit_transform", "partial_fit", "score"])
@pytest.mark.parametrize("estimator", [SparseNMF, SparseNCP])
def test_sample_weight_is_refused_by_naming_weights(estimator, method):
    with pytest.raises(TypeError, match="Pass weights"):
        getattr(estimator(2), method)(counts((9, 4)), sample_weight=np.ones(9))
