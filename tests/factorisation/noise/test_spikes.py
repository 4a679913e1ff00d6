"""A few huge cells ruin a fit. It warns, and `robust=True` mends it."""

from unittest import mock

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from examples.benchmarks.measures import degrees
from skggbpl import DegenerateFitWarning, HeldOutSearch, SparseNCP, SparseNMF
from skggbpl._factorisation.noise import spikes
from tests.helpers import Recorder, estimator_for, hide, needs_callbacks, scene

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
def test_the_warning_and_its_advice(count, params):
    X, cells = spiked(CLEAN, count)
    model = model_for(X, **params)
    with pytest.warns(DegenerateFitWarning, match=r"dominates? the fit.*robust=True[^.]*\.$"):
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


def test_counts_are_sent_to_their_loss():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.lognormal(0, 2, (200, 3)) @ rng.lognormal(0, 2, (3, 100)))
    with pytest.warns(DegenerateFitWarning, match="raw counts, set beta_loss='kullback-leibler'"):
        model_for(X, n_init=1).set_params(n_components=2).fit(X)
    assert model_for(X, beta_loss="kullback-leibler").fit(X).relative_error_ < 0.1


def test_a_search_does_not_score_spikes():
    X, model = spiked(CLEAN, 20)[0], model_for(CLEAN, robust=True)
    search = HeldOutSearch(model, {"n_components": [1, 3]}, n_splits=1, random_state=0)
    assert search.fit(X).best_score_ > 0.99


@needs_callbacks
def test_callbacks_see_each_fit_as_a_start():
    recorder = Recorder()
    SparseNMF(3, sparsity=None, robust=True).set_callbacks(recorder).fit(spiked(CLEAN, 3)[0])
    assert recorder.events.count("begin fit") == 1 < recorder.events.count("begin start")


def test_cells_that_were_hidden_in_error_come_back():
    X, cells = spiked(CLEAN, 3)

    def with_a_sound_cell(*args):
        if found := dominating(*args):
            found = found.only([0, *range(len(found.losses))])
            found.coords[:, 0], found.losses[0] = (0, 0), found.losses.max()
        return found

    dominating = spikes.dominating
    with mock.patch.object(spikes, "dominating", with_a_sound_cell):
        model = model_for(X, robust=True).fit(X)
    assert_array_equal(model.outliers_, cells)


def test_the_progress_bar_follows_every_fit_and_then_closes(capsys):
    model = model_for(CLEAN, robust=True, verbose=1).fit(spiked(CLEAN, 3)[0])
    *bars, rest = capsys.readouterr().err.split("\n")
    assert len(bars) > 1
    assert f"{model.n_iter_}/{model.n_iter_}" in bars[-1].split("\r")[-1]
    assert not rest
