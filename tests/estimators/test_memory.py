"""A model of a large sparse tensor is read in the memory of its factors."""

import tracemalloc

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import rel_entr

from skggbpl import ComponentsDisplay, SparseNCP, SparseNMF
from tests.helpers import estimator_for, ignore_fit_warnings, noisy

pytestmark = ignore_fit_warnings

SHAPE = (20, 3000, 3000)
COORDS = tuple(np.random.default_rng(n).integers(size, size=600) for n, size in enumerate(SHAPE))
EVENTS = sparse.coo_array((np.ones(600), COORDS), SHAPE)
USES = {
    "notebook": lambda model: model._repr_html_(),
    "weight": lambda model: model.top_features(),
    "relevance": lambda model: model.top_features(by="relevance"),
    "contrast": lambda model: model.top_features(by="contrast"),
    "score": lambda model: model.score(EVENTS),
    **{
        kind: lambda model, kind=kind: ComponentsDisplay(model).plot(kind=kind, components=[0])
        for kind in ("images", "bars", "lines")
    },
}


@pytest.mark.parametrize("use", USES)
def test_not_even_one_component_is_built(use):
    matplotlib.use("agg")
    model = SparseNCP(2, sparsity=None, max_iter=2, init="uniform", random_state=0).fit(EVENTS)
    USES[use](model)  # imports and compiles
    tracemalloc.start()
    try:
        USES[use](model)
        assert tracemalloc.get_traced_memory()[1] < 8 * SHAPE[1] * SHAPE[2] / 4
    finally:
        tracemalloc.stop()
        plt.close("all")


@pytest.mark.parametrize("n", [1, 7, 1000])
@pytest.mark.parametrize("by", ["weight", "relevance", "contrast"])
@pytest.mark.parametrize("shape", [(20, 30), (10, 9, 8), (10, 5, 4, 6)])
def test_top_features_are_those_of_the_dense_components(shape, by, n):
    X = noisy(shape)
    model = estimator_for(X, max_iter=3)
    masses = model.fit_transform(X).sum(axis=0)
    scores = flat = model.components_.reshape(4, -1)
    if by == "relevance":
        whole = masses @ flat
        scores = rel_entr(flat / flat.sum(axis=1, keepdims=True), whole / whole.sum())
    if by == "contrast":
        rest, e = masses @ flat - masses[:, None] * flat, 1 / flat.shape[1]
        p, q = (each / each.sum(axis=1, keepdims=True) for each in (flat, rest))
        scores = np.log((p + e) / (q + e))
    tops = model.top_features(n, range(flat.shape[1]), by=by)
    for top, entries, own in zip(tops, flat, scores, strict=True):
        assert_allclose(list(top.values()), np.sort(own[entries > 0])[::-1][:n], atol=1e-12)
        assert_allclose(list(top.values()), own[list(top)], atol=1e-12)


def test_contrast_finds_markers_among_common_and_rare_genes():
    rng, kinds = np.random.default_rng(0), np.arange(300) % 3
    means = np.tile(np.r_[[1.0] * 9, [200] * 5, [0.005] * 300], (3, 1))
    means[:, :9] += 20 * np.eye(3).repeat(3, axis=1)
    means[:, 9:12] *= 1 + np.eye(3)
    model = SparseNMF(3, beta_loss=1, sparsity=None, max_nonzeros=(1, None), sparsity_scope="item")
    model.set_params(random_state=0).fit(rng.poisson(means[kinds]))
    found = sorted(sorted(top) for top in model.top_features(3, by="contrast"))
    assert found == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    assert max(max(top) for top in model.top_features(3, by="relevance")) > 8


def test_a_lone_component_is_contrasted_with_nothing():
    model = SparseNMF(1, sparsity=None).fit(np.outer([1, 2], [1, 3, 0]))
    assert list(model.top_features(by="contrast")[0]) == [1, 0]


def test_of_equal_entries_the_first_are_listed():
    factors = [None, np.ones((9, 1)), np.ones((8, 1))]
    model = SparseNCP(1, sparsity=None).fit(np.ones((2, 9, 8)), None, factors, fixed_modes=[1, 2])
    for by in ("weight", "relevance"):
        assert list(model.top_features(10, by=by)[0]) == list(np.ndindex(9, 8))[:10]
