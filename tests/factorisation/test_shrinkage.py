"""`shrink_to="mean"`, and ratings that are 0."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls

from skggbpl import DegenerateFitWarning, SparseNMF
from tests.helpers import (
    SCOPES,
    assert_monotone,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
)

RNG = np.random.default_rng(0)
STARS = 3.5 + RNG.normal(0, 0.4, (500, 1)) + RNG.normal(0, 0.5, 80) + RNG.normal(0, 0.5, (500, 80))
STARS = STARS.clip(1, None)
RATINGS = STARS * (RNG.random(STARS.shape) < 0.2)


@pytest.mark.parametrize("form", ["dense", "dask", "float32", "stream"])
def test_a_user_with_one_rating_is_predicted_better_than_by_the_mean(form):
    errors, one = [], STARS * (np.arange(80) == np.arange(500)[:, None] % 80)
    for shrink_to in "mean", "zero":
        params = {"sparsity": None, "missing_values": 0, "alpha": 3, "shrink_to": shrink_to}
        model = SparseNMF(2, random_state=0, tol=1e-3, **params)
        if form == "stream":
            for batch in np.split(RATINGS, 2) * 3:
                model.partial_fit(batch)
        else:
            forms = {"dense": RATINGS, "float32": RATINGS.astype("f")}
            model.fit(forms.get(form, da.from_array(RATINGS, 300)))
        errors.append(
            np.sqrt(np.mean((model.inverse_transform(model.transform(one)) - STARS) ** 2))
        )
    assert errors[0] < 0.9 * STARS.std() < errors[1]


@ignore_fit_warnings
@pytest.mark.parametrize(
    "params",
    [*({"sparsity_scope": s} for s in SCOPES), {"metric": "row_sum"}, {"sparsity": "bic"}],
    ids=str,
)
@pytest.mark.parametrize("missing", [0, 0.7])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_ridge_is_on_the_rows_less_their_mean(X, params, missing, is_weighted):
    X, weights = hide(X, missing), np.linspace(0.5, 2, X.shape[-1]) if is_weighted else None
    model = estimator_for(X, alpha=0.5, shrink_to="mean", max_iter=15, **params)
    factors = [model.fit_transform(X, weights=weights), *features_of(model)]
    assert_monotone(model)
    padded = [np.pad(factor, [(0, 1), (0, 0)]) for factor in factors]
    ridge = sum(np.sum((factor - factor.mean(axis=0)) ** 2) for factor in padded) / 4
    penalties = getattr(model, "prices_", np.zeros((X.ndim, 4)))
    l0_term = sum((f > 0).sum(axis=0) @ each for f, each in zip(factors, penalties, strict=True))
    assert model.objective_ == pytest.approx(model.reconstruction_err_**2 / 2 + ridge + l0_term)
    assert_allclose(model.transform(X, weights=weights), factors[0], atol=1e-8)


def test_a_code_is_scipys_and_an_empty_sample_gets_the_mean():
    model = SparseNMF(2, sparsity=None, alpha=9, shrink_to="mean", tol=1e-2, random_state=0)
    codes = model.fit_transform(STARS)
    (centre,) = model.transform(np.full((1, 80), np.nan))
    assert_allclose(centre, codes.mean(axis=0), atol=0.01 * codes.mean())
    design = np.vstack([model.components_.T, 3 * np.eye(2)])
    assert_allclose(codes[0], nnls(design, np.append(STARS[0], 3 * centre))[0], rtol=1e-4)
    with pytest.raises(ValueError, match="needs beta_loss='frobenius'"):
        model.set_params(beta_loss=1).fit(STARS)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_stored_zeros_are_not_dropped_in_silence(layout):
    cells = np.nonzero(RATINGS)
    liked = sparse.coo_array(((RATINGS[cells] > 3.5) * 1.0, cells), STARS.shape).asformat(layout)
    model = SparseNMF(1, sparsity=None, missing_values=0, alpha=1, random_state=0)
    for call in model.fit, model.transform, model.partial_fit:
        with pytest.warns(DegenerateFitWarning, match=r"stores [\d,]+ zeros.*weights"):
            call(liked)
    weights = liked.copy()
    weights.data[:] = 1
    codes = model.set_params(missing_values=np.nan).fit_transform(liked, weights=weights)
    assert model.inverse_transform(codes)[(RATINGS > 0) & (RATINGS <= 3.5)].mean() < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [30, 100])
def test_a_fit_does_not_stop_while_its_scale_drifts(alpha):
    rng = np.random.default_rng(0)
    X = 3.5 + 0.4 * (rng.normal(size=(200, 1)) + rng.normal(size=100))
    X = np.clip(X + rng.normal(size=X.shape), 1, 5).round() * (rng.random(X.shape) < 0.08)
    params = {"sparsity": None, "missing_values": 0, "alpha": alpha, "shrink_to": "mean"}
    usual, patient = (estimator_for(X, tol=tol, max_iter=500, **params).fit(X) for tol in (1e-4, 0))
    assert usual.stop_reason_ == "tol"
    assert usual.objective_ < 1.02 * patient.objective_
