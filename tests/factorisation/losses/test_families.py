"""The contract that every family keeps. A named one joins it through `NAMED`."""

import itertools

import dask.array as da
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import minimize
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF

from examples.benchmarks.measures import degrees
from skggbpl import DegenerateFitWarning, HeldOutSearch, SparseNMF
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.reader import Reader
from skggbpl._kernels import vectors
from skggbpl._kernels.families import NAMED, family_of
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

FURTHER = [each for each in NAMED.values() if each.beta not in (1, 2)]
FURTHER += map(family_of, (-0.5, 0.5, 1.5, 3.0))
FAMILIES = [family_of(2), family_of(1), *(pytest.param(f, marks=pytest.mark.slow) for f in FURTHER)]


@pytest.fixture(params=FAMILIES, ids=lambda family: str(family.name))
def family(request):
    return request.param


def data(family, shape):
    """With zeros, if it takes them."""
    return counts(shape) + (0 if family.takes_zeros else 0.3)


def by_cell(family, X, model):
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(family.value(X, model + 1e-10 * X + 1e-246))


def best_code(family, x, H):
    """SciPy's minimum for one row."""
    options = {"bounds": [(1e-12, None)] * len(H), "options": {"ftol": 1e-14, "gtol": 1e-9}}

    def f(w):
        return by_cell(family, x, w @ H).sum(), H @ family.slope(x, w @ H)

    return minimize(f, np.full(len(H), x.sum() / H.sum()), jac=True, **options).fun


def test_the_formulas_agree_with_each_other(family):
    x, m = np.random.default_rng(0).lognormal(0, 1, (2, 100))
    assert_allclose(family.value(x, x), 0, atol=1e-12)
    assert family.value(x, m).min() > 0
    above, below = m * (1 + 1e-6), m * (1 - 1e-6)
    slope = (family.value(x, above) - family.value(x, below)) / (above - below)
    assert_allclose(family.slope(x, m), slope, rtol=1e-4)
    curvature = (family.slope(m, above) - family.slope(m, below)) / (above - below)
    assert_allclose(family.curvature(m, m), curvature, rtol=1e-4)
    assert np.min(family.curvature(x, m)) > 0
    assert family.needs_cover == (family.value(1.0, 1e-100) > 100)
    if family.zero_slope:
        assert_allclose(family.value(0.0, m), family.zero_slope * m)


def test_the_compiled_logarithm_and_power_are_numpys():
    both = numba.njit(lambda x, y: (vectors.log(x), vectors.power(x, y)))
    for x, y in itertools.product(np.geomspace(1e-40, 1e40, 23), [-3.5, -0.01, 0.5, 2.0]):
        assert_allclose(both(x, y), (np.log(x), x**y), rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("alpha", [0, 3])
@pytest.mark.parametrize("shape", [(40, 24), (12, 5, 4, 6)])
def test_no_step_raises_a_row_from_any_point(family, shape, alpha):
    rng, X = np.random.default_rng(0), data(family, shape)
    with Reader(family, shape[1:]).loss(X) as loss:
        for mode, gamma in itertools.product(range(X.ndim), [1.0, 1.0, 1.5]):
            factors = [rng.lognormal(0, 2, (n, 4)) * (rng.random((n, 4)) < 0.6) for n in shape]

            def by_row(factor, factors=factors, mode=mode):
                cells = by_cell(family, X, compose([*factors[:mode], factor, *factors[mode + 1 :]]))
                cells = np.moveaxis(cells, mode, 0).reshape(len(factor), -1)
                return cells.sum(axis=1) + alpha / 2 * np.sum(factor**2, axis=1)

            rows = loss.rows(factors, mode, alpha, Domain(factors[mode].shape))
            new = rows.descend(factors[mode], gamma, False, True)
            assert np.all(by_row(new) <= by_row(factors[mode]) * (1 + 1e-9))
            assert by_row(new).sum() < by_row(factors[mode]).sum()


@pytest.mark.parametrize("limit", [2, 5])
def test_a_code_is_that_of_scipy_and_brute_force(family, limit):
    rng = np.random.default_rng(0)
    H = rng.random((5, 40)) ** 4 + 0.01
    X = rng.random((12, 5)) @ H * rng.gamma(20, 1 / 20, (12, 40))
    model = SparseNMF(5, max_nonzeros=limit, sparsity_scope="item", beta_loss=family.name)
    found = by_cell(family, X, model.fit_transform(X, H=H, fixed_components="all") @ H).sum(axis=1)
    supports = [list(each) for each in itertools.combinations(range(5), limit)]
    best = np.array([min(best_code(family, x, H[s]) for s in supports) for x in X])
    assert np.mean(np.isclose(found, best, rtol=1e-6)) >= (1 if limit == 5 else 0.9)


@ignore_fit_warnings
@pytest.mark.parametrize(
    ("shape", "hidden", "dtype"),
    [((40, 24), 0, np.float32), ((30, 9, 8), 0.2, float), ((40, 24), 0.6, float)],
)
@pytest.mark.parametrize("scope", SCOPES)
def test_budgets_hold_and_the_objective_is_the_formula(family, scope, shape, hidden, dtype):
    X = hide(data(family, shape), hidden).astype(dtype)
    params = {"sparsity": 0.5, "sparsity_scope": scope, "alpha": 0.1, "max_iter": 20}
    model = estimator_for(X, 5, beta_loss=family.name, **params)
    factors = [model.fit_transform(X), *features_of(model)]

    assert {factor.dtype for factor in factors} == {X.dtype}
    assert_feasible([factor[:, int(model.background_) :] for factor in factors], 0.5, scope)
    assert_monotone(model)
    alone = np.vstack([model.transform(sparse.coo_array(X[i : i + 1])) for i in range(0, 30, 6)])
    assert_allclose(alone, factors[0][:30:6], rtol=1e-5, atol=1e-6)
    X, factors = X.astype(float), [factor.astype(float) for factor in factors]
    value = by_cell(family, X, compose(factors)).sum()
    null = by_cell(family, X, 0 if family.is_quadratic else np.nanmean(X)).sum()
    assert model.objective_ == pytest.approx(value + 0.05 * sum(np.sum(f**2) for f in factors))
    assert model.score(X) == pytest.approx(1 - value / null, rel=1e-4)
    assert model.relative_error_ < 1


@ignore_fit_warnings
def test_it_ends_no_higher_than_scikit_learn_by_the_same_measure(family):
    X, params = data(family, (60, 30)) + 0.1, {"beta_loss": family.beta, "random_state": 0}
    for rank in (1, 4):  # at rank 1 the minimum is unique
        ours = SparseNMF(rank, sparsity=None, solver="mu", **params).fit(X).reconstruction_err_
        theirs = NMF(rank, solver="mu", **params).fit(X).reconstruction_err_
        assert (0.99 if rank == 1 else 0.8) * theirs < ours < 1.001 * theirs


@pytest.mark.parametrize("sparsity", [None, "auto"])
def test_planted_components_are_found_in_one_go_and_in_batches(family, sparsity):
    _, (W, H) = planted((300, 40), 3, density=0.6)
    W, H = W + 0.01, H + 0.01
    X = W @ H.T * np.random.default_rng(0).gamma(400, 1 / 400, (300, 40))
    params = {"beta_loss": family.name, "sparsity": (sparsity, None)}
    whole, stream = estimator_for(X, 3, **params).fit(X), estimator_for(X, 3, **params)
    for batch in np.array_split(X, 6) * 3:
        stream.partial_fit(batch)
    assert degrees(whole.components_, H.T) < 3
    assert stream.score(X) > whole.score(X) - 0.02
    assert whole.partial_fit(X[:1]).partial_fit(X[1:2]).score(X) > stream.score(X) - 0.02


@ignore_fit_warnings
@pytest.mark.slow
def test_dask_and_the_search_take_it(family):
    X, params = hide(data(family, (40, 24)), 0.1), {"beta_loss": family.name, "max_iter": 2}
    whole, lazy = (
        estimator_for(X, init="random", **params).fit(x) for x in (X, da.from_array(X, (25, -1)))
    )
    assert lazy.objective_ == pytest.approx(whole.objective_, rel=1e-5)
    search = HeldOutSearch(
        whole.set_params(sparsity=None, max_iter=9),
        {"n_components": [1, 2]},
        n_splits=1,
        random_state=0,
    ).fit((X + 1) * np.geomspace(1, 10, 24))  # which a low rank predicts well
    assert 0 < search.best_score_ < 1


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, da.from_array])
@pytest.mark.parametrize("beta_loss", ["itakura-saito", -1])
@pytest.mark.slow
def test_zeros_are_refused_where_the_loss_is_infinite_and_the_advice_works(beta_loss, store):
    X = counts((30, 20))
    model = SparseNMF(2, sparsity=None, beta_loss=beta_loss, max_iter=3, tol=0, alpha=0.1)
    model.fit(X + 0.01)
    for method in (model.fit, model.score):
        with pytest.raises(ValueError, match=r"holds \d+ zeros.*small number.*missing_values=0"):
            method(store(X))
    assert model.set_params(missing_values=0).fit(store(X)).relative_error_ < 1


def test_a_loss_that_visits_the_zeros_refuses_a_huge_sparse_array():
    X = sparse.eye_array(10**6, format="csr")
    with pytest.raises(ValueError, match=r"visits the zeros.*'kullback-leibler'"):
        SparseNMF(1, beta_loss=1.5).fit(X)


@pytest.mark.slow
def test_one_uncovered_cell_is_worth_a_warning_under_itakura_saito():
    X, H = counts((40, 400)) + 1, np.ones((1, 400))
    X[:, 0], H[0, 0] = 1e-3, 0
    model = SparseNMF(1, sparsity=None, beta_loss=0)
    with pytest.warns(DegenerateFitWarning, match="lie where the model is 0.*nonzero everywhere"):
        model.fit(X, H=H, fixed_components="all")
    assert_array_equal(model.components_, H)


@pytest.mark.parametrize(
    ("family", "at_zero"),
    [
        (family_of(2), lambda m: m**2 / 2),
        (family_of(1), lambda m: m),
        (family_of(0.5), lambda m: 2 * np.sqrt(m)),
        (family_of(1, 0.3), lambda m: np.log1p(0.3 * m) / 0.3),
    ],
    ids=["frobenius", "kullback-leibler", "0.5", "negative binomial"],
)
@pytest.mark.parametrize("weights", [(), (9, 1), (9, 7)])
def test_a_zero_costs_what_the_textbook_says(family, at_zero, weights):
    rng = np.random.default_rng(0)
    factors, weights = [rng.random((n, 2)) for n in (9, 7)], rng.uniform(1, 2, weights)
    model = compose(factors)
    X = model * (rng.random(model.shape) < 0.6)  # so that only its zeros cost anything
    given = Weighted(sparse.csr_array(X), [weights] if weights.ndim else [])
    weights = np.broadcast_to(weights if weights.ndim else 1, X.shape)
    with Reader(family, (7,)).loss(given) as loss:
        expected = np.sum(weights * at_zero(model), where=X == 0)
        assert loss.value(factors, exactly=True) == pytest.approx(expected, rel=1e-6)
        mean = 0 if family.is_quadratic else np.average(X, weights=weights)
        by_cell = np.where(X == 0, at_zero(mean), family.value(X + (X == 0), mean))
        assert loss.null_value == pytest.approx(np.sum(weights * by_cell))


@pytest.mark.slow
@pytest.mark.parametrize("scope", ["item", "component"])
@pytest.mark.parametrize(("beta", "background"), [(0.5, False), (0.2, True)])
def test_below_1_the_zeros_of_x_keep_no_entry_out(beta, background, scope):
    X = load_digits().data[:80]
    X, params = X[:, X.any(axis=0)], {"beta_loss": beta, "tol": 1e-3, "random_state": 0}
    least = SparseNMF(1, sparsity=None, **params).fit(X).score(X)
    budget = {"sparsity": (0.25, None), "sparsity_scope": scope, "background": background}
    model = SparseNMF(8, **budget, **params).fit(X)
    assert model.score(X) > least
    assert model.history_["relative_error"][-1] < np.sqrt(1 - least)
