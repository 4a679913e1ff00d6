import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skggbpl import DegenerateFitWarning
from tests.helpers import (
    assert_feasible,
    assert_monotone,
    estimator_for,
    features_of,
    ignore_fit_warnings,
    noisy,
    planted,
)


def with_zero_slices(X):
    X[1] = X[:, 2] = X[..., 0] = 0
    return X


HARD = {
    "zero": np.zeros((6, 5)),
    "zero tensor": np.zeros((4, 3, 2)),
    "all missing": np.full((6, 5), np.nan),
    "zero rows and columns": with_zero_slices(noisy((12, 8))),
    "zero slices": with_zero_slices(noisy((8, 6, 5))),
    "constant": np.full((10, 7), 3.0),
    "constant tensor": np.ones((5, 4, 3)),
    "duplicate rows": np.tile(noisy((3, 9)), (5, 1)),
    "one sample": noisy((1, 9)),
    "one feature": noisy((9, 1)),
    "one cell": np.ones((1, 1, 1)),
    "mode of length 1": noisy((8, 1, 6)),
    "exact low rank": planted((20, 15), 2, density=0.8)[0],
}


@ignore_fit_warnings
@pytest.mark.parametrize("store", [np.asarray, np.float32, sparse.coo_array])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"sparsity": 1, "n_components": 25},
        {"sparsity": 0.01, "alpha": 1},
        {"init": "nndsvd", "sparsity_scope": "component"},
        {"init": "uniform", "metric": "row_sum", "sparsity_scope": "item"},
        {"init": "uniform", "solver": "palm"},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", HARD)
def test_hard_data_gives_a_sound_model(name, params, store):
    X = store(HARD[name])
    model = estimator_for(X, max_iter=30, **params)
    codes = model.fit_transform(X)
    assert_feasible([codes, *features_of(model)], model.sparsity, model.sparsity_scope)
    assert_monotone(model)
    assert 0 <= model.relative_error_ <= 1 + 1e-6
    assert_allclose(model.transform(X), codes, atol=1e-6)
    assert np.isfinite(model.score(X))
    if model.sparsity == 1:
        assert model.relative_error_ < 0.05


@ignore_fit_warnings
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@pytest.mark.parametrize(
    "params",
    [{}, {"init": "nndsvd"}, {"init": "uniform", "metric": "row_sum"}, {"solver": "palm"}],
    ids=str,
)
def test_the_scale_of_the_data_does_not_matter(X, params, dtype, rtol, scale):
    plain = estimator_for(X, **params).fit(X.astype(dtype))
    scaled = estimator_for(X, **params).fit((scale * X).astype(dtype))
    assert_allclose(scaled.relative_error_, plain.relative_error_, rtol=rtol)


@ignore_fit_warnings
def test_a_start_that_lies_wholly_in_missing_cells():
    X = np.float32([[[0.6, np.nan], [np.nan, np.nan]], [[np.nan, np.nan], [0.2, 0.9]]])
    for seed in range(20):
        model = estimator_for(X, 1, sparsity=0.5, init="uniform", random_state=seed)
        assert model.fit(X).relative_error_ <= 1 + 1e-6


def test_zero_data_is_named_and_zero_samples_are_no_fault(X):
    with pytest.warns(DegenerateFitWarning, match="X has no nonzero value"):
        estimator_for(X).fit(0 * X)
    X[::2] = 0
    assert not estimator_for(X).fit_transform(X)[::2].any()
