"""A table's labels count, whatever their type."""

import io
import pickle

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skggbpl import SparseNCP, SparseNMF
from tests.helpers import PublicOnly

RNG = np.random.default_rng(0)
W, H = RNG.random((20, 2)), RNG.random((2, 4)) ** 2
LABELS = {
    "integers": [3, 7, 12, 40],
    "shuffled positions": [2, 0, 3, 1],
    "floats": [400.5, 410.5, 420.5, 430.5],
    "strings": list("abcd"),
    "tuples": [("a", 1), ("a", 2), ("b", 1), ("b", 2)],
}


def table(values, labels):
    return pd.DataFrame(values, columns=pd.Index(labels))


@pytest.mark.parametrize(
    ("wrap", "largest"),
    [
        *((lambda X, v=labels: table(X, v), labels[3]) for labels in LABELS.values()),
        (lambda X: table(X, pd.period_range("2020", periods=4, freq="Y")), "2023"),
        (lambda X: xr.DataArray(X, {"band": [5, 6, 7, 8]}, ("pixel", "band")), 8),
        (lambda X: anndata.AnnData(X, var=pd.DataFrame(index=list("wxyz"))), "z"),
    ],
)
def test_top_features_gives_the_labels_and_they_are_stored_plainly(wrap, largest):
    model = SparseNMF(1, sparsity=None).fit(wrap(np.outer(W[:, 0], [1, 1, 1, 9])))
    model = PublicOnly(io.BytesIO(pickle.dumps(model))).load()
    assert list(model.top_features(1)[0]) == [largest]


@pytest.mark.parametrize("name", LABELS)
def test_a_labelled_start_is_aligned(name):
    X, known = table(W @ H, LABELS[name]), table(H, LABELS[name]).iloc[:, [2, 0, 3, 1]]
    matrix = SparseNMF("auto", sparsity=None).fit(X, H=known, fixed_components="all")
    tensor = SparseNCP("auto", sparsity=None).fit(X, factors=[None, known.T], fixed_modes=[1])
    assert_allclose(matrix.components_, H)
    assert_allclose(tensor.components_, H)


def test_so_are_the_rows_of_w_and_polars_tables():
    X = table(W @ H, list("abcd")).set_axis(range(100, 120))
    known = pl.DataFrame(H[:, ::-1], schema=list("dcba"))
    model = SparseNMF(2, sparsity=None, solver="palm", max_iter=1, tol=0)
    model.fit(X, W=pd.DataFrame(W, X.index).iloc[::-1], H=known)
    assert model.history_["relative_error"][0] < 1e-6


def test_a_start_with_other_labels_is_refused_and_one_with_none_goes_by_position():
    X, model = table(W @ H, list("abcd")), SparseNMF(2, sparsity=None)
    with pytest.raises(ValueError, match=r"it lacks \['d'\]. To match by position"):
        model.fit(X, H=table(H, list("abcz")))
    for known in (H, pd.DataFrame(H)):
        assert model.fit(X, H=known, fixed_components="all").relative_error_ < 1e-6


@pytest.mark.parametrize(
    "labels", [[0, 1, 2, 3], *(v for k, v in LABELS.items() if k != "strings")]
)
def test_transform_and_a_warm_start_follow_the_labels(labels):
    X, model = table(W @ H, labels), SparseNMF(2, sparsity=None, warm_start=True, random_state=0)
    codes = model.fit_transform(X)
    assert_allclose(model.transform(X.iloc[:, ::-1]), codes, atol=1e-9)
    assert model.fit(X.iloc[:, ::-1]).history_["relative_error"][0] < 1e-3


def test_other_labels_in_transform_are_not_passed_over():
    model = SparseNMF(2, sparsity=None).fit(table(W @ H, [3, 7, 12, 40]))
    with pytest.warns(UserWarning, match="matched by position"):
        codes = model.transform(table(W @ H, [3, 7, 12, 41]))
    assert_allclose(model.transform(W @ H), codes)


def test_relevance_passes_over_what_all_components_share():
    H = np.array([[6.0, 3, 0, 1], [6, 0, 3, 1]])
    model = SparseNMF(2, sparsity=None)
    model.fit(np.array([[3, 0], [0, 1]]) @ H, H=H, fixed_components="all")
    assert [list(top) for top in model.top_features(1)] == [[0], [0]]
    tops = model.top_features(1, list("abcd"), by="relevance")
    assert tops == [
        {"b": pytest.approx(0.3 * np.log(4 / 3))},
        {"c": pytest.approx(0.3 * np.log(4))},
    ]
    with pytest.raises(ValueError, match="by must be one of"):
        model.top_features(by="size")
