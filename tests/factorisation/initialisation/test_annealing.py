"""The default start anneals where that pays, and works with the other options."""

from unittest import mock

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_sample_image
from threadpoolctl import threadpool_limits

from skggbpl import SparseNMF
from skggbpl._factorisation.initialisation import annealing
from skggbpl._factorisation.steps import admm
from tests.helpers import SCOPES, assert_feasible, estimator_for, hide, ignore_fit_warnings

LARGE = load_sample_image("china.jpg").mean(axis=2)  # enough for float32
SOME = LARGE[::2, ::4].copy()
WEIGHTS = np.random.default_rng(0).lognormal(size=(len(SOME), 1))


@pytest.fixture
def steps():
    """The calls of ADMM's step."""
    with mock.patch.object(admm, "_resolvent", wraps=admm._resolvent) as resolvent:
        yield resolvent


def fitted(X, rank=24, weights=None, **params):
    return estimator_for(X, rank, **{"sparsity": 0.3, **params}).fit(X, weights=weights)


def closed_in(*args, **params):
    with mock.patch.object(annealing, "pays", return_value=False):
        return fitted(*args, **params)


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (SOME, {}),
        (LARGE, {"rank": 40}),
        (SOME, {"sparsity_scope": "item"}),
        (SOME, {"rank": 40, "sparsity": (0.2, None)}),
        (SOME, {"alpha": 20}),
        (SOME, {"alpha": 20, "shrink_to": "mean"}),
        (SOME, {"background": True}),
        (SOME, {"weights": WEIGHTS}),
        (SOME, {"weights": WEIGHTS * (WEIGHTS > 0.5)}),
        (SOME, {"weights": WEIGHTS[: SOME.shape[1]].T}),
        (SOME.astype(np.float32), {}),
        (hide(LARGE, 0.02), {"rank": 40, "alpha": 1}),
        (sparse.csr_array(LARGE), {"rank": 40}),
    ],
)
@pytest.mark.slow
def test_it_ends_lower_than_closing_in(X, options, steps):
    model = fitted(X, **options)
    assert steps.called
    assert model.objective_ < closed_in(X, **options).objective_
    assert model.components_.dtype == X.dtype
    assert model.component_shares_.all()


@pytest.mark.parametrize("scope", SCOPES)
def test_budgets_hold_and_codes_are_those_of_transform(scope, steps):
    model = SparseNMF(32, sparsity_scope=scope, random_state=0)
    codes = model.fit_transform(SOME)
    assert steps.called
    assert_feasible([codes, model.components_.T], 0.3, scope)
    assert_allclose(model.transform(SOME), codes, atol=1e-9)
    assert_allclose(model.transform(SOME[7:8]), codes[7:8], atol=1e-9)


@ignore_fit_warnings
@pytest.mark.parametrize(
    ("X", "options"),
    [
        (sparse.random_array((600, 900), density=0.01, rng=0, format="csr"), {"rank": 40}),
        (SOME.reshape(-1, 10, 16), {}),
        (SOME, {"beta_loss": 1, "max_iter": 2}),
        (SOME, {"sparsity": None}),
        (SOME, {"sparsity": 0.1}),
        (SOME, {"sparsity": (0.3, None)}),
        (SOME, {"init": "nndsvd"}),
        (SOME, {"alpha": (20, 0), "max_iter": 2}),
        (SOME, {"weights": 1 + SOME, "max_iter": 2}),
        (SOME, {"weights": WEIGHTS**8, "alpha": 10, "max_iter": 2}),
    ],
)
@pytest.mark.slow
def test_where_it_cannot_or_does_not_pay_the_other_start_runs(X, options, steps):
    model = fitted(X, **options)
    assert not steps.called
    assert_allclose(model.components_, closed_in(X, **options).components_, atol=1e-9)


@pytest.mark.parametrize("scope", ["factor", "item"])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.slow
def test_chunks_give_the_fit_in_memory(scope, weights, steps, monkeypatch):
    monkeypatch.setattr(admm, "_ENOUGH_KEPT", 400)  # so that only some rows set the cutoff
    X, options = SOME, {"rank": 48, "weights": weights, "sparsity_scope": scope}
    lazy = fitted(da.from_array(X, (75, -1)), **options)
    assert steps.called
    expected = fitted(X, **options)
    assert_allclose(lazy.components_, expected.components_, atol=1e-6)


@pytest.mark.slow
def test_large_chunks_give_as_good_a_fit():
    lazy = fitted(da.from_array(LARGE, (250, -1)), 40)
    assert lazy.objective_ < closed_in(LARGE, 40).objective_


def test_a_seed_gives_one_fit_in_float32_on_any_number_of_threads(steps):
    X = LARGE
    expected = fitted(X, 40)
    assert steps.call_args.args[2] == np.float32
    with threadpool_limits(1):
        assert_allclose(fitted(X, 40).components_, expected.components_, atol=1e-8)


@pytest.mark.parametrize(("scale", "weight"), [(1e-60, 1), (1e60, 1), (1e-30, 1e60), (1e8, 1)])
@pytest.mark.slow
def test_any_scale_gives_as_good_a_fit(scale, weight):
    weights = np.linspace(1, 2, len(LARGE))[:, None]
    model, expected = (
        fitted(scale * LARGE, weights=weight * weights),
        fitted(LARGE, weights=weights),
    )
    assert model.relative_error_ == pytest.approx(expected.relative_error_, rel=0.01)


def test_a_deadline_hurries_it_to_the_budgets(steps):
    with mock.patch("skggbpl._parallel.clock.Clock.__call__", side_effect=np.arange(0, 9, 0.02)):
        model = fitted(SOME, t_max=1)
    assert 0 < steps.call_count < annealing.length(SOME.shape, 24) * 2
    assert model.relative_error_ < 1.1 * fitted(SOME).relative_error_


def test_the_solver_stops_sooner_after_it():
    assert fitted(SOME, tol=1e-3).n_iter_ <= 6 < closed_in(SOME, tol=1e-3).n_iter_
