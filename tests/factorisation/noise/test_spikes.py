"""A few huge cells ruin a fit. It warns, and `robust=True` mends it."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from examples.benchmarks.measures import degrees
from skggbpl import DegenerateFitWarning, HeldOutSearch, SparseNCP
from skggbpl._factorisation.noise import pilot
from tests.helpers import estimator_for, hide, scene

CLEAN = scene(0, rank=3)[0][:300]


def spiked(X, count, seed=0):
    """And the spikes' indices."""
    rng, X = np.random.default_rng(seed), X.copy()
    cells = np.sort(rng.choice(X.size, count, replace=False))
    X.flat[cells] = np.nanmax(X) * rng.uniform(5, 20, count)
    return X, np.unravel_index(cells, X.shape)


def model_for(X, **params):
    return estimator_for(X, 3, **{"sparsity": None, "tol": 1e-3, **params})


@pytest.mark.parametrize("count", [1, 5, 24])
@pytest.mark.parametrize("params", [{}, {"sparsity": (0.7, None)}, {"beta_loss": 1}], ids=str)
@pytest.mark.slow
def test_the_warning_and_its_advice(count, params):
    X, cells = spiked(CLEAN, count)
    model = model_for(X, **params)
    with pytest.warns(
        DegenerateFitWarning, match=r"dominates? the fit.*robust=True(?!.*raw counts)"
    ):
        model.fit(X)
    assert not hasattr(model, "outliers_")
    codes = model.set_params(robust=True).fit_transform(X)
    assert_array_equal(model.outliers_, cells)
    assert degrees(model.components_, model_for(X, **params).fit(CLEAN).components_) < 1
    assert np.abs(model.inverse_transform(codes) - CLEAN).max() < 0.3 * CLEAN.max()
    assert_allclose(model.transform(X[cells[0][:1]]), codes[cells[0][:1]], atol=1e-8)
    assert model.score(X) == pytest.approx(1 - model.relative_error_**2)


def test_clean_data_is_left_alone_and_later_spikes_are_not():
    model = model_for(CLEAN, robust=True)
    codes = model.fit_transform(CLEAN)
    assert_array_equal(codes, model_for(CLEAN).fit_transform(CLEAN))
    assert [len(index) for index in model.outliers_] == [0, 0]
    X, cells = spiked(CLEAN, 40)
    assert_allclose(model.transform(X), codes, atol=0.03 * codes.max())
    before = model.components_
    assert_array_equal(model.partial_fit(X).outliers_, cells)
    assert degrees(model.components_, before) < 1


@pytest.mark.parametrize("form", ["sparse", "float32", "dask", "missing", "weights", "flat"])
def test_spikes_are_found_in_any_form_of_x(form):
    rng = np.random.default_rng(0)
    clean = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 3)) ** 2 for n in (40, 20, 15)))
    clean *= rng.normal(1, 0.03, clean.shape)
    X, cells = spiked(hide(clean, 0.1 * (form == "missing")), 4)
    stored = {
        "sparse": sparse.coo_array(X),
        "float32": X.astype("f"),
        "dask": da.from_array(X, 25),
        "flat": X.reshape(40, -1),
    }.get(form, X)
    model = SparseNCP(3, sparsity=None, robust=True, sample_shape=(20, 15), random_state=0)
    codes = model.fit_transform(stored, weights=1 / (clean + 0.1) if form == "weights" else None)
    assert_array_equal(model.outliers_, cells)
    rebuilt = np.asarray(model.inverse_transform(codes)).reshape(X.shape)
    assert np.linalg.norm(rebuilt - clean) < 0.05 * np.linalg.norm(clean)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.slow
def test_a_part_of_a_large_x_is_enough(form, is_lazy, monkeypatch):
    monkeypatch.setattr(pilot, "SCRATCH", CLEAN.size // 2)
    monkeypatch.setattr(pilot, "ENOUGH_CELLS", CLEAN.size)
    X, cells = spiked(CLEAN, 5)
    stored = da.from_array(X, (110, -1)).map_blocks(form) if is_lazy else form(X)
    model, weights = model_for(X, max_iter=5, tol=0), np.linspace(1, 2, 300)[:, None]
    with pytest.warns(DegenerateFitWarning, match="robust=True") as caught:
        model.fit(stored, weights=weights)
    assert any(f"at ({i}, {j})" in str(caught[0].message) for i, j in zip(*cells, strict=True))
    assert_array_equal(model.set_params(robust=True).fit(stored, weights=weights).outliers_, cells)


def test_a_short_document_starts_no_pilot(monkeypatch):
    """Its few words fit exactly, so that a rare one stands out. A pilot outlasts the fit."""
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.dirichlet([0.1] * 4, 300) @ rng.dirichlet([0.1] * 400, 4) * 60) * 1.0
    X[:, -1] = X[7] = 0
    X[7, [X.sum(axis=0).argmax(), -1]] = 1, 100
    monkeypatch.setattr(pilot, "learn_screen", lambda *_: pytest.fail("A pilot was fitted."))
    estimator_for(X, 4, sparsity=None).fit(X)


def test_counts_are_sent_to_their_loss():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.gamma(0.3, 3, (200, 3)) @ rng.gamma(1, 1, (3, 100)) * 5)
    X[3, 5] = 20 * X[3].max()
    with pytest.warns(DegenerateFitWarning, match="raw counts, set beta_loss='kullback-leibler'"):
        model_for(X).fit(X)
    model_for(X, beta_loss="kullback-leibler").fit(X)


def uneven(seed, shape=(200, 40), rank=4):
    """Mixtures of log-normal size, with 5% noise and no spikes."""
    rng = np.random.default_rng(seed)
    codes = rng.gamma(1, 1, (shape[0], rank)) * (rng.random((shape[0], rank)) < 0.3)
    codes += np.eye(rank)[rng.integers(rank, size=shape[0])]
    X = codes @ (rng.gamma(0.3, 1, (rank, shape[1])) + 0.001)
    return X * rng.lognormal(0, 1.5, (shape[0], 1)) * rng.normal(1, 0.05, shape)


def sharp_spectra(rng, rank, width):
    return np.exp(-((np.arange(width) - rng.integers(width, size=(rank, 3, 1))) ** 2)).sum(axis=1)


def peaks(seed, usage=(0.5, 0.3, 0.2, 0.1), shape=(200, 120)):
    """Sharp peaks that few samples have, over a floor of noise."""
    rng = np.random.default_rng(seed)
    spectra, size = sharp_spectra(rng, len(usage), shape[1]), (shape[0], len(usage))
    codes = rng.lognormal(0, 1, size) * (rng.random(size) < usage)
    return np.abs(codes @ spectra + 0.005 * rng.normal(size=shape))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [uneven, peaks])
def test_large_samples_and_sharp_peaks_are_no_spikes(make, seed):
    X = make(seed)
    plain, robust = (model_for(X, robust=r).set_params(n_components=4) for r in (False, True))
    assert_array_equal(robust.fit_transform(X), plain.fit_transform(X))


@pytest.mark.parametrize(("rank", "n_components"), [(16, "infer"), (40, 40)])
@pytest.mark.filterwarnings("ignore:X has no clear rank")
@pytest.mark.slow
def test_nor_are_the_peaks_of_many_components(rank, n_components):
    X = peaks(0, [3 / rank] * rank, (500, 300))
    model = model_for(X, robust=True).set_params(n_components=n_components)
    assert not model.fit(X).outliers_[0].size


def test_nor_is_a_known_component_that_the_fit_did_not_see():
    X, H = peaks(0, [0.5, 0.5, 0]), sharp_spectra(np.random.default_rng(0), 3, 120)
    model = model_for(X, robust=True).fit(X, H=H, fixed_components=[1, 2])
    assert model.transform(X[:5] + 2 * H[2])[:, 2] == pytest.approx(2, abs=0.02)


@pytest.mark.filterwarnings("ignore:A few cells of X dominate")
def test_spikes_that_keep_to_one_place():
    early, late = peaks(0, [0.5, 0.5, 0.5, 0]), peaks(0, [0.5] * 4)
    model = model_for(early, robust=True).partial_fit(early)
    with pytest.warns(DegenerateFitWarning, match="left out feature.*higher n_components"):
        model.partial_fit(late)
    with pytest.warns(DegenerateFitWarning, match="left out feature.*higher n_components"):
        model.fit(np.vstack([early, late[:60]]))
    assert not model.set_params(n_components=4).fit(np.vstack([early, late])).outliers_[0].size
    quiet = early.sum(axis=0).argmin()
    early[::12, quiet] = 3
    with pytest.warns(DegenerateFitWarning, match=f"left out feature {quiet} of.*put NaN"):
        model.set_params(n_components=3).fit(early)
    early[:, quiet] = np.nan
    assert not model.fit(early).outliers_[0].size


def test_a_spike_that_falls_just_short_of_the_bar():
    X = 1 + np.random.default_rng(0).uniform(-0.1, 0.1, (20, 30))
    X[3, 4], X[7, 9] = 100, 3.7
    model = model_for(X, robust=True).set_params(n_components=1)
    with pytest.warns(DegenerateFitWarning, match=r"at \(7, 9\).*not found all.*put NaN"):
        assert_array_equal(model.fit(X).outliers_, [[3], [4]])
    X[7, 9] = np.nan
    model.fit(X)


def test_a_sample_with_few_counts_has_no_spikes():
    X = np.random.default_rng(0).poisson(3 * uneven(0, (600, 20)))
    model = model_for(X, beta_loss=1, robust=True).set_params(n_components=4)
    assert not model.fit(X).outliers_[0].size


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rank", [4, 6])
@pytest.mark.parametrize("kind", ["wide ray", "many cells"])
@pytest.mark.slow
def test_spikes_do_not_hide_each_other(kind, rank, seed):
    X = uneven(seed, (200, 100))
    is_spike = np.random.default_rng(seed).random(X.shape) < 0.02 * (kind == "many cells")
    is_spike[7, 50:55] = True
    X[is_spike] = 30 * X.max()
    model = model_for(X).set_params(n_components=rank)
    with pytest.warns(DegenerateFitWarning, match="robust=True"):
        model.fit(X)
    assert_array_equal(model.set_params(robust=True).fit(X).outliers_, is_spike.nonzero())


@pytest.mark.parametrize("seed", range(2))
def test_wild_counts_in_rare_features(seed):
    rng = np.random.default_rng(seed)
    X = rng.poisson(120 * rng.dirichlet([0.4] * 3, 200) @ rng.dirichlet([0.3] * 150, 3))
    X, cells = spiked(X, X.size // 50, seed)
    model = model_for(X, beta_loss=1)
    with pytest.warns(DegenerateFitWarning, match="robust=True"):
        model.fit(X)
    assert_array_equal(model.set_params(robust=True).fit(X).outliers_, cells)


def test_a_ray_as_wide_as_the_peak_beneath_it():
    rng = np.random.default_rng(0)
    spectra = np.exp(-(((np.arange(100) - np.array([[20], [50], [80]])) / 5) ** 2)) + 0.03
    X = np.abs(rng.dirichlet([0.5] * 3, 200) @ spectra + 0.01 * rng.normal(size=(200, 100)))
    X[7, 45:55] += rng.uniform(5, 20, 10)
    assert_array_equal(model_for(X, robust=True).fit(X).outliers_, [[7] * 10, range(45, 55)])


@pytest.mark.parametrize("seed", range(3))
def test_the_codes_are_those_of_the_fit_and_of_each_sample_alone(seed):
    X = spiked(uneven(seed, (100, 20)), 5)[0]
    model = model_for(X, sparsity=(0.5, None), robust=True).set_params(n_components=4)
    codes = model.fit_transform(X)
    assert np.count_nonzero(codes) <= 200
    residual = X - codes @ model.components_
    residual[model.outliers_] = 0
    assert np.linalg.norm(residual) == pytest.approx(model.reconstruction_err_)
    assert_allclose(model.transform(X), codes, atol=1e-8)
    for row in model.outliers_[0]:
        assert_allclose(model.transform(X[[row]])[0], codes[row], atol=1e-8)


@pytest.mark.parametrize("dispersion", [0.05, "auto", "per-feature"])
@pytest.mark.parametrize("n_samples", [1, 60])
@pytest.mark.slow
def test_a_dispersion_hides_no_spike(dispersion, n_samples):
    rng = np.random.default_rng(0)
    H = rng.gamma(0.5, 1, (3, 40)) + 0.01
    X = rng.poisson(10 * rng.gamma(1, 1, (n_samples, 3)) @ H).astype(float)
    X[0, 9] = 20 * X.max()
    model = model_for(X, beta_loss=1, dispersion=dispersion, robust=True)
    assert_array_equal(model.fit(X, H=H, fixed_components="all").outliers_, [[0], [9]])
    assert np.max(model.dispersion_) < 20


def test_a_search_does_not_score_spikes():
    X, model = spiked(CLEAN, 20)[0], model_for(CLEAN, robust=True)
    search = HeldOutSearch(model, {"n_components": [1, 3]}, n_splits=1, random_state=0)
    assert search.fit(X).best_score_ > 0.99
