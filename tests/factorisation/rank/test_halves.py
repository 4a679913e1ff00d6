"""The rank of a tensor, by what recurs in its halves."""

import time

import numpy as np
import pytest
from matplotlib.figure import Figure

from examples.benchmarks import made_up
from skggbpl import DegenerateFitWarning, RankPathDisplay, SparseNCP
from skggbpl._factorisation.rank import halves
from tests.factorisation.rank.test_rank import ROUGH, inferred, range_in, signal
from tests.helpers import compose


@pytest.mark.slow
def test_sparse_events():
    assert inferred(made_up.events((300, 240, 200), 5, 0), beta_loss=1) in (4, 5, 6)


@pytest.mark.parametrize("shape", [(40, 30, 20), (16, 24, 50)])
def test_noise_as_large_as_the_signal(shape):
    assert inferred(made_up.faint(shape, 6, 0), allow_negative=True) in (5, 6, 7)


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


def test_faint_structure_recurs_so_the_range_reaches_it():
    strong, weak = signal((30, 25, 20), 2)[0], signal((30, 25, 20), 5, seed=1)[0]
    X = strong + 0.02 * weak * strong.std() / weak.std()
    X += np.random.default_rng(0).normal(0, 1e-3 * X.std(), X.shape)
    with pytest.warns(DegenerateFitWarning, match="no clear rank.*were not tried") as caught:
        rank = inferred(np.abs(X))
    assert rank in range_in(caught[0])
    assert {2, 6} <= set(range_in(caught[0]))


def test_in_noise_next_to_nothing_recurs():
    X = np.random.default_rng(0).normal(0.3, 1, (14, 12, 10))
    with pytest.warns(DegenerateFitWarning, match="no clear rank"):
        assert inferred(X, allow_negative=True) <= 3


@pytest.mark.filterwarnings("ignore::skggbpl.DegenerateFitWarning")
@pytest.mark.parametrize("X", [np.zeros((4, 4, 4)), np.ones((1, 2, 2)), np.ones((5, 4, 3))])
def test_a_trivial_tensor_has_rank_one(X):
    assert inferred(X) == 1


def test_flat_samples_are_halved_as_a_tensor():
    X = made_up.faint((40, 30, 20), 3, 0)
    model = SparseNCP("infer", allow_negative=True, random_state=0, **ROUGH)
    path = model.fit(X).rank_path_
    flat = model.set_params(sample_shape=(30, 20)).fit(X.reshape(40, -1)).rank_path_
    np.testing.assert_array_equal(flat["recurring"], path["recurring"])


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
