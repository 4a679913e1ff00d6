import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skggbpl import ComponentsDisplay, ConvergenceDisplay, HeldOutDisplay, HeldOutSearch, SparseNMF
from tests.helpers import estimator_for, ignore_fit_warnings, noisy

pytestmark = ignore_fit_warnings

MATRIX, TENSOR = noisy((40, 24)), noisy((30, 9, 8))
AWKWARD = r"_$5 or \oops{ $10"  # as a formula, it would fail to draw


@pytest.fixture(autouse=True)
def draw_and_close():
    matplotlib.use("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def texts(artists):
    return [artist.get_text() for artist in artists]


@pytest.mark.parametrize("x", ["iteration", "time"])
def test_convergence_of_several_fits(X, x):
    fits = {AWKWARD: estimator_for(X).fit(X), "PALM": estimator_for(X, solver="palm").fit(X)}
    ax = plt.gca()
    display = ConvergenceDisplay.from_estimator(fits, x=x, y="objective", ax=ax)
    assert display.ax_ is ax
    assert texts(ax.get_legend().get_texts()) == list(fits)
    for line, model in zip(display.lines_, fits.values(), strict=True):
        assert_array_equal(line.get_ydata(), model.history_["objective"])
        assert line.get_xdata()[-1] == (
            model.history_["time"][-1] if x == "time" else model.n_iter_
        )


def test_convergence_shows_the_error_by_default(X):
    model = estimator_for(X).fit(X)
    (line,) = ConvergenceDisplay.from_estimator(model).lines_
    assert_array_equal(line.get_ydata(), model.history_["relative_error"])


@pytest.mark.parametrize(
    ("X", "options"), [(MATRIX, {"image_shape": (4, 6)}), (TENSOR, {"kind": "images"})]
)
def test_images_come_in_order_of_share(X, options):
    model = estimator_for(X).fit(X)
    display = ComponentsDisplay.from_estimator(model, **options)
    shown = [ax.images[0].get_array().ravel() for ax in display.axes_]
    assert_allclose(shown, model.components_.reshape(4, -1)[np.argsort(-model.component_shares_)])


def test_bars_carry_the_column_names():
    model = estimator_for(MATRIX).fit(pd.DataFrame(MATRIX).add_prefix(AWKWARD))
    (ax,) = ComponentsDisplay.from_estimator(model, components=[2], n_top=3).axes_
    top = model.top_features(3)[2]
    assert texts(ax.get_yticklabels()) == list(top)
    assert [bar.get_width() for bar in ax.patches] == list(top.values())


@pytest.mark.parametrize("n_axes", [1, 2])
def test_lines_have_a_panel_a_mode_in_the_users_figure(n_axes):
    model = estimator_for(TENSOR).fit(TENSOR)
    figure, ax = plt.subplots(n_axes)
    display = ComponentsDisplay.from_estimator(
        model, ax=ax, components=[1], mode_names=[AWKWARD, "b"]
    )
    assert display.figure_ is figure
    assert display.axes_[0].get_xlabel() == AWKWARD
    for panel, factor in zip(display.axes_, model.factors_[1:], strict=True):
        assert_allclose(panel.lines[0].get_ydata(), factor[:, 1] / factor[:, 1].max())


@pytest.mark.parametrize(
    "labels", [np.linspace(400, 750, 8), pd.date_range("2020", periods=8)], ids=["bands", "dates"]
)
def test_a_tensors_labels_are_drawn(labels):
    genes = [AWKWARD + each for each in "abcdefghi"]
    X = xr.DataArray(TENSOR, {"case": range(30), AWKWARD: genes, "x": labels})
    known = pd.DataFrame(TENSOR[0, :, :2], genes, [AWKWARD, "b"])
    model = estimator_for(X, 2).fit(X, factors={AWKWARD: known}, fixed_modes=[1])
    by_gene, by_x = ComponentsDisplay.from_estimator(model).axes_
    assert (by_gene.get_xlabel(), by_x.get_xlabel()) == (AWKWARD, "x")
    assert texts(by_gene.get_xticklabels()) == genes
    assert_array_equal(by_x.lines[0].get_xdata(), labels)
    (bars,) = ComponentsDisplay(model).plot(kind="bars", components=[0], n_top=1).axes_
    ((gene, x),) = model.top_features(1)[0]
    assert texts(bars.get_yticklabels()) == [f"{genes[gene]}, {labels[x]}"]
    (image,) = ComponentsDisplay(model).plot(kind="images", components=[0]).axes_
    assert (image.get_ylabel(), image.get_xlabel()) == (AWKWARD, "x")
    assert image.get_title().startswith(AWKWARD)


@pytest.mark.parametrize("kind", ["images", "bars", "lines"])
def test_an_empty_model_can_be_drawn(kind):
    model = estimator_for(TENSOR).fit(0 * TENSOR)
    assert len(ComponentsDisplay.from_estimator(model, kind=kind).axes_) == (
        2 if kind == "lines" else 4
    )


def test_a_wild_score_does_not_flatten_the_rest():
    grid = [{"n_components": rank} for rank in (1, 2, 3)]
    results = {"params": grid, "mean_test_score": [0.5, 0.9, -200], "std_test_score": [0, 0, 90]}
    assert HeldOutDisplay(results).plot().ax_.get_ylim() == pytest.approx((0.46, 0.94), abs=0.01)


def test_held_out_scores():
    grid = {"n_components": [3, 1], "sparsity": [None, (0.5, 0.6)]}
    search = HeldOutSearch(estimator_for(MATRIX), grid, n_splits=2).fit(MATRIX)
    scores = search.cv_results_["mean_test_score"]
    by_rank = HeldOutDisplay.from_estimator(search)
    assert_allclose(by_rank.lines_[0].get_xydata(), [[1, scores[2]], [3, scores[0]]])
    by_sparsity = HeldOutDisplay.from_estimator(search, x="sparsity")
    assert texts(by_sparsity.ax_.get_xticklabels()) == ["None", "(0.5, 0.6)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "kind"),
        ({"kind": "images"}, "need an image_shape"),
        ({"components": [9]}, "from 0 to 3"),
        ({"mode_names": ["a", "b"]}, "must hold 1 names"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        ComponentsDisplay.from_estimator(estimator_for(MATRIX).fit(MATRIX), **options)


@pytest.mark.parametrize("display", [ComponentsDisplay, ConvergenceDisplay, HeldOutDisplay])
def test_an_unfitted_estimator(display):
    with pytest.raises(NotFittedError):
        display.from_estimator(SparseNMF())


def test_a_fitted_pipeline_is_not_called_unfitted():
    pipeline = make_pipeline(estimator_for(MATRIX)).fit(MATRIX)
    with pytest.raises(NotFittedError, match=r"this Pipeline is not.*pass the step"):
        ComponentsDisplay.from_estimator(pipeline)
    assert ComponentsDisplay.from_estimator(pipeline[0]).axes_.size


def test_a_missing_extra_gives_the_install_command(X, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        ConvergenceDisplay.from_estimator(estimator_for(X).fit(X))
