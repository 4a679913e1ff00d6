"""The contract that every constraint keeps."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skggbpl import SparseNMF
from skggbpl._estimators.parameters import check_parameters
from skggbpl._factorisation.constraints.counts import SCOPES, FactorCount
from skggbpl._factorisation.constraints.domain import Domain, Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.problem import _Term

AXES = {"factor": None, "component": 0, "item": 1}
SUPPORTS = np.reshape(list(itertools.product([0, 1], repeat=9)), (-1, 3, 3))
LAST = Fixed(np.array([False, False, True]), np.array([[0, 0, 2.0], [0, 0, 0], [0, 0, 0]]))


@pytest.fixture(params=[None, *SCOPES])
def scope(request):
    return request.param


@pytest.fixture(params=[{}, {"background": 1}, {"fixed": LAST}, {"background": 1, "fixed": LAST}])
def constraint(request, scope, limit):
    return SCOPES.get(scope, Limit)(Domain((3, 3), **request.param), limit)


@pytest.fixture(params=[1, 2])
def limit(request):
    return request.param


@pytest.fixture
def allowed(constraint, scope, limit):
    """The supports of the blocks that it should allow, by counting."""
    fixed = constraint.domain.fixed or Fixed(np.zeros(3, bool), np.zeros((3, 3)))
    blocks = SUPPORTS[~SUPPORTS[..., fixed.columns].any(axis=(1, 2))]
    counted = (blocks + (fixed.values > 0))[..., constraint.domain.background :]
    return blocks[[scope is None or each.sum(AXES[scope]).max() <= limit for each in counted]]


def test_it_holds_just_the_blocks_within_its_count(constraint, allowed):
    blocks = np.unique(SUPPORTS * constraint.domain.learnt, axis=0) * 1.0
    assert_array_equal([block for block in blocks if constraint.holds(block)], allowed)
    wholes = np.array([constraint.domain.whole(block) > 0 for block in allowed])
    assert wholes[..., constraint.domain.background :].sum(axis=(1, 2)).max() <= constraint.room
    assert wholes[..., constraint.domain.background :].sum(axis=2).max() <= constraint.per_row


@pytest.mark.parametrize("ties", [False, True])
def test_its_projection_is_that_of_brute_force(constraint, allowed, ties):
    rng = np.random.default_rng(0)
    for _ in range(10):
        point = rng.integers(-1, 3, (3, 3)) * 1.0 if ties else rng.normal(size=(3, 3))
        point *= constraint.domain.learnt
        weights = rng.choice([1.0, 4.0], 3) if ties else rng.uniform(0.1, 10, 3)
        best = np.sum(weights * (allowed * point.clip(0) - point) ** 2, axis=(1, 2)).min()
        for found in (
            _Term(constraint).prox(point, weights),
            constraint.project(point.clip(0), weights),
        ):
            assert _Term(constraint).value(found) == 0
            assert_allclose(np.sum(weights * (found - point) ** 2), best)


@pytest.mark.parametrize("scope", SCOPES)
def test_a_penalty_only_tightens_a_count_and_leaves_room_for_what_is_fixed(constraint):
    saliency = np.random.default_rng(0).random((3, 3)) * constraint.domain.learnt
    tighter = [constraint.at_penalty(saliency.copy(), penalty, 1) for penalty in (0, 0.3, 0.6, 1e9)]
    assert np.all(np.diff([each.room for each in [constraint, *tighter]]) <= 0)
    assert tighter[-1].room > 0
    assert tighter[-1].holds(np.zeros((3, 3)))


def test_it_is_as_dense_for_other_rows(constraint):
    assert (
        replace(constraint, domain=replace(constraint.domain, fixed=None)).for_rows(300).density
        == constraint.density
    )


@pytest.mark.parametrize("scope", SCOPES)
def test_ties_fill_the_budget_exactly(scope):
    projected = _Term(SCOPES[scope](Domain((7, 5)), 3)).prox(np.ones((7, 5)), np.ones(5))
    assert_array_equal(np.count_nonzero(projected, axis=AXES[scope]), 3)


def test_a_start_keeps_weak_columns_alive():
    point = np.tile([100.0, 1.0], (10, 1)) + np.arange(10)[:, None]
    projected = _Term(FactorCount(Domain((10, 2)), 10).loosened(1)).prox(point, np.ones(2))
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
    assert [each.max_nonzeros for each in settings.limits] == limits
