"""Tensors that come as a list of slices, or as a Series with a MultiIndex."""

import re

import numpy as np
import pandas as pd
import pytest
import sparse as pydata
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl import HeldOutSearch, SparseNCP
from skggbpl._input.containers import as_array
from tests.helpers import estimator_for, hide, ignore_fit_warnings, noisy

pytestmark = ignore_fit_warnings

X = hide(np.floor(2 * noisy((8, 6, 5))), 0.05)
LEVELS = {"user": list("abcdefgh"), "item": [3, 5, 8, 13, 21, 34], "hour": range(5)}
FULL = pd.Series(X.ravel(), pd.MultiIndex.from_product(LEVELS.values(), names=LEVELS))
LONG = FULL[FULL != 0].sample(frac=1, random_state=0)


def new():
    return estimator_for(X, 2, max_iter=5)


@pytest.mark.parametrize(
    "listed",
    [
        LONG,
        LONG.astype("Float64").rename_axis([None] * 3),
        pd.concat([LONG / 2, LONG / 2]),
        [sparse.csr_matrix(x) for x in X],
        (X[0], *map(pydata.COO.from_numpy, X[1:])),
    ],
    ids=["series", "nullable", "repeated", "slices", "mixed"],
)
def test_they_are_sparse_tensors(listed):
    assert_array_equal(as_array(listed).toarray(), X)
    model, codes = new(), new().fit_transform(X)
    assert_allclose(model.fit_transform(listed), codes, atol=1e-9)
    assert_allclose(model.transform(listed), codes, atol=1e-9)


def test_float32_stays():
    for listed in (LONG.astype("float32"), [sparse.coo_array(x, dtype="float32") for x in X]):
        assert as_array(listed).dtype == np.float32


def test_weights_may_be_listed_too():
    wanted = new().fit_transform(X, weights=1.0 * (X > 1))
    assert_allclose(
        new().fit_transform(LONG, weights=1.0 * (LONG[LONG > 1] > 0)), wanted, atol=1e-9
    )
    slices = [sparse.csr_array(x > 1) for x in X]
    assert_allclose(new().fit_transform(X, weights=slices), wanted, atol=1e-9)


def test_a_series_is_reindexed_to_the_fitted_labels():
    model = new().fit(LONG)
    assert {dim: list(frame.index) for dim, frame in model.to_frames().items()} == {
        dim: list(labels) for dim, labels in LEVELS.items()
    }
    part = LONG.sort_index().loc[["b", "e"], [8], [1, 2, 4]]
    dense = np.zeros((2, 6, 5))
    dense[:, 2, [1, 2, 4]] = X[[1, 4], 2][:, [1, 2, 4]]
    codes, by_hour = model.transform(dense), np.arange(1, 6)
    assert codes.any()
    assert_allclose(model.transform(part.reorder_levels([2, 0, 1])), codes)
    assert_allclose(*(model.transform(each, weights=by_hour) for each in (part, dense)))
    assert list(model.proportions(part, as_frame=True).index) == ["b", "e"]
    assert_allclose(*(new().fit(LONG).partial_fit(each).components_ for each in (part, dense)))
    part["b", 99, 0] = 7
    with pytest.warns(UserWarning, match=r"'item' of X .* dropped: 1 in all, such as \[99\]"):
        assert_allclose(model.transform(part), codes)


def test_a_model_with_no_labels_takes_a_whole_series_by_position():
    model = new().fit(X)
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(model.transform(LONG), model.transform(X))


def test_tables_of_codes_have_a_row_a_sample():
    for model in (new(), HeldOutSearch(new(), {"n_components": [2]}, n_splits=1)):
        model.set_output(transform="pandas")
        assert list(model.fit_transform(LONG).index) == LEVELS["user"]
        assert list(model.transform(LONG.swaplevel(0, 1)).index) == LEVELS["user"]


def test_two_levels_are_a_matrix_but_a_row_of_a_table_is_not():
    pairs = LONG.groupby(["user", "item"]).sum()
    model = estimator_for(X[0], 2).fit(pairs)
    assert set(model.top_features()[0]) <= set(LEVELS["item"])
    table = FULL.unstack(["item", "hour"])
    with pytest.raises(ValueError, match=r"X.to_frame\(\).T"):
        model.fit(table).transform(table.iloc[0])


def test_flags_are_labels_and_not_positions():
    flagged = LONG.rename(lambda hour: hour > 2, level="hour")
    assert new().fit(flagged).to_frames()["hour"].index.dtype == bool


def test_a_table_of_one_column_is_told_to_become_a_series():
    with pytest.warns(UserWarning, match=r"X.squeeze\(\)"):
        new().fit(LONG.to_frame())
    assert len(new().fit(LONG.to_frame().squeeze()).factors_) == 3


def test_a_bad_series_is_refused():
    with pytest.raises(ValueError, match="has a missing label"):
        new().fit(LONG.rename({"a": np.nan}))
    with pytest.raises(ValueError, match="not numbers"):
        new().fit(LONG.astype(str))


def test_the_advice_for_unequal_slices_works():
    whole = np.einsum("i,j,k", *(np.arange(1, n + 1) for n in (4, 6, 3)))
    slices = [x[: 6 - i] for i, x in enumerate(whole)]
    model = SparseNCP(1, sparsity=None, random_state=0, tol=1e-9)
    with pytest.raises(ValueError, match=r"from \(3, 3\) to \(6, 3\)") as error:
        model.fit(slices)
    advice = re.search(r"\[np.pad.* in X\]", str(error.value))[0]
    padded = eval(advice, {"np": np, "X": slices, "shape": (6, 3)})
    assert_allclose(model.inverse_transform(model.fit_transform(padded)), whole, rtol=1e-3)

    slices = [*map(sparse.csr_array, slices)]
    with pytest.raises(ValueError, match=r"x.resize\(shape\)"):
        model.fit(slices)
    for x in slices:
        x.resize((6, 3))
    assert model.fit(slices).n_features_in_ == 18
