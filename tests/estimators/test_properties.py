"""What holds for any shape, type, scope, budget and mask."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
)

pytestmark = [ignore_fit_warnings, pytest.mark.slow]


@st.composite
def arrays(draw, min_size=1, dtypes=(np.float32, np.float64)):
    shape = draw(st.lists(st.integers(min_size, 9), min_size=2, max_size=4))
    seed = draw(st.integers(0, 2**16))
    rng = np.random.default_rng(seed)
    X = rng.random(shape) * (rng.random(shape) < draw(st.sampled_from([1, 0.6])))
    hidden = draw(st.sampled_from([0, 0.2, 0.6]))
    return hide(X, hidden, seed + 1).astype(draw(st.sampled_from(dtypes)))


def parameters(**changes):
    divergence = {"beta_loss": st.just(1), "metric": st.just("coordinate")}
    return st.one_of(_parameters(**changes), _parameters(**changes, **divergence))


def _parameters(**changes):
    return st.fixed_dictionaries(
        {
            "n_components": st.integers(1, 12),
            "sparsity": st.floats(0.05, 1),
            "sparsity_scope": st.sampled_from(SCOPES),
            "metric": st.sampled_from(["coordinate", "row_sum", "euclidean"]),
            "solver": st.sampled_from(["ggbpl", "iggbpl"]),
            "init": st.sampled_from(["auto", "uniform", "nndsvd"]),
            "alpha": st.sampled_from([0, 0.01]),
            "background": st.booleans(),
            "max_iter": st.integers(1, 15),
            **changes,
        }
    )


@settings(max_examples=200)
@given(arrays(), parameters())
def test_feasible_finite_and_monotone(X, params):
    model = estimator_for(X, **params)
    factors = [model.fit_transform(X), *features_of(model)]
    if budgeted := [
        f[:, int(model.background_) :] for f in factors if f.shape[1] > params["background"]
    ]:
        assert_feasible(budgeted, params["sparsity"], params["sparsity_scope"])
    assert {factor.dtype for factor in factors} == {X.dtype}
    assert np.isfinite(model.history_["objective"]).all()
    assert_monotone(model)


@given(arrays(), parameters())
def test_a_row_equals_its_batch_dense_or_sparse(X, params):
    model = estimator_for(X, **params)
    codes = model.fit_transform(X)
    alone = np.vstack([model.transform(x[None]) for x in X])
    for other in (alone, model.transform(sparse.coo_array(X))):
        assert_allclose(other, codes, rtol=1e-5, atol=1e-6 * codes.max())


@given(
    arrays(min_size=4, dtypes=[np.float64]),
    parameters(n_components=st.integers(1, 4), init=st.sampled_from(["auto", "uniform"])),
)
def test_dense_equals_sparse(X, params):
    dense, other = (estimator_for(X, **params).fit(x) for x in (X, sparse.coo_array(X)))
    assert_allclose(
        other.history_["objective"][0], dense.history_["objective"][0], rtol=1e-6, atol=1e-5
    )
    assert_allclose(other.objective_, dense.objective_, rtol=1e-6, atol=1e-5)
