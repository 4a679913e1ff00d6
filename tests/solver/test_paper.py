"""The solvers against the literal reading of the paper."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl import SparseNCP
from skggbpl._factorisation.steps import linearised
from tests import paper
from tests.helpers import hide, ignore_fit_warnings, noisy

pytestmark = ignore_fit_warnings

RANK = 4
SHAPES = [(14, 11), (9, 8, 7), (7, 6, 3, 5)]
SOLVERS = [
    ("palm", "euclidean"),
    ("ggbpl", "row_sum"),
    ("iggbpl", "row_sum"),
    ("iggbpl", "euclidean"),
]


@pytest.fixture
def states(monkeypatch):
    """The solver's own iterates, which the estimators do not show."""
    seen, iterate = [], linearised.iterate

    def recording(*args):
        for state in iterate(*args):
            seen.append(state)
            yield state

    monkeypatch.setattr(linearised, "iterate", recording)
    return seen


@pytest.mark.parametrize("storage", ["dense", "sparse", "missing", "mostly missing"])
@pytest.mark.parametrize(("solver", "metric"), SOLVERS)
@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_iterates_are_the_papers(states, shape, alpha, solver, metric, storage):
    X = hide(noisy(shape), {"missing": 0.2, "mostly missing": 0.6}.get(storage, 0))
    rng = np.random.default_rng(1)
    budgets = [int(0.6 * n * RANK) for n in shape]
    start = [
        paper.project(rng.random((n, RANK)), 1, budget)
        for n, budget in zip(shape, budgets, strict=True)
    ]
    literal = paper.iterates(
        X, start, budgets, alpha=alpha, metric=metric, inertial=solver == "iggbpl"
    )
    # Once the objective has settled, rounding alone decides the restarts.
    pairs = itertools.islice(itertools.pairwise(literal), 200)
    unsettled = (a for a, _ in itertools.takewhile(lambda p: p[0][1] - p[1][1] > 1e-8, pairs))
    factors, objectives, restarts = zip(*unsettled, strict=True)
    assert len(factors) >= 20

    model = SparseNCP(
        RANK,
        sparsity=0.6,
        solver=solver,
        metric=metric,
        alpha=alpha,
        init="custom",
        max_iter=len(factors),
        tol=0,
    ).fit(sparse.coo_array(X) if storage == "sparse" else X, factors=start)

    for state, expected in zip(states, factors, strict=True):
        assert_allclose(np.vstack(state.blocks), np.vstack(expected), atol=1e-8, rtol=0)
    assert_allclose(model.history_["objective"], objectives, rtol=1e-8)
    assert_array_equal(model.history_["restarted"], restarts)
    if storage in ("dense", "sparse") and (alpha == 0 or len(shape) == 2):
        assert any(restarts) == (solver == "iggbpl")
