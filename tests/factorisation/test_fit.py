"""What a fit returns."""

import itertools
import re
import weakref
from unittest import mock

import numba
import numpy as np
import pandas as pd
import pytest
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning

from skggbpl import SparseNCP, SparseNMF
from skggbpl._factorisation import encoder, fit
from skggbpl._factorisation.steps.coordinate import CoordinateStepper
from skggbpl._solver.iteration import Step
from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    compose,
    estimator_for,
    features_of,
    ignore_fit_warnings,
    noisy,
    planted,
)

DIGITS = load_digits().data[:500]


@ignore_fit_warnings
@pytest.mark.parametrize("init", ["auto", "uniform", "nndsvd"])
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize(
    ("solver", "metric"),
    [("palm", "auto"), *itertools.product(["ggbpl", "iggbpl"], ["row_sum", "coordinate"])],
)
def test_fits_are_feasible_monotone_and_described(X, solver, metric, scope, init):
    model = estimator_for(
        X, solver=solver, metric=metric, sparsity_scope=scope, init=init, alpha=0.1, max_iter=30
    )
    factors = [model.fit_transform(X), *features_of(model)]

    assert_feasible(factors, 0.6, scope)
    assert_monotone(model)
    error = np.linalg.norm(X - compose(factors))
    assert_allclose(model.inverse_transform(factors[0]), compose(factors), atol=1e-12)
    assert_allclose(model.reconstruction_err_, error)
    assert_allclose(model.relative_error_, error / np.linalg.norm(X))
    assert_allclose(model.objective_, error**2 / 2 + 0.05 * np.sum(np.vstack(factors) ** 2))
    assert_allclose(model.score(X), 1 - model.relative_error_**2)
    assert list(model.history_) == ["objective", "relative_error", "time", "restarted"]
    assert {len(column) for column in model.history_.values()} == {model.n_iter_}
    assert np.all(np.diff(model.history_["time"]) > 0)


@pytest.mark.parametrize("shape", [(120, 80), (40, 30, 25), (15, 14, 13, 12)])
def test_planted_factors_are_recovered(shape):
    X, truth = planted(shape, 4, density=0.4)
    counts = [int(np.count_nonzero(factor)) for factor in truth]
    model = estimator_for(X, max_nonzeros=counts, n_init=3)
    found = [model.fit_transform(X), *features_of(model)]
    assert model.relative_error_ < 1e-4
    order = (truth[1].T @ found[1] / np.linalg.norm(found[1], axis=0)).argmax(axis=1)
    for mine, true in zip(found, truth, strict=True):
        assert_array_equal(mine[:, order] > 0, true > 0)


@ignore_fit_warnings
@pytest.mark.parametrize("shape", [(64,), (8, 8)])
def test_the_default_beats_the_papers_iteration(shape):
    X = DIGITS.reshape(-1, *shape)
    ours = estimator_for(X, 20, sparsity=0.3, alpha=1).fit(X)
    papers = estimator_for(X, 20, sparsity=0.3, alpha=1, metric="row_sum", init="uniform")
    assert ours.objective_ < 0.95 * papers.fit(X).objective_
    assert ours.component_shares_.all()


@ignore_fit_warnings
def test_components_go_to_the_strongest_blocks():
    strengths = np.random.default_rng(0).permutation([3.0] * 10 + [1.0] * 30)
    X = sparse.block_diag([sparse.coo_array(np.full((4, 5), s)) for s in strengths])
    floor = np.sqrt(30 / (30 + 10 * 9))
    assert estimator_for(X, 10).fit(X).relative_error_ == pytest.approx(floor, rel=1e-3)


def test_an_empty_component_gets_another_chance():
    X, (W, H) = planted((60, 40), 4)
    W[:, 3] = H[:, 3] = 0
    model = SparseNMF(4, sparsity=0.6, init="custom", random_state=0).fit(X, W=W, H=H.T)
    assert model.relative_error_ < 1e-3


def test_nndsvd_finds_separate_blocks_at_once():
    X = np.kron(np.diag([1.0, 2.0, 3.0]), np.ones((5, 4)))
    model = SparseNMF(3, sparsity=None, init="nndsvd", solver="palm", max_iter=1, tol=0)
    assert model.fit(X).history_["relative_error"][0] < 1e-6


@ignore_fit_warnings
def test_more_starts_never_do_worse(X):
    def objective(n_init, seed):
        model = estimator_for(X, init="uniform", max_iter=2, n_init=n_init, random_state=seed)
        return model.fit(X).objective_

    gains = [objective(1, seed) - objective(4, seed) for seed in range(5)]
    assert min(gains) >= 0
    assert max(gains) > 0


@ignore_fit_warnings
def test_warm_start_goes_on_from_the_fit(X):
    model = estimator_for(X, init="uniform", max_iter=3, tol=0, warm_start=True)
    before = model.fit(X).objective_
    assert model.fit(X).history_["objective"][0] < before
    model.set_params(sparsity=0.5)
    assert_feasible([model.fit_transform(X[:20]), *features_of(model)], 0.5)
    with pytest.raises(ValueError, match="warm_start needs the fitted n_components"):
        model.set_params(n_components=5).fit(X)


def test_stop_reasons(X):
    assert estimator_for(X).fit(X).stop_reason_ == "tol"
    silent = estimator_for(X, max_iter=40, tol=0).fit(X)
    assert (silent.stop_reason_, silent.n_iter_) == ("max_iter", 40)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter or tol"):
        assert estimator_for(X, max_iter=2).fit(X).stop_reason_ == "max_iter"


@ignore_fit_warnings
def test_t_max_covers_all_starts_and_leaves_a_feasible_fit(X):
    model = estimator_for(X, t_max=1e-9, n_init=10**6, max_iter=10**6)
    assert_feasible([model.fit_transform(X), *features_of(model)], 0.6)
    assert (model.stop_reason_, model.n_iter_) == ("t_max", 1)


@ignore_fit_warnings
def test_the_tests_see_a_step_that_only_ascends(X, monkeypatch):
    X, fitted = X.astype(np.float32), estimator_for(X, sparsity=None).fit(X)
    monkeypatch.setattr(CoordinateStepper, "step", lambda _, b, beta: Step(b.current * 1.004, 0))
    fitted.set_params(warm_start=True).fit(X)
    with pytest.raises(AssertionError):
        assert_monotone(fitted)


@pytest.mark.parametrize("metric", ["row_sum", "coordinate"])
def test_float32_stays_and_fits_as_well(X, metric):
    single, double = (estimator_for(X, metric=metric) for _ in range(2))
    codes = single.fit_transform(X.astype(np.float32))
    assert_monotone(single)
    assert codes.dtype == single.components_.dtype == np.float32
    assert single.inverse_transform(codes).dtype == np.float32
    assert_allclose(single.relative_error_, double.fit(X).relative_error_, rtol=1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_errors_stay_true_near_an_exact_fit(dtype):
    X = planted((50, 40), 3, noise=1e-5)[0].astype(dtype)
    model = estimator_for(X, 3, sparsity=None)
    residual = X - compose([model.fit_transform(X).astype(float), model.components_.T])
    assert model.relative_error_ < 1e-4
    assert_allclose(model.reconstruction_err_, np.linalg.norm(residual), rtol=1e-6)
    assert 0.99 * model.relative_error_ < model.history_["relative_error"][-1] < 1e-4


def test_negative_noise_is_accepted_on_request(X):
    model = estimator_for(X, allow_negative=True)
    assert_feasible([model.fit_transform(X - 0.1), *features_of(model)], 0.6)
    assert model.relative_error_ < 0.5


def test_flat_rows_are_read_in_sample_shape():
    X = noisy((30, 9, 8))
    flat = estimator_for(X, sample_shape=(9, 8))
    codes = flat.fit_transform(X.reshape(30, -1))
    assert_array_equal(codes, estimator_for(X).fit_transform(X))
    assert_allclose(flat.transform(X), codes)
    assert_allclose(flat.transform(sparse.csr_array(X.reshape(30, -1))), codes)
    assert flat.components_.shape == (4, 9, 8)
    assert flat.inverse_transform(codes).shape == (30, 72)


def test_cp_tensor_and_components_agree_with_the_factors():
    X = noisy((30, 9, 8))
    model = estimator_for(X).fit(X)
    expected = compose(model.factors_)
    assert_allclose(tensorly.cp_to_tensor(model.cp_tensor_), expected)
    assert_allclose(np.tensordot(model.factors_[0], model.components_, 1), expected)


def test_shares_are_each_components_part_of_the_model(X):
    model = estimator_for(X)
    factors = [model.fit_transform(X), *features_of(model)]
    whole = compose(factors)
    parts = [np.vdot(compose([f[:, [j]] for f in factors]), whole) for j in range(4)]
    assert_allclose(model.component_shares_, parts / np.vdot(whole, whole))


def test_top_features_by_column_vocabulary_or_index():
    X = np.outer([1.0, 2.0, 3.0], [1.0, 0.0, 5.0, 2.0])
    model = SparseNMF(1, sparsity=None).fit(pd.DataFrame(X, columns=list("abcd")))
    (top,) = model.top_features()
    assert list(top) == ["c", "d", "a"]
    assert top["c"] == model.components_[0, 2]
    assert list(model.top_features(2, feature_names=list("wxyz"))[0]) == ["y", "z"]
    tensor = SparseNCP(1, sparsity=None).fit(X[:, :, None] * [1.0, 3.0])
    assert list(tensor.top_features(2)[0]) == [(2, 1), (3, 1)]
    with pytest.raises(ValueError, match="feature_names must hold 4 names"):
        model.top_features(feature_names=["a"])


def test_verbose_names_what_it_waits_for(X, capsys, monkeypatch):
    encode = encoder.calibrate

    def compiling(*args):
        numba.njit(lambda: None)()
        return encode(*args)

    monkeypatch.setattr(encoder, "calibrate", compiling)
    estimator_for(X, verbose=1, n_init=2).fit(X)
    first, second, _ = capsys.readouterr().err.split("\n")
    for bar in (first, second):
        assert re.search(f"starting on {len(X)} samples.*compiling.*encoding, round 1.*error=", bar)


def test_only_verbose_prints(X, capsys):
    estimator_for(X).fit(X)
    assert capsys.readouterr() == ("", "")
    model = estimator_for(X, verbose=1).fit(X)
    bar = capsys.readouterr().err
    assert f"{model.n_iter_}/{model.n_iter_}" in bar
    assert f"error={model.history_['relative_error'][-1]:.4g}, density=" in bar


@ignore_fit_warnings
def test_float32_starts_from_as_many_singular_terms_as_float64():
    rng = np.random.default_rng(0)
    X = 1 + 0.003 * rng.random((200, 6)) @ rng.random((6, 40))
    model = SparseNMF(6, sparsity=None, init="nndsvd", max_iter=1, random_state=0)
    double, single = (model.fit(X.astype(dtype)).components_ for dtype in "df")
    assert_allclose(single, double, atol=0.01 * double.max())


@ignore_fit_warnings
@pytest.mark.parametrize("solver", [{}, {"beta_loss": 1}, {"metric": "row_sum"}], ids=str)
def test_gamma_shortens_the_step(solver):
    """X is so small that no block is solved exactly."""
    X, (W, H) = noisy((12, 9)), np.random.default_rng(0).uniform(0.5, 1, (2, 12, 4))
    models = [
        SparseNMF(4, sparsity=None, max_iter=1, tol=0, gamma=gamma, **solver).fit(X, W=W, H=H[:9].T)
        for gamma in (1.01, 3, 100)
    ]
    assert np.all(np.diff([model.history_["objective"][0] for model in models]) > 0)


@ignore_fit_warnings
@pytest.mark.parametrize("metric", ["coordinate", "row_sum"])
def test_only_iggbpl_has_inertia(X, metric):
    """With none, an iterate follows from the last alone: a restart from it changes nothing."""

    def third(solver, lengths):
        factors = [np.random.default_rng(n).random((n, 4)) for n in X.shape]
        for max_iter in lengths:
            model = SparseNCP(4, sparsity=None, solver=solver, metric=metric, tol=0)
            with mock.patch.object(encoder, "calibrate", wraps=encoder.calibrate) as calibrate:
                model.set_params(max_iter=max_iter).fit(X, factors=factors)
            factors = [*calibrate.call_args.args[2].blocks]
        return model.history_["objective"][-1]

    assert third("ggbpl", [3]) == pytest.approx(third("ggbpl", [1, 1, 1]), rel=1e-9)
    assert third("iggbpl", [3]) != pytest.approx(third("iggbpl", [1, 1, 1]), rel=1e-4)


@ignore_fit_warnings
def test_the_start_is_freed_once_the_solver_has_moved_on(X, monkeypatch):
    initialise, encoded, blocks, held = fit.initialise, fit.encoded, [], []

    def noting(*args):
        start = initialise(*args)
        blocks.extend(map(weakref.ref, start.blocks))
        return start

    def checking(*args, sort):
        held.extend(block() is not None for block in blocks)
        return encoded(*args, sort)

    monkeypatch.setattr(fit, "initialise", noting)
    monkeypatch.setattr(fit, "encoded", checking)
    estimator_for(X).fit(X)
    assert held == [False] * X.ndim
