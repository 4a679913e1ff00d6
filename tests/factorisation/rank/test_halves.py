"""The rank of a tensor, by what recurs in its halves."""

import time

import numpy as np
import pytest
from matplotlib.figure import Figure

from examples.benchmarks import made_up
from skggbpl import DegenerateFitWarning, RankPathDisplay, SparseNCP
from skggbpl._factorisation.rank import estimate, halves
from tests.factorisation.rank.test_rank import ROUGH, inferred, range_in, signal
from tests.helpers import compose


@pytest.mark.slow
def test_sparse_events():
    assert inferred(made_up.events((300, 240, 200), 5, 0), beta_loss=1) in (4, 5, 6)


@pytest.mark.parametrize("shape", [(40, 30, 20), (16, 24, 50)])
def test_noise_as_large_as_the_signal(shape):
    assert inferred(made_up.faint(shape, 6, 0), allow_negative=True) in (5, 6, 7)


@pytest.mark.slow
def test_a_rank_above_half_of_a_side():
    mean, rng = signal((20, 20, 20), 16)
    assert inferred(rng.normal(mean, 0.01 * mean), allow_negative=True) == 16


def test_the_path_and_its_display_show_what_recurred():
    mean, rng = signal((30, 25, 20), 4)
    model = SparseNCP("infer", beta_loss=1, sparsity=("bic", None, None), random_state=0)
    path = model.fit(rng.poisson(50 * mean)).rank_path_
    assert path["recurring"][path["chosen"]] == 4 == np.nanmax(path["recurring"])
    display = RankPathDisplay.from_estimator(model, ax=Figure().subplots())
    np.testing.assert_array_equal(display.lines_[2].get_ydata(), path["recurring"])
    older = {key: each for key, each in path.items() if key != "recurring"}
    assert len(RankPathDisplay(older).plot(Figure().subplots()).lines_) == 2


def judged(losses, recurring):
    found = estimate._judged(np.array([1, *losses]), np.transpose([recurring, recurring]))
    return found.rank, found.doubt


def test_the_rule():
    noisy, clean = np.linspace(0.9, 0.6, 8), [0.1, 0.004, *np.linspace(0.003, 0.002, 6)]
    assert judged(noisy, [1, 2, 3, 2, 1, 2, 1, 1]) == (3, None)  # all recur
    assert judged(noisy, [1, 1, 2, 3, 3, 3, 3, 3]) == (4, None)  # they settle, given room
    assert judged(noisy, [1, 1, 2, 3, 3, 4, 3, 2]) == (4, (2, 6))
    assert judged(clean, [1, 2, 3, 4, 5, 5, 6, 5]) == (2, (1, 6))  # faint structure recurs
    clean[2:] = np.linspace(0.0039, 0.0038, 6)
    assert judged(clean, [1, 2, 3, 4, 5, 5, 6, 5]) == (2, None)  # but gains next to nothing


@pytest.mark.slow
def test_counts_that_never_settle_get_a_range_and_its_advice_works():
    model = SparseNCP("infer", allow_negative=True, random_state=0, **ROUGH)
    with pytest.warns(DegenerateFitWarning, match="no clear rank.*above 30 were not") as caught:
        model.fit(X := made_up.faint((14, 12, 10), 8, 0))
    assert {model.n_components_, 8} <= set(range_in(caught[0]))
    model.set_params(n_components=8).fit(X)


@pytest.mark.parametrize("size", [40, 200])
@pytest.mark.slow
def test_unused_indices_hide_no_component(size):
    X, rng = np.zeros((size, size, 60)), np.random.default_rng(0)
    for k in (0, 8, 16):
        X[k : k + 8, k : k + 8, k : k + 8] = rng.poisson(2, (8, 8, 8))
    assert inferred(X, beta_loss=1, n_init=5) in (3, 4)


@pytest.mark.filterwarnings("ignore::skggbpl.DegenerateFitWarning")
@pytest.mark.parametrize("X", [np.zeros((4, 4, 4)), np.ones((1, 2, 2)), np.ones((5, 4, 3))])
def test_a_trivial_tensor_has_rank_one(X):
    assert inferred(X) == 1


@pytest.mark.slow
def test_flat_samples_are_halved_as_a_tensor():
    X = made_up.faint((40, 30, 20), 3, 0)
    model = SparseNCP("infer", allow_negative=True, random_state=0, **ROUGH)
    path = model.fit(X).rank_path_
    flat = model.set_params(sample_shape=(30, 20)).fit(X.reshape(40, -1)).rank_path_
    np.testing.assert_array_equal(flat["recurring"], path["recurring"])


@pytest.mark.slow
def test_a_large_tensor_keeps_its_few_samples(monkeypatch):
    monkeypatch.setattr(halves, "SCRATCH", 4000)
    rng = np.random.default_rng(0)
    mean = compose([np.eye(4), rng.gamma(0.6, 1, (50, 4)), rng.gamma(0.6, 1, (40, 4))])
    assert inferred(rng.normal(mean, 0.01), allow_negative=True) == 4


def test_t_max_ends_the_halves(monkeypatch):
    def slowly(*args):
        time.sleep(0.1)
        return counted(*args)

    counted = halves._count_recurring
    monkeypatch.setattr(halves, "_count_recurring", slowly)
    model = SparseNCP("infer", t_max=0.4, allow_negative=True, random_state=0, **ROUGH)
    with pytest.warns(DegenerateFitWarning, match="t_max ended the choice of the rank"):
        model.fit(made_up.faint((40, 30, 20), 6, 0))
    assert len(model.rank_path_["recurring"]) == 1


def test_each_rank_is_reported(monkeypatch):
    monkeypatch.setattr(halves, "report", (said := []).append)
    inferred(signal((12, 10, 8), 2)[0])
    assert [each.split()[-1] for each in said][:2] == ["1", "2"]
