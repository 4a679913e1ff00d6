"""Bad input gets an error that names it, and costs the user nothing."""

import copy

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sparse as pydata
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.exceptions import NotFittedError

from skggbpl import CustomMetric, SparseNCP, SparseNMF
from tests.helpers import Recorder, estimator_for, needs_callbacks, noisy

MATRIX, TENSOR = noisy((40, 24)), noisy((30, 9, 8))

BAD_PARAMETERS = {
    "n_components": [0, 2.5, "3", True],
    "sparsity": [0, -0.1, 1.5, np.nan, "half", [0.1] * 5, True],
    "max_nonzeros": [0, 0.5, "3", [1] * 5],
    "sparsity_scope": ["row", None, ["item"] * 5],
    "sparsity_tol": [-1, None, np.nan],
    "beta_loss": ["poisson", np.nan, np.inf, None, True],
    "dispersion": [-1, np.inf, "high", None, True, 0.5],
    "robust": ["yes", None],
    "background": ["yes", None, 1],
    "solver": ["als", None, ["palm"]],
    "metric": ["cosine", None, 3],
    "alpha": [-1, np.inf, None, "high", [1] * 5],
    "shrink_to": ["median", None],
    "anchored": ["yes", None],
    "target_weight": [-1, np.nan, None, "auto", True],
    "init": ["svd", 3],
    "n_init": [0, 1.5],
    "max_iter": [0, 1.5, None],
    "tol": [-1, np.nan, None],
    "t_max": [0, -1, "1s"],
    "gamma": [1, 0.5, np.inf],
    "allow_negative": ["yes", None],
    "missing_values": [-1, None, "nan", False],
    "sparse_output": ["yes", None],
    "warm_start": ["yes"],
    "random_state": ["seed", -1],
    "verbose": [-1, "loud"],
}


def test_every_parameter_has_bad_values_here():
    assert set(BAD_PARAMETERS) == set(SparseNMF().get_params())


@pytest.mark.parametrize(
    ("name", "value"), [(name, v) for name, values in BAD_PARAMETERS.items() for v in values]
)
def test_a_bad_parameter_is_named(X, name, value):
    with pytest.raises(ValueError, match=name):
        estimator_for(X, **{name: value}).fit(X)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sparsity": 30}, "fraction of entries that may be nonzero.*use max_nonzeros"),
        ({"max_nonzeros": 0.3}, "use sparsity"),
        ({"solver": "palm", "metric": "row_sum"}, "'palm' is Euclidean"),
        ({"metric": ("coordinate", "row_sum", "row_sum")}, "for all factors, or for none"),
        ({"n_components": 10**7}, r"would need about [\d,.]+ GB.*Lower n_components"),
        ({"init": "custom"}, "need a start"),
        ({"sample_shape": (5, 5)}, "flat rows of 25 values"),
        ({"sample_shape": 72}, "sample_shape must be a tuple"),
        ({"sample_shape": (-1, 8)}, "Each size in sample_shape"),
    ],
)
def test_the_remedy_is_named(params, message):
    with pytest.raises(ValueError, match=message):
        SparseNCP(**params).fit(TENSOR)


@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("beside_nan", [False, True])
@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "Negative values.*allow_negative"), (np.inf, "infinity"), (-np.inf, "infinity")],
)
def test_bad_values_in_fit_and_transform(X, store, beside_nan, value, message):
    model, bad = estimator_for(X).fit(X), X.copy()
    bad.flat[:2] = np.nan if beside_nan else 1, value
    for method in (model.fit, model.transform, model.score):
        with pytest.raises(ValueError, match=message):
            method(store(bad))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones(5), "Expected 2D array"),
        (3.0, "Expected 2D array"),
        (np.ones((0, 3)), "X is empty"),
        (np.ones((3, 0)), "X is empty"),
        ({"a": 1}, "X is a dict, which is no array"),
        (pl.LazyFrame({"n": [1.0]}), r"Pass X.collect\(\)"),
        (TENSOR, "Use SparseNCP"),
        (MATRIX * 1j, "Complex"),
        ([["a", "b"]], "must hold numbers"),
        (pd.DataFrame({"n": [1.0], "city": ["Oslo"]}), "Column 'city'"),
        (pd.DataFrame({"n": [1.0], "zip": pd.Series(["12"], dtype=object)}), "Column 'zip'"),
        (pd.DataFrame({"n": [1.0], "day": pd.to_datetime(["2020"])}), "Column 'day'"),
        (pl.DataFrame({"n": [1.0], "city": ["Oslo"]}), "Column 'city'"),
        (pydata.COO.from_numpy(MATRIX, fill_value=1.0), "fill value 0"),
        ((MATRIX * 1e30).astype(np.float32), "too large for float32"),
        ((MATRIX * 1e-30).astype(np.float32), "too small for float32"),
        (MATRIX * 1e-200, "too small for float64"),
        (MATRIX * 1e200, "too large for float64"),
    ],
)
def test_bad_containers_and_shapes(bad, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF().fit(bad)


def test_wrong_shapes_after_the_fit():
    model = estimator_for(TENSOR).fit(TENSOR)
    with pytest.raises(ValueError, match=r"shape \(9, 8\); got samples of shape \(8, 9\)"):
        model.transform(TENSOR.swapaxes(1, 2))
    with pytest.raises(ValueError, match=r"codes of shape \(n_samples, 4\)"):
        model.inverse_transform(np.ones((2, 5)))
    with pytest.raises(ValueError, match="must be finite"):
        model.inverse_transform(np.full((2, 4), np.nan))


@pytest.mark.parametrize(
    ("init", "start", "message"),
    [
        ("uniform", {"H": np.ones((4, 24))}, "Set init='custom'"),
        ("custom", {"H": np.ones((24, 4))}, r"H must have shape \(4, 24\)"),
        ("custom", {"W": -np.ones((40, 4))}, "W must be finite, with no negative"),
        ("custom", {"W": np.full((40, 4), np.nan)}, "W must be finite"),
    ],
)
def test_bad_starts(init, start, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(4, init=init).fit(MATRIX, **start)


def test_arguments_are_not_modified():
    rng = np.random.default_rng(0)
    arguments = {"X": MATRIX.copy(), "W": rng.random((40, 4)), "H": rng.random((4, 24))}
    before = copy.deepcopy(arguments)
    estimator_for(MATRIX, init="custom").fit(**arguments)
    for name, value in arguments.items():
        assert_array_equal(value, before[name])


@needs_callbacks
def test_an_interrupted_fit_leaves_the_estimator_as_it_was(X):
    def interrupt(iteration):
        raise KeyboardInterrupt

    fresh, fitted = estimator_for(X), estimator_for(X).fit(X)
    codes = fitted.transform(X)
    for model in (fresh, fitted):
        with pytest.raises(KeyboardInterrupt):
            model.set_callbacks(Recorder(interrupt)).fit(X[:, :5])
    assert not [name for name in vars(fresh) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        fresh.transform(X)
    assert_array_equal(fitted.transform(X), codes)


def edited(model, edit):
    if isinstance(model, SparseNMF):
        model.components_ = edit(model.components_)
    else:
        model.factors_[-1] = edit(model.factors_[-1].T).T
    return model


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda H: np.vstack([H, H]), "no longer has the shape.*fixed_components='all'"),
        (lambda H: np.hstack([H, H]), "no longer has the shape"),
        (lambda H: H[:2], "no longer has the shape"),
        (lambda H: H[0], "no longer has the shape"),
        (lambda H: H * np.nan, "has been given NaN"),
        (lambda H: H * 1e160, "Rescale it"),
    ],
)
def test_components_that_no_longer_suit_the_model(X, edit, message):
    model = edited(estimator_for(X, warm_start=True).fit(X), edit)
    for method in (model.transform, model.score, model.partial_fit, model.fit):
        with pytest.raises(ValueError, match=message):
            method(X)


@pytest.mark.parametrize("store", [np.asarray, np.float32, pd.DataFrame, sparse.csr_array])
def test_components_of_the_fitted_shape_may_be_assigned(X, store):
    def whole(H):
        return (10 * H).round().astype(int)

    expected = edited(estimator_for(X).fit(X), lambda H: 1.0 * whole(H)).transform(X)
    model = edited(estimator_for(X).fit(X), lambda H: store(whole(H)))
    assert_array_equal(model.transform(X), expected)
    assert model.partial_fit(X).components_.dtype.kind == "f"


def test_other_components_can_be_used_as_the_error_advises():
    H = np.random.default_rng(0).random((9, 24))
    model = SparseNMF("auto").fit(MATRIX, H=H, fixed_components="all")
    assert model.transform(MATRIX).shape == (40, 9)


@pytest.mark.parametrize("store", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize(
    ("part", "place", "value"), [("indices", -1, 10**6), ("indices", 0, -1), ("indptr", 1, 10**6)]
)
def test_a_sparse_array_whose_indices_lie_outside_it(store, part, place, value):
    model = estimator_for(MATRIX).fit(MATRIX)
    calls = [
        (model.fit, MATRIX),
        (model.transform, MATRIX),
        (model.inverse_transform, np.ones((3, 4))),
        (lambda H: model.fit(MATRIX, H=H), model.components_),
    ]
    for method, dense in calls:
        bad = store(dense)
        getattr(bad, part)[place] = value
        with pytest.raises(ValueError, match="do not fit its shape"):
            method(bad)


@pytest.mark.parametrize("sound_reads", [0, 6])
def test_chunks_of_another_size_than_dask_declares(sound_reads):
    reads = iter(range(10**6))
    X = da.from_array(MATRIX, (20, -1)).map_blocks(
        lambda chunk: chunk if next(reads) < sound_reads else np.vstack([chunk, chunk]),
        meta=MATRIX[:0, :0],
    )
    with pytest.raises(ValueError, match=r"shape \(40, 24\).*declares \(20, 24\)"):
        estimator_for(X).fit(X)


@pytest.mark.parametrize("misuse", [lambda t, y: t.prox(y[:, :2], 1.0), lambda t, y: t.value(y.T)])
def test_a_metric_that_gives_the_budget_another_shape(misuse):
    metric = CustomMetric(lambda x, y: 1.0, lambda term, y, *_: misuse(term, y))
    with pytest.raises(ValueError, match=r"takes a block of shape \(40, 4\)"):
        estimator_for(MATRIX, metric=metric).fit(MATRIX)


def test_a_start_that_is_too_large():
    with pytest.raises(ValueError, match=r"H holds 1e\+160.*Rescale it"):
        SparseNMF(4).fit(MATRIX, H=np.full((4, 24), 1e160))
