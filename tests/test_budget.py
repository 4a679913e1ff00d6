import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skggbpl import SparseNMF
from skggbpl._estimators.parameters import check_parameters
from skggbpl._factorisation.budgets.budget import Budget

from .helpers import SCOPES

AXES = {"factor": None, "component": 0, "item": 1}


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize("scope", SCOPES)
def test_projection_equals_brute_force(scope, limit, ties):
    supports = np.reshape(list(itertools.product([0, 1], repeat=9)), (-1, 3, 3))
    allowed = [s for s in supports if np.max(s.sum(axis=AXES[scope])) <= limit]
    rng = np.random.default_rng(0)
    for _ in range(20):
        point = rng.integers(-1, 3, (3, 3)) * 1.0 if ties else rng.normal(size=(3, 3))
        weights = rng.choice([1.0, 4.0], 3) if ties else rng.uniform(0.1, 10, 3)
        best = min(np.sum(weights * (s * point.clip(0) - point) ** 2) for s in allowed)

        projected = Budget(scope, limit, (3, 3)).prox(point, weights)

        assert np.max(np.count_nonzero(projected, axis=AXES[scope])) <= limit
        assert projected.min() >= 0
        assert_allclose(np.sum(weights * (projected - point) ** 2), best)


@pytest.mark.parametrize("scope", SCOPES)
def test_ties_fill_the_budget_exactly(scope):
    projected = Budget(scope, 3, (7, 5)).prox(np.ones((7, 5)), np.ones(5))
    assert_array_equal(np.count_nonzero(projected, axis=AXES[scope]), 3)


def test_a_minimum_share_keeps_weak_columns_alive():
    point = np.tile([100.0, 1.0], (10, 1)) + np.arange(10)[:, None]
    projected = Budget("factor", 10, (10, 2), min_share=0.6).prox(point, np.ones(2))
    assert_array_equal(np.count_nonzero(projected, axis=0), [7, 3])


@pytest.mark.parametrize(
    ("params", "limits"),
    [
        ({"sparsity": 0.29}, [29, 58]),
        ({"sparsity": np.float32(0.29)}, [29, 58]),
        ({"sparsity": 0.299}, [29, 59]),
        ({"sparsity": 1e-9}, [1, 1]),
        ({"sparsity": (None, 1)}, [100, 200]),
        ({"sparsity": np.array([0.1, 0.2])}, [10, 40]),
        ({"sparsity": 0.5, "max_nonzeros": (None, 7)}, [50, 7]),
        ({"sparsity": 0.5, "sparsity_scope": ("item", "component")}, [2, 25]),
    ],
)
def test_budgets_follow_the_parameters(params, limits):
    settings = check_parameters(SparseNMF(4, **params), (25, 50), in_memory=True)
    assert [budget.limit for budget in settings.budgets] == limits
