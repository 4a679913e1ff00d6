"""The Kullback-Leibler loss."""

import itertools

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import kl_div
from sklearn.decomposition import NMF
from sklearn.preprocessing import normalize

from examples.benchmarks.measures import degrees
from skggbpl import DegenerateFitWarning, DiagonalMetric, HeldOutSearch, SparseNMF
from skggbpl._data.local import local_data
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.losses.base import in_full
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
    scene,
)

KL = {"beta_loss": "kullback-leibler"}


@pytest.fixture(params=[(40, 24), (30, 9, 8), (12, 5, 4, 6)], ids=["matrix", "tensor", "4-way"])
def X(request):
    return counts(request.param)


def divergence(X, model):
    return np.nansum(kl_div(X, model + 1e-10 * X))


def best_code(x, H, alpha=0.0):
    """SciPy's minimum for one row."""
    x, H = x[~np.isnan(x)], H[:, ~np.isnan(x)]

    def f(w):
        slope = H @ (1 - x / (w @ H + 1e-10 * x + 1e-300)) + alpha * w
        return divergence(x, w @ H) + alpha * w @ w / 2, slope

    options = {"ftol": 1e-15, "gtol": 1e-10}
    bounds = [(1e-12, None)] * len(H)
    return minimize(f, np.ones(len(H)), jac=True, bounds=bounds, options=options)


@ignore_fit_warnings
@pytest.mark.parametrize("hidden", [0, 0.2, 0.7])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scope", SCOPES)
def test_the_objective_is_the_formula_and_budgets_hold(X, scope, dtype, hidden):
    X = hide(X, hidden).astype(dtype)
    model = estimator_for(X, 5, sparsity=0.5, sparsity_scope=scope, alpha=0.1, **KL)
    factors = [model.fit_transform(X), *features_of(model)]
    X, factors = X.astype(float), [factor.astype(float) for factor in factors]
    value, null = divergence(X, compose(factors)), divergence(X, np.nanmean(X))

    assert model.background_
    assert_feasible([factor[:, 1:] for factor in factors], 0.5, scope)
    assert_monotone(model)
    assert model.objective_ == pytest.approx(value + 0.05 * sum(np.sum(f**2) for f in factors))
    assert model.reconstruction_err_ == pytest.approx(np.sqrt(2 * value))
    assert model.relative_error_ == pytest.approx(np.sqrt(value / null))
    assert model.score(X) == pytest.approx(1 - value / null, rel=1e-4)
    assert model.history_["objective"][-1] == pytest.approx(model.objective_, rel=0.05)


def test_the_error_is_defined_as_in_scikit_learn():
    X = counts((40, 24))
    peer = NMF(1, solver="mu", **KL).fit(X)  # at rank 1 the minimum is unique
    model = SparseNMF(1, beta_loss=1).fit(X)
    assert model.reconstruction_err_ == pytest.approx(peer.reconstruction_err_, rel=1e-6)


@pytest.mark.parametrize(("rank", "n_features"), [(1, 5), (6, 30), (20, 70), (12, 4)])
@pytest.mark.parametrize(("alpha", "hidden"), [(0, 0), (0.5, 0.3)])
def test_a_code_is_scipys_minimiser(rank, n_features, alpha, hidden):
    H = np.random.default_rng(0).random((rank, n_features)) ** 3
    X = hide(counts((15, n_features)), hidden)
    model = SparseNMF(rank, sparsity=None, alpha=alpha, **KL)
    for x, w in zip(X, model.fit_transform(X, H=H, fixed_components="all"), strict=True):
        best = best_code(x, H, alpha)
        assert divergence(x, w @ H) + alpha * w @ w / 2 <= best.fun + 1e-9
        if rank < n_features / 3:
            assert_allclose(w, best.x, atol=1e-4)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("limit", [1, 2])
def test_a_budgeted_code_is_that_of_brute_force(limit, background):
    rng = np.random.default_rng(0)
    H = rng.random((6, 25)) ** 4 + 0.01
    X = rng.poisson(3 * rng.random((25, 6)) @ H).astype(float)
    model = SparseNMF(6, max_nonzeros=limit, sparsity_scope="item", background=background, **KL)
    codes = model.fit_transform(X, H=H, fixed_components="all")
    supports = [
        [0] * background + [*s] for s in itertools.combinations(range(background, 6), limit)
    ]
    best = np.array([min(best_code(x, H[s]).fun for s in supports) for x in X])
    found = np.array([divergence(x, w @ H) for x, w in zip(X, codes, strict=True)])
    assert np.all(found > best - 1e-6)
    assert np.mean(found < best + 1e-6) > 0.9  # the rest would need two swaps at once


def test_saliencies_add_up_to_what_the_topics_explain():
    X, H = counts((20, 30)), np.random.default_rng(0).random((6, 30)) ** 3 + 0.01
    rows = loss_on(local_data(X, (30,), None), family_of(1)).sample_rows([H.T.copy()], 0.0, 1)
    saliency = rows.appraise(rows.minimise(), in_full(0, np.zeros(6)))
    expected = [best_code(x, H[:1]).fun - best_code(x, H).fun for x in X]
    assert not saliency[:, 0].any()
    assert_allclose(saliency.sum(axis=1), expected, atol=0.01)


@pytest.mark.parametrize("shape", [(300, 60), (60, 25, 20)])
@pytest.mark.parametrize("sparsity", [None, 0.45, "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_planted_factors_are_recovered(shape, sparsity, seed):
    rates, truth = planted(shape, 4, seed=seed)
    X = np.random.default_rng(seed).poisson(10 * rates)
    model = estimator_for(X, sparsity=sparsity, background=False, random_state=seed, **KL)
    found = features_of(model.fit(X))[0]
    cosines = (found / np.linalg.norm(found, axis=0)).T @ (
        truth[1] / np.linalg.norm(truth[1], axis=0)
    )
    assert cosines[linear_sum_assignment(cosines, maximize=True)].min() > 0.99


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
def test_a_code_does_not_depend_on_its_batch_or_container(X, scope):
    model = estimator_for(X, 5, sparsity=0.4, sparsity_scope=scope, **KL)
    codes = model.fit_transform(X)
    assert_allclose(np.vstack([model.transform(x[None]) for x in X]), codes, rtol=1e-9)
    assert_array_equal(model.transform(sparse.coo_array(X)), codes)


def test_unseen_features_and_empty_samples_stay_finite():
    X = counts((40, 24))
    X[:, 3] = X[5] = 0
    model = estimator_for(X, **KL).fit(X)
    new = np.vstack([X[:2], X[:2], np.zeros((2, 24))])
    new[2:5, 3] = 7
    codes = model.transform(new)
    assert_allclose(codes[2:4], codes[:2], rtol=1e-6)
    assert not codes[4:].any()
    assert -np.inf < model.score(new) < model.score(X[:2])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_the_fit_does_not_depend_on_the_unit(X, scale, dtype):
    expected, model = (
        estimator_for(X, sparsity=None, **KL).fit(x.astype(dtype)) for x in (X, scale * X)
    )
    assert model.relative_error_ == pytest.approx(expected.relative_error_, rel=0.01)


def test_small_samples_keep_their_codes_shape():
    X = counts((80, 24))
    model = estimator_for(X, 5, sparsity=0.4, **KL).fit(X)
    tiny = model.transform(X / 1000)
    assert_allclose(model.transform(X / 10**6), tiny / 1000, rtol=1e-5)
    assert np.mean(tiny[:, 1:] > 0) > 0.3


def test_a_fixed_component_stays_and_the_rest_is_learnt():
    rates, (_, truth) = planted((200, 30), 3)
    X, start = np.random.default_rng(0).poisson(20 * rates), np.ones((3, 30))
    start[2], start[0, ::2] = truth[:, 2], 2
    model = estimator_for(X, 3, sparsity=None, **KL).fit(X, H=start, fixed_components=[2])
    assert_array_equal(model.components_[2], truth[:, 2])
    assert_monotone(model)
    assert model.objective_ < divergence(X, 20 * rates)


@ignore_fit_warnings
@pytest.mark.parametrize("init", ["uniform", "random", "nndsvd", "nndsvda", "nndsvdar"])
@pytest.mark.parametrize("solver", ["ggbpl", "iggbpl"])
def test_every_start_serves(X, init, solver):
    model = estimator_for(X, init=init, solver=solver, n_init=2, sparsity=None, **KL).fit(X)
    assert model.objective_ < 1.15 * estimator_for(X, sparsity=None, **KL).fit(X).objective_
    assert solver == "iggbpl" or model.history_["restarted"].sum() <= 3  # those of revivals


@ignore_fit_warnings
@pytest.mark.parametrize(("scope", "hidden"), [("factor", 0), ("component", 0.2), ("item", 0.7)])
@pytest.mark.slow
def test_dask_gives_the_same_fit(X, scope, hidden):
    X = hide(X, hidden)
    lazy = da.from_array(X, ((5, 1, len(X) - 6), *X.shape[1:]))
    params = {"sparsity_scope": scope, "max_iter": 3, "alpha": 0.1, **KL}
    expected, model = (estimator_for(X, **params).fit(x) for x in (X, lazy))
    assert_allclose(model.history_["objective"], expected.history_["objective"], rtol=1e-6)
    assert_allclose(model.transform(lazy).compute(), expected.transform(X), atol=1e-4)
    assert model.score(lazy) == pytest.approx(expected.score(X), rel=1e-5)


def test_held_out_counts_find_the_rank():
    X = np.random.default_rng(0).poisson(3 * planted((120, 50), 3, density=0.6)[0] + 0.5)
    model = SparseNMF(sparsity=None, random_state=0, **KL)
    search = HeldOutSearch(model, {"n_components": [1, 2, 3, 4, 12]}, random_state=0).fit(X)
    assert search.best_params_["n_components"] in (3, 4)
    assert 0 < search.best_score_ < search.best_estimator_.score(X)
    with pytest.raises(ValueError, match="one search for each loss"):
        HeldOutSearch(model, {"beta_loss": [1, 2]}).fit(X)


@pytest.mark.parametrize("remedy", [{"background": True}, {"sparsity": None}, {"sparsity": "auto"}])
def test_uncovered_counts_warn_and_the_advice_works(remedy):
    X = counts((60, 40))
    model = estimator_for(X, sparsity=(None, 0.15), background=False, **KL)
    with pytest.warns(DegenerateFitWarning, match="counts in X lie where.*background=True"):
        model.fit(X)
    assert model.set_params(**remedy).fit(X).relative_error_ < 1


def test_a_fixed_first_component_makes_a_poor_background():
    X, start = counts((60, 40)), np.random.default_rng(0).random((4, 40))
    start[0, 2:] = 0
    model = estimator_for(X, sparsity=(None, 0.15), **KL)
    with pytest.warns(
        DegenerateFitWarning, match="let the first component be one that is not fixed"
    ):
        model.fit(X, H=start, fixed_components=[0])
    model.set_params(background=True).fit(X, H=start[::-1], fixed_components=[3])


@pytest.mark.parametrize("remedy", [None, "auto", 0.6])
def test_a_background_does_not_hide_a_budget_that_starves_the_samples(remedy):
    X, model = counts((80, 24)), SparseNMF(3, random_state=0, **KL)
    with pytest.warns(DegenerateFitWarning, match="but for the background: the budget allows only"):
        model.fit(X)
    with pytest.warns(DegenerateFitWarning, match="all-zero code"):
        model.partial_fit(X)
    model.set_params(sparsity=remedy).fit(X)


def test_counts_that_fixed_components_miss():
    X, known = counts((60, 20)), np.kron(np.eye(2), np.repeat([1.0, 0], 5))
    model = SparseNMF("auto", sparsity=None, random_state=0, **KL)
    with pytest.warns(DegenerateFitWarning, match="add a component that is not fixed"):
        model.fit(X, H=known, fixed_components="all")
    model.fit(X, H=np.vstack([known, np.ones(20)]), fixed_components=[0, 1])
    model.fit(X, H=np.vstack([known, np.ones(20)]), fixed_components="all")


@pytest.mark.parametrize(
    "params", [{"solver": "palm"}, {"metric": "row_sum"}, {"metric": DiagonalMetric(1.0)}]
)
def test_steps_that_need_bounded_curvature_are_refused(X, params):
    with pytest.raises(ValueError, match=r"no bound on its curvature.*at their defaults"):
        estimator_for(X, **params, **KL).fit(X)


def test_negative_values_are_an_error_whatever_allow_negative_says(X):
    model = estimator_for(X, allow_negative=True, **KL).fit(X)
    for method in (model.fit, model.transform, model.score):
        with pytest.raises(ValueError, match=r"Negative values.*beta_loss='frobenius'"):
            method(X - 1)


def test_a_fitted_model_keeps_its_loss(X):
    model = estimator_for(X, **KL)
    codes = model.fit_transform(X)
    assert_array_equal(model.set_params(beta_loss=2, background=False).transform(X), codes)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_on_the_samples_finds_the_true_spectra(seed):
    rates, spectra, abundances = scene(seed, noise=0)
    X = np.random.default_rng(seed).poisson(500 * rates)
    model = estimator_for(X, sparsity=(np.mean(abundances > 0), None), **KL).fit(X)
    assert degrees(model.components_, spectra) < 2


@pytest.mark.parametrize("scale", [1e-20, 1e-160, 1e-164, 1e-170])
def test_a_known_component_that_is_too_faint_to_matter_gets_no_code(scale):
    X, H = counts((40, 24)) + 1, np.random.default_rng(0).random((2, 24)) * [[1], [scale]]
    model = estimator_for(X, 2, beta_loss=1, sparsity=None, alpha=1)
    codes = model.fit_transform(X, H=H, fixed_components="all")
    assert (codes[:, 0] > 0).all()
    assert not codes[:, 1].any()


@pytest.mark.parametrize("rank", [8, 20])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limit", [None, 4])
@pytest.mark.slow
def test_one_start_loses_no_topic(rank, seed, limit):
    rng = np.random.default_rng(seed)
    H = rng.dirichlet(np.full(2000, 40 / 2000), rank)
    X = sparse.csr_array(rng.poisson(rng.dirichlet(np.full(rank, 0.15), 800) * 80 @ H))
    budget = {"sparsity": None, "max_nonzeros": (limit, None), "sparsity_scope": "item"}
    found = SparseNMF(rank, beta_loss=1, random_state=seed, **budget).fit(X).components_
    cosines = normalize(H) @ normalize(found).T
    assert cosines.max(axis=1).min() > 0.9
