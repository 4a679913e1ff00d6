import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import sparse as pydata
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skggbpl import DiagonalMetric
from skggbpl._factorisation.constraints import counts, selection
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.steps.exchange import Exchange
from skggbpl._parallel import hosts
from skggbpl._parallel.clock import Clock
from skggbpl._parallel.shards import PerShard, gather
from skggbpl._parallel.tasks import Runner, Tasks
from tests.clusters import cluster
from tests.helpers import (
    SCOPES,
    assert_feasible,
    estimator_for,
    hide,
    ignore_fit_warnings,
    noisy,
    planted,
)

pytestmark = [ignore_fit_warnings, pytest.mark.slow]

MATRIX, TENSOR = noisy((40, 24)), noisy((40, 9, 8))
UNEVEN = (17, 1, 22)


@pytest.fixture(scope="module")
def shared_client():
    with cluster(processes=True) as client:
        yield client


@pytest.fixture
def client(shared_client):
    with shared_client.as_current():
        yield shared_client


def chunked(X, rows=UNEVEN):
    return da.from_array(X, chunks=(rows, *X.shape[1:]))


def assert_same_fit(X, lazy, start=None, **params):
    expected, model = estimator_for(X, **params), estimator_for(X, **params)
    codes, lazy_codes = (
        m.fit_transform(x, **start or {}) for m, x in [(expected, X), (model, lazy)]
    )
    assert isinstance(lazy_codes, da.Array)
    for key in ("objective", "relative_error", "restarted"):
        assert_allclose(model.history_[key], expected.history_[key], rtol=1e-8)
    assert_allclose(model.components_, expected.components_, atol=1e-8)
    assert_allclose(model.objective_, expected.objective_, rtol=1e-8)
    assert_allclose(lazy_codes.compute(), codes, atol=1e-7)
    assert_feasible([lazy_codes.compute()], model.sparsity, model.sparsity_scope)


@pytest.mark.parametrize(
    "X", [MATRIX, TENSOR, hide(MATRIX, 0.2)], ids=["matrix", "tensor", "missing"]
)
def test_the_papers_iteration_on_a_cluster(client, X):
    factors = [np.random.default_rng(0).random((n, 4)) for n in X.shape]
    start = {"factors": factors} if X.ndim > 2 else {"W": factors[0], "H": factors[1].T}
    params = {"metric": "row_sum", "init": "custom", "alpha": 1, "max_iter": 4, "tol": 0}
    assert_same_fit(X, chunked(X), start, sparsity=0.4, **params)


def test_the_default_start_and_solver_on_a_cluster(client):
    X = noisy((60, 40), rank=5)
    expected, model = (
        estimator_for(X, 5, sparsity=0.6, tol=1e-2).fit(x) for x in (X, chunked(X, 30).persist())
    )
    assert model.relative_error_ == pytest.approx(expected.relative_error_, rel=0.01)


@pytest.mark.parametrize(("value", "message"), [(-1, "Negative values"), (np.inf, "infinity")])
def test_a_bad_value_in_one_chunk(client, value, message):
    X = MATRIX.copy()
    X[30, 3] = value
    with pytest.raises(ValueError, match=message):
        estimator_for(X).fit(chunked(X))
    with pytest.raises(ValueError, match=message):
        estimator_for(X).fit(MATRIX).transform(chunked(X)).compute()


def test_unknown_chunk_sizes_and_metric_objects_are_refused():
    X = chunked(MATRIX)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        estimator_for(X).fit(X[X[:, 0] > 0])
    with pytest.raises(ValueError, match="give the metric by name"):
        estimator_for(X, metric=DiagonalMetric(1.0)).fit(X)


@pytest.mark.parametrize("init", ["auto", "uniform", "nndsvd"])
@pytest.mark.parametrize("scope", SCOPES)
def test_starts_and_scopes_on_the_local_scheduler(scope, init):
    assert_same_fit(MATRIX, chunked(MATRIX), sparsity_scope=scope, init=init, max_iter=5, alpha=0.1)


@pytest.mark.parametrize(
    ("X", "make"),
    [
        (MATRIX, lambda X: chunked(X, 1)),
        (MATRIX, lambda X: chunked(X, (20, 0, 20))),
        (MATRIX, lambda X: chunked(X).map_blocks(sparse.csr_matrix)),
        (MATRIX, lambda X: da.from_array(X, (30, 10)).map_blocks(sparse.csr_array)),
        (hide(MATRIX, 0.2), lambda X: chunked(X).map_blocks(sparse.csr_array)),
        (hide(TENSOR, 0.2), lambda X: da.ma.masked_invalid(chunked(X))),
        (np.vstack([MATRIX[:30], hide(MATRIX[30:], 0.7)]), chunked),
        (TENSOR, lambda X: da.from_array(X, (25, 4, 5))),
        (TENSOR, lambda X: chunked(X).map_blocks(pydata.COO.from_numpy)),
    ],
)
def test_kinds_of_chunks(X, make):
    assert_same_fit(X, make(X), init="uniform", max_iter=3)


@pytest.mark.parametrize("X", [MATRIX, TENSOR], ids=["matrix", "tensor"])
def test_results_are_lazy_and_the_model_stands_alone(X):
    model = estimator_for(X, init="uniform", max_iter=5).fit(chunked(X))
    stored = pickle.dumps(model)
    assert b"dask" not in stored
    codes = pickle.loads(stored).transform(X)

    rebuilt = model.inverse_transform(model.transform(chunked(X)))
    assert rebuilt.chunks == chunked(X).chunks
    assert model.score(chunked(X)) == pytest.approx(model.score(X))
    expected = model.inverse_transform(codes)
    model.fit(X[::-1] + 1)
    assert_allclose(rebuilt.compute(), expected, atol=1e-9)


@pytest.mark.parametrize("scope", ["factor", "component"])
@pytest.mark.parametrize("levels", [1, 7, 10**9])
@pytest.mark.parametrize("limit", [1, 700, 10**6])
def test_selection_across_shards_is_exact_and_small(limit, levels, scope, monkeypatch):
    rng = np.random.default_rng(0)
    scores = (1 + rng.integers(levels, size=(6000, 5))) * (rng.random((6000, 5)) < 0.6) / 3
    budget, fetched = counts.SCOPES[scope](Domain(scores.shape), limit), []
    largest = selection._largest
    chunks = Tasks.of_array(chunked(scores, 2000))
    host = hosts.DaskHost(Runner(dask.get), chunks, [np.copy] * 3, Clock())
    with monkeypatch.context() as patch:
        patch.setattr(selection, "_largest", lambda v, k: fetched.append(len(v)) or largest(v, k))
        sharded = host.apply(np.copy, [PerShard(np.split(scores, 3))])
        kept = np.vstack(gather(np.copy, budget.cut(sharded)[0]))
    assert sum(fetched) <= 4096
    assert_array_equal(kept, budget.cut(scores)[0])


@pytest.mark.parametrize(
    "params",
    [{"sparsity": None}, {"sparsity": (0.99, None)}, {"sparsity": 0.5, "sparsity_scope": "item"}],
)
def test_an_iteration_reads_a_matrix_once_and_an_exchange_once_more(params, monkeypatch):
    def exchange(self, rows, factor):
        exchanges.append(self._limit.domain.shape[0] == len(X))
        return call(self, rows, factor)

    call, exchanges = Exchange.__call__, []
    monkeypatch.setattr(Exchange, "__call__", exchange)
    reads, X = [], planted((90, 20), 4, noise=0.1)[0]
    lazy = da.from_array(X, (30, -1)).map_blocks(lambda x: reads.append(1) or x, meta=X[:0])
    totals = []
    for max_iter in (8, 14):
        del reads[:], exchanges[:]
        model = estimator_for(X, init="random", max_iter=max_iter, tol=1e-9, **params)
        with dask.config.set(scheduler="sync"), pytest.warns(ConvergenceWarning):
            model.fit(lazy)
        totals.append(len(reads) / 3 - model.history_["restarted"].sum() - sum(exchanges))
    assert totals[1] - totals[0] == 6
