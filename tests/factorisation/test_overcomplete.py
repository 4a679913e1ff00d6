"""With more components than features, a fit stops by itself and takes the shortest codes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

from skggbpl import DegenerateFitWarning, SparseNCP, SparseNMF
from tests.helpers import ignore_fit_warnings, planted

# The third is the sum of the others, so the sample (1, 1) has the codes (1 - c, 1 - c, c).
H = np.array([[1.0, 0], [0, 1], [1, 1]])
X = np.array([[1.0, 1], [2, 2], [0, 3]])
SHORTEST = np.array([[1, 1, 2], [2, 2, 4], [0, 9, 0]]) / 3


@pytest.mark.slow
def test_the_digits_need_few_iterations_and_keep_their_neighbours():
    X, y = load_digits(return_X_y=True)
    model = SparseNMF(300, random_state=0)
    codes = model.fit_transform(X[:600])
    assert model.n_iter_ < 30
    assert model.relative_error_ < 0.01
    scores = [
        KNeighborsClassifier(3).fit(known, y[:600]).score(new, y[600:])
        for known, new in [(codes, model.transform(X[600:])), (X[:600], X[600:])]
    ]
    assert scores[0] > scores[1] - 0.03


@pytest.mark.parametrize("shape", [(3, 1), (3, 2)], ids=["by sample", "by cell"])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_the_shortest_code_wins_under_any_weights(shape, scale):
    weights = scale * np.random.default_rng(0).uniform(1, 2, shape)
    model = SparseNMF(3, sparsity=None)
    codes = model.fit_transform(X, H=H, fixed_components="all", weights=weights)
    assert_allclose(codes, SHORTEST, atol=1e-3)
    assert_allclose(model.transform(X, weights=np.ones(shape)), SHORTEST, atol=1e-3)


@ignore_fit_warnings
def test_tensors_and_later_batches_get_it_too():
    model = SparseNCP(3, sparsity=None)
    model.fit(X[..., None], factors=[None, H.T, np.ones((1, 3))], fixed_components="all")
    assert_allclose(model.transform(X[..., None]), SHORTEST, atol=1e-3)
    assert_allclose(model.partial_fit(X[..., None]).transform(X[..., None]), SHORTEST, atol=1e-3)


def test_a_model_of_format_10_keeps_its_codes():
    state = SparseNMF(3, sparsity=None).fit(X, H=H, fixed_components="all").__getstate__()
    del state["_encoding"]["tie_ridge"]
    model = SparseNMF()
    model.__setstate__(state | {"_format_version": 10})
    expected = [[0, 0, 1], [0, 0, 2], [0, 3, 0]]
    assert_allclose(model.transform(X), expected, atol=1e-12)
    assert_allclose(model.partial_fit(X).transform(X), expected, atol=1e-12)


@pytest.mark.parametrize("weights", [None, np.arange(1, 7).reshape(3, 2)])
def test_a_short_component_still_counts(weights):
    model = SparseNMF(3, sparsity=None)
    model.fit(X, H=H * [1000, 1], fixed_components="all", weights=weights)
    assert model.relative_error_ < 0.01


@ignore_fit_warnings
def test_auto_still_gives_the_sparsest_codes():
    X = np.random.default_rng(0).random((100, 6))
    codes = SparseNMF(20, sparsity=("auto", None), random_state=0).fit_transform(X)
    assert np.count_nonzero(codes, axis=1).max() <= 6


def test_components_that_a_close_fit_leaves_unused_are_not_blamed_on_the_budget():
    X = planted((15, 12), 6, density=0.9, noise=0.05)[0]
    with pytest.warns(DegenerateFitWarning, match="does not need this many"):
        SparseNMF(40, random_state=0).fit(X)
    assert SparseNMF(12, random_state=0).fit(X).component_shares_.all()
