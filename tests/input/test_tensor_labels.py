"""The dims and the labels of a tensor count, in X, in weights and in starts."""

import io
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sparse as pydata
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal
from sklearn.exceptions import NotFittedError

from skggbpl import HeldOutSearch, SparseNCP, SparseNMF
from skggbpl._estimators.formats import _from_13
from tests.helpers import PublicOnly, estimator_for, ignore_fit_warnings, noisy

pytestmark = ignore_fit_warnings

COORDS = {"case": list("uvwxyz"), "gene": list("fbdace"), "day": pd.date_range("2020", periods=6)}
X = xr.DataArray(noisy((6, 6, 6)), COORDS)  # a cube, so that no shape tells the axes apart
WEIGHTS = X.copy(data=np.random.default_rng(0).uniform(0.1, 3, X.shape))
STORES = [
    np.asarray,
    pydata.COO.from_numpy,
    pytest.param(pydata.GCXS.from_numpy, marks=pytest.mark.slow, id="GCXS"),
    pytest.param(lambda values: da.from_array(values, 4), marks=pytest.mark.slow, id="dask"),
]


def new(**params):
    return SparseNCP(2, **{"sparsity": None, "max_iter": 5, "random_state": 0} | params)


def shuffled(array):
    return array.roll(dict.fromkeys(set(array.dims) - {"case"}, 1), roll_coords=True).T


@pytest.mark.parametrize("store", STORES)
def test_transform_follows_dims_and_labels(store):
    model, other = new().fit(X), shuffled(X)
    other = other.copy(data=store(other.data))
    assert_allclose(model.transform(other), model.transform(X.data), atol=1e-9)
    wanted = model.transform(X.data, weights=WEIGHTS.data)
    for weights in (WEIGHTS, shuffled(WEIGHTS).data, WEIGHTS.copy(data=store(WEIGHTS.data))):
        assert_allclose(model.transform(other, weights=weights), wanted, atol=1e-9)
    assert_allclose(model.transform(X.data, weights=shuffled(WEIGHTS)), wanted, atol=1e-9)
    assert_frame_equal(*(model.proportions(each, as_frame=True) for each in (other, X)))


def test_so_do_batches_and_warm_starts():
    models = [new(warm_start=True).fit(X).partial_fit(each) for each in (X, shuffled(X))]
    assert_allclose(*(model.components_ for model in models))
    first, second = (
        m.fit(each).to_frames() for m, each in zip(models, (X, shuffled(X)), strict=True)
    )
    for dim in X.dims:
        assert_frame_equal(first[dim], second[dim].loc[first[dim].index])


@pytest.mark.parametrize("change", [{"gene": list("ghijkl")}, {"gene": list("aabcde")}, "rename"])
def test_other_labels_go_by_position_with_a_warning(change):
    def changed(array):
        return array.rename(gene="probe") if change == "rename" else array.assign_coords(change)

    model, weights, start = new().fit(X), WEIGHTS[0, :, :1], WEIGHTS[0, :, :2].drop_vars("day")
    for call, array in [
        (model.transform, X),
        (lambda each: model.transform(X, weights=each), weights),
        (lambda each: new().fit_transform(X, factors=[None, each, None]), start),
        (lambda each: new(warm_start=True).fit(X).fit_transform(each), X),
    ]:
        with pytest.warns(UserWarning, match="by position"):
            codes = call(changed(array))
        assert_allclose(codes, call(array.data))


def test_what_says_nothing_goes_by_position_in_silence():
    model, by_day = new().fit(X.data), np.arange(1.0, 7)
    assert_allclose(model.transform(X.assign_coords(day=range(5, -1, -1))), model.transform(X.data))
    model = new().fit(xr.DataArray(X.data))
    codes = model.transform(X.data, weights=by_day)
    assert_allclose(model.transform(xr.DataArray(X.data), weights=xr.DataArray(by_day)), codes)


def test_dims_that_the_sizes_belie_are_not_refused():
    model = new().fit(X[:, :4])
    swapped = xr.DataArray(X.data[:, :4], dims=("case", "day", "gene"))
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(model.transform(swapped), model.transform(swapped.data))


@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize("dims", [("dim_1", "dim_0"), ("dim_1", "f")])
def test_dims_that_match_by_chance_transpose_nothing(n, dims):
    M = noisy((8, 5))
    model = estimator_for(M, 2).fit(xr.DataArray(M))
    n = n if "dim_0" in dims else 1  # a named square could be either way round
    with pytest.warns(UserWarning, match="by position"):
        codes = model.transform(xr.DataArray(M[:n], dims=dims))
    assert_allclose(codes, model.transform(M[:n]))


def test_flags_as_columns_are_positions_to_a_start():
    table = pd.DataFrame(noisy((8, 2)), columns=[False, True])
    H = pd.DataFrame([[1.0, 2]], columns=["no", "yes"])
    model = SparseNMF(1, sparsity=None).fit(table, H=H, fixed_components="all")
    assert_array_equal(model.components_, H)


def test_a_new_component_does_not_take_the_name_of_a_known_one():
    H = SparseNMF(2, sparsity=None).fit(X.data[0]).to_frames()[1].T[::-1]
    model = SparseNMF(2, sparsity=None).fit(X.data[0], H=H, fixed_components=[0])
    assert list(model.to_frames()[1]) == ["sparsenmf1", "sparsenmf1_new"]


@pytest.mark.parametrize("dims", [["case"], ["gene"], ["day"], ["day", "case"], list(COORDS)])
def test_weights_are_matched_by_dim(dims):
    weights = WEIGHTS.mean(set(X.dims) - set(dims))
    wanted = new().fit_transform(X.data, weights=weights.broadcast_like(X).data)
    turned = shuffled(weights)
    forms = [turned, turned.to_series(), weights.T.drop_vars(dims)]
    if len(dims) == 1:  # its labels are enough
        forms.append(turned.to_series().rename_axis(None))
    for form in forms:
        assert_allclose(new().fit_transform(X, weights=form), wanted, atol=1e-9)


def test_frames_have_the_labels_and_are_stored_plainly():
    model = PublicOnly(io.BytesIO(pickle.dumps(new().fit(X)))).load()
    frames = model.to_frames()
    assert list(frames) == list(COORDS)
    for (dim, frame), factor in zip(frames.items(), model.factors_, strict=True):
        pd.testing.assert_series_equal(pd.Series(frame.index), pd.Series(X.indexes[dim]))
        assert list(frame) == ["sparsencp0", "sparsencp1"]
        assert_array_equal(frame, factor)
        assert not np.shares_memory(frame.to_numpy(), factor)
    assert model.top_features() == new().fit(X.data).top_features()
    assert list(model.partial_fit(X[:2]).to_frames()) == ["gene", "day"]
    with pytest.raises(NotFittedError):
        new().to_frames()


def test_frames_of_tables_and_of_flat_samples():
    table = X[:, 0].to_pandas()
    model = estimator_for(table, 2).fit(table)
    assert list(model.to_frames()) == [1]
    assert_array_equal(model.to_frames()[1].index, table.columns)
    assert set(model.top_features()[0]) <= set(map(str, table.columns))
    shares = model.proportions(table, as_frame=True)
    assert_index_equal(shares.index, table.index)
    assert_array_equal(shares, model.proportions(table))
    frames = new(sample_shape=(2, 3)).fit(table).to_frames()
    assert [list(frame.index) for frame in frames.values()] == [list("uvwxyz"), [0, 1], [0, 1, 2]]
    with pytest.raises(ValueError, match="as_frame must be True or False"):
        model.proportions(table, as_frame="yes")


def test_the_dates_of_an_older_model_still_match():
    table = X[:, 0].to_pandas()
    model = estimator_for(table, 2).fit(table)
    codes, model._labels = model.transform(table), [*map(str, table.columns)]
    _from_13(vars(model))
    assert_allclose(model.transform(table.iloc[:, ::-1]), codes)


def test_starts_are_matched():
    other = new().fit(X)
    frames = other.to_frames()
    turned = {dim: frame.iloc[::-1] for dim, frame in frames.items()}
    turned["case"] = turned["case"].iloc[:, ::-1]
    arrays = [xr.DataArray(frame.rename_axis(columns="part")).T for frame in turned.values()]
    lazy = [each.copy(data=pydata.COO.from_numpy(each.data)) for each in arrays]
    cp = other.cp_tensor_.cp_copy()
    cp.weights, cp.factors[0] = np.array([2.0, 4]), cp.factors[0] / [2, 4]
    wanted = new(solver="palm").fit(X, factors=other.factors_)
    for start in (turned, dict(enumerate(turned.values())), [*turned.values()], arrays, lazy, cp):
        model = new(solver="palm").set_params(n_components="auto").fit(X, factors=start)
        assert_allclose(model.components_, wanted.components_)
    for keys in (["tissue"], [3], [1, "gene"]):
        with pytest.raises(ValueError, match="keys of factors must be dims of X"):
            new().fit(X, factors=dict.fromkeys(keys, frames["gene"]))


def test_known_components_keep_their_names_in_any_order():
    table = X[:, :, 0].to_pandas()
    H = pd.DataFrame(WEIGHTS.data[0, :3], ["soil", "guess", "salt"], table.columns)
    model = SparseNMF(3, sparsity=None, warm_start=True).fit(table, H=H, fixed_components=[0, 2])
    assert list(model.to_frames()[1]) == ["soil", "sparsenmf1", "salt"]
    model.components_ = model.components_[[1, 2, 0]]
    for go_on in (model.transform, model.partial_fit, model.fit):
        go_on(table)
        assert list(model.proportions(table, as_frame=True)) == ["sparsenmf0", "salt", "soil"]
        assert_allclose(model.to_frames()[1]["soil"], H.loc["soil"])
    assert list(model.get_feature_names_out()) == ["sparsenmf0", "sparsenmf1", "sparsenmf2"]
    assert "soil" not in model.fit(table, fixed_components=[]).to_frames()[1]


def test_the_search_matches_and_keeps_labels():
    known = pd.DataFrame(WEIGHTS.data[0, :, :2], COORDS["gene"], ["a", "b"])
    search = HeldOutSearch(new(), {"alpha": [0.1]}, n_splits=1, random_state=0)
    plain = {"weights": WEIGHTS.data, "factors": [None, known.to_numpy(), None]}
    score = search.fit(X.data, fixed_modes=[1], **plain).best_score_
    search.fit(X, weights=shuffled(WEIGHTS), factors={"gene": known[::-1]}, fixed_modes=[1])
    assert search.best_score_ == pytest.approx(score)
    assert_frame_equal(search.to_frames()["gene"], known, check_names=False)
    assert list(search.proportions(X, weights=WEIGHTS, as_frame=True).index) == COORDS["case"]
