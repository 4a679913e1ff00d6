"""The default start finds the true components, with no restarts."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples.benchmarks.budgets import degrees
from examples.benchmarks.datasets import planted_tensor
from skggbpl import SparseNCP, SparseNMF
from tests.helpers import planted, scene


@pytest.mark.parametrize("seed", range(3))
def test_spectra_are_recovered_and_a_looser_budget_fits_no_worse(seed):
    X, spectra, _ = scene(seed)
    models = [SparseNMF(4, sparsity=(s, None), random_state=0).fit(X) for s in (0.5, 0.6, 0.7)]
    assert max(degrees(model.components_, spectra) for model in models) < 2
    assert np.all(np.diff([model.objective_ for model in models]) <= 0)


def test_the_same_with_the_pixels_as_features():
    X, spectra, _ = scene(0)
    found = SparseNMF(4, sparsity=(None, 0.6), random_state=0).fit_transform(X.T)
    assert degrees(found.T, spectra) < 2


def test_one_start_is_about_as_good_as_ten():
    X = scene(1)[0]
    one, ten = (SparseNMF(4, sparsity=(0.5, None), n_init=n, random_state=0) for n in (1, 10))
    assert one.fit(X).objective_ < 1.02 * ten.fit(X).objective_


def test_parts_that_never_appear_alone_are_found():
    """A body with three limbs, each in one of four poses."""
    parts = np.repeat(np.eye(13), [3] * 12 + [12], axis=1)
    poses = itertools.product(range(4), range(4, 8), range(8, 12), [12])
    X = np.array([parts[list(pose)].sum(axis=0) for pose in poses])
    model = SparseNMF(13, max_nonzeros=(4 * len(X), 48), random_state=0).fit(X)
    assert degrees(model.components_, parts) < 1


@pytest.mark.parametrize("budget", [{}, {"max_nonzeros": 60}], ids=["slack", "tight"])
def test_sparse_planted_tensors_are_recovered(budget):
    tensors = enumerate(planted_tensor(100, 12, seed) for seed in range(10))
    errors = [SparseNCP(12, random_state=i, **budget).fit(X).relative_error_ for i, X in tensors]
    assert np.sum(np.less(errors, 1e-3)) >= 9


@pytest.mark.parametrize("mode", range(3))
def test_a_duplicate_is_merged_and_put_to_use(mode):
    X, factors = planted((30, 25, 20), 4, density=0.2)
    for factor in factors:
        factor[:, 3] = factor[:, 0]
    factors[mode][::2, 0] = factors[mode][1::2, 3] = 0  # each has half of the component
    model = SparseNCP(4, sparsity=0.5, init="custom", random_state=0).fit(X, factors=factors)
    assert model.relative_error_ < 1e-3


def test_components_that_are_alike_but_needed_stay_apart():
    rng = np.random.default_rng(0)
    H = 1 + 0.2 * rng.random((2, 50))
    W = np.repeat(np.eye(2), 30, axis=0) * (1 + rng.random((60, 1)))
    model = SparseNMF(2, sparsity=(0.5, None), random_state=0).fit(W @ H)
    assert_allclose(degrees(model.components_, H), 0, atol=0.01)
