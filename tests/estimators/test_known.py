"""Known components are used as the user meant them, or the fit says otherwise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skggbpl import DegenerateFitWarning, SparseNMF
from tests.helpers import estimator_for, features_of

RNG = np.random.default_rng(0)
H = RNG.gamma(0.3, 1, (4, 60))
W = (RNG.random((200, 4)) < 0.5) * RNG.uniform(3, 10, (200, 4))
X = RNG.poisson(20 * W @ H)


def test_a_later_batch_may_only_repeat_what_is_fixed():
    model = SparseNMF(4, sparsity=None, random_state=0)
    for _ in range(2):
        model.partial_fit(X, H=H, fixed_components=[0, 1])
    assert_array_equal(model.components_[:2], H[:2])
    for arguments in (
        {"H": H},
        {"H": 2 * H, "fixed_components": [0, 1]},
        {"fixed_components": "all"},
    ):
        with pytest.warns(UserWarning, match="Only the first partial_fit.*pass them to fit"):
            model.partial_fit(X, **arguments)
    assert_array_equal(model.fit(X, H=H, fixed_components="all").partial_fit(X).components_, H)


@pytest.mark.parametrize("shape", [(60,), (6, 10)])
def test_a_warm_start_keeps_what_was_fixed(shape):
    tensor = X.reshape(-1, *shape)
    model = estimator_for(tensor, 3, sparsity=None, tol=1e-2, warm_start=True).fit(tensor[:50])
    before = [factor[:, 1].copy() for factor in features_of(model)]
    model.fit(tensor[50:100], fixed_components=[1]).fit(tensor[100:])
    for factor, column in zip(features_of(model), before, strict=True):
        assert_array_equal(factor[:, 1], column)
    assert not np.array_equal(
        features_of(model.fit(tensor, fixed_components=[]))[0][:, 1], before[0]
    )


def test_a_library_may_have_more_columns_and_must_not_lack_any():
    library, table = (pd.DataFrame(each).add_prefix("gene") for each in (H, X))
    model, some = SparseNMF("auto", sparsity=None), np.arange(59, 0, -2)
    model.fit(table.iloc[:, some], H=library, fixed_components="all")
    assert_array_equal(model.components_, H[:, some])
    with pytest.raises(ValueError, match=r"it lacks \['gene0', 'gene2', 'gene4'\]"):
        model.fit(table, H=library.iloc[:, some], fixed_components="all")


def test_a_fixed_first_component_is_no_background_unless_it_is_asked_for():
    model = SparseNMF(4, sparsity="auto", beta_loss=1)
    start = np.vstack([H[:3], np.ones(60)])
    codes = model.fit_transform(X, H=start, fixed_components=range(3))
    assert not model.background_
    assert np.count_nonzero(codes[:, 0]) <= 1.1 * np.count_nonzero(W[:, 0])
    model.set_params(background=True).fit(X, H=start, fixed_components=range(3))
    assert model.set_params(background="auto").partial_fit(X).background_


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("remedy", [None, "bic"])
def test_the_default_budget_does_not_drop_activations_in_silence(beta, remedy):
    model = SparseNMF(4, beta_loss=beta)
    with pytest.warns(DegenerateFitWarning, match="default sparsity=0.3.*'bic'.*sparsity=None"):
        model.fit(W @ H, H=H, fixed_components="all")
    codes = model.set_params(sparsity=remedy).fit_transform(W @ H, H=H, fixed_components="all")
    assert_allclose(codes, W, atol=1e-4)
