"""Clusters whose workers die, pause, come and go."""

import copy
import functools
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
from distributed.core import Status
from numba.core import event
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl._data.chunked import opened
from skggbpl._data.local import local_data
from skggbpl._parallel import cluster as runners
from skggbpl._parallel import hosts, schedulers
from skggbpl._parallel.clock import running_clock
from skggbpl._parallel.shards import gather
from skggbpl._parallel.tasks import Parcel
from tests.clusters import cluster
from tests.helpers import counts, estimator_for, ignore_fit_warnings

pytestmark = [ignore_fit_warnings, pytest.mark.slow]

MATRIX = counts((40, 24))
PARAMS = {"init": "uniform", "max_iter": 3, "tol": 0, "sparsity": (0.6, None)}


def chunked(n_chunks=2):
    return da.from_array(MATRIX, (40 // n_chunks, -1))


def fit(X, **params):
    return estimator_for(X, **PARAMS | params).fit(X)


def assert_fit_is_sound(X, **params):
    """The very result of an undisturbed fit."""
    model = fit(X, **params)
    with dask.config.set(scheduler="synchronous"):
        expected = fit(chunked(X.npartitions), **params)
    assert_array_equal(model.history_["objective"], expected.history_["objective"])
    assert_array_equal(model.components_, expected.components_)


@pytest.fixture
def before_round(monkeypatch):
    """Takes a function, which is called with the number of each exchange with a cluster."""

    def install(act):
        run, rounds = runners.ClusterRunner.run, iter(range(10**6))
        monkeypatch.setattr(
            runners.ClusterRunner, "run", lambda *args: (act(next(rounds)), run(*args))[1]
        )

    monkeypatch.setattr(runners, "_POLL_SECONDS", 0.1)
    return install


def pause(client, worker):
    """As its memory monitor would. The clusters have no memory limit, so none resumes it."""
    client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused), workers=[worker])


def fires(armed):
    """For only one of the workers that ask."""
    try:
        armed.unlink()
    except FileNotFoundError:
        return False
    return True


def dies_once(chunk, armed):
    if fires(armed):
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return chunk


def test_a_worker_is_killed_while_it_reads_an_array_with_shared_tasks(
    tmp_path, before_round, monkeypatch
):
    monkeypatch.setattr(runners, "_HISTORY_BYTES", 10**5)
    X = chunked().map_blocks(dies_once, tmp_path / "armed", meta=MATRIX[:0, :0])
    before_round(lambda count: count == 25 and (tmp_path / "armed").touch())
    with cluster(processes=True) as client, client.as_current():
        pids = set(client.run(os.getpid).values())
        assert_fit_is_sound(X * (X.max() / X.max()))
        assert pids - set(client.run(os.getpid).values())


@pytest.mark.parametrize("loss", [1, 2])
def test_workers_that_vanish_with_their_results(before_round, loss):
    def act(count):
        if count in (10, 30):
            gone.append(min(client.who_has(X).popitem()[1] or client.nthreads()))
            client.sync(
                client.cluster.scheduler.remove_worker, address=gone[-1], stimulus_id="test"
            )

    before_round(act)
    with cluster(3) as client, client.as_current():
        X, gone = chunked().persist(), []
        assert_fit_is_sound(X, beta_loss=loss, max_iter=2)
        assert len(set(gone) - set(client.nthreads())) == 2


def test_a_paused_worker_is_passed_over(before_round):
    with cluster(memory_limit=None) as client, client.as_current():
        before_round(lambda count: count == 10 and pause(client, min(client.nthreads())))
        assert_fit_is_sound(chunked(4).persist())


def pauses_its_worker(chunk, armed):
    if fires(armed):
        worker = distributed.get_worker()
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        time.sleep(0.05)
    return chunk


def test_tasks_that_wait_on_a_paused_worker_move(tmp_path, before_round):
    X = chunked(4).map_blocks(pauses_its_worker, tmp_path / "armed", meta=MATRIX[:0, :0])
    before_round(lambda count: count == 10 and (tmp_path / "armed").touch())
    settings = {"distributed.scheduler.work-stealing": False, "skggbpl.stall-timeout": "10s"}
    with dask.config.set(settings), cluster(memory_limit=None) as client, client.as_current():
        assert_fit_is_sound(X, max_iter=1)
        assert "paused" in client.run(lambda dask_worker: dask_worker.status.name).values()


@pytest.mark.parametrize(
    ("n_workers", "message"), [(0, "it has no worker"), (1, "1 of its workers are paused")]
)
def test_a_fit_that_cannot_go_on_says_why(n_workers, message, before_round):
    with cluster(n_workers, memory_limit=None) as client, client.as_current():
        before_round(lambda count: count == 3 and pause(client, min(client.nthreads())))
        with (
            dask.config.set({"skggbpl.stall-timeout": "300ms"}),
            pytest.raises(TimeoutError, match=message),
        ):
            fit(chunked())


def test_an_adaptive_cluster_scales_up_from_nothing():
    with cluster(0) as client, client.as_current():
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert_fit_is_sound(chunked())


def test_workers_are_replaced_again_and_again(before_round):
    retired = []

    def replace(count):
        if count % 3 == 2 and len(retired) < 7:
            (old,) = client.nthreads()
            client.cluster.scale(len(client.cluster.worker_spec) + 1)
            client.wait_for_workers(2)
            retired.extend(client.retire_workers([old]))

    before_round(replace)
    settings = {"distributed.scheduler.active-memory-manager.interval": "20ms"}
    with dask.config.set(settings), cluster(1) as client, client.as_current():
        assert_fit_is_sound(chunked().persist())
    assert len(retired) == 7


@pytest.mark.parametrize("persisted", [False, True])
def test_a_worker_that_joins_gets_work(before_round, persisted):
    def join(count):
        if count == 5:
            client.cluster.scale(2)
            client.wait_for_workers(2)

    before_round(join)
    with cluster(1) as client, client.as_current():
        (first,) = client.nthreads()
        assert_fit_is_sound(chunked(4).persist() if persisted else chunked(4) + 0)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert done.pop(first) < 5 * done.popitem()[1]


def fails_once(chunk, armed):
    if fires(armed):
        raise OSError("the disk hiccuped")
    return chunk


def test_a_read_that_fails_is_retried_as_the_user_asks(tmp_path, before_round):
    def flaky():
        return chunked().map_blocks(fails_once, tmp_path / "armed", meta=MATRIX[:0, :0])

    with dask.annotate(retries=3):
        annotated = flaky()
    with cluster() as client, client.as_current():
        (tmp_path / "armed").touch()
        with pytest.raises(OSError, match="hiccuped"):
            fit(flaky())
        (tmp_path / "armed").touch()
        assert_fit_is_sound(annotated + 0, max_iter=1)
        (tmp_path / "armed").touch()
        with dask.annotate(retries=3):
            assert_fit_is_sound(flaky(), max_iter=1)


def test_a_fit_inside_a_task_on_the_only_thread():
    with cluster(1) as client:
        model = client.submit(lambda: fit(chunked())).result(60)
    assert_allclose(model.components_, fit(MATRIX).components_, atol=1e-8)


def test_the_synchronous_scheduler_stays_in_this_thread():
    seen = set()
    X = chunked().map_blocks(lambda chunk: seen.add(threading.get_ident()) or chunk)
    with cluster() as client, client.as_current(), dask.config.set(scheduler="synchronous"):
        fit(X)
    assert seen == {threading.get_ident()}


def test_the_graph_does_not_grow_and_all_is_released(tmp_path, before_round, monkeypatch):
    monkeypatch.setattr(runners, "_HISTORY_BYTES", 10**5)
    chunked().to_zarr(tmp_path / "X.zarr")
    with cluster() as client, client.as_current():
        tasks, sizes = client.cluster.scheduler.tasks, []
        before_round(lambda count: sizes.append(len(tasks)))
        fit(da.from_zarr(tmp_path / "X.zarr"), max_iter=12)
        deadline = time.monotonic() + 10
        while tasks and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not tasks
    assert len(sizes) > 80
    assert max(sizes) < 70


@pytest.mark.parametrize("loss", [1, 2])
def test_any_task_can_run_again_on_inputs_that_were_spilled(loss, monkeypatch):
    update, X = hosts._update, chunked().map_blocks(sparse.csr_array).persist()
    expected = fit(X, beta_loss=loss, init="auto", sparsity=0.5)

    def twice(read, own, message, *inputs):
        update(read, own, message, *inputs)
        return update(read, own, message, *pickle.loads(pickle.dumps(inputs)))

    monkeypatch.setattr(hosts, "_update", twice)
    assert_array_equal(
        fit(X, beta_loss=loss, init="auto", sparsity=0.5).components_, expected.components_
    )


def test_a_parcel_tells_dask_its_size():
    assert dask.sizeof.sizeof(Parcel({1: [np.zeros(10**5)]})) == pytest.approx(8e5, rel=0.01)


def test_fits_in_several_threads_leave_dasks_settings_alone(monkeypatch):
    with cluster() as client:
        get = client.get
        monkeypatch.setattr(client, "get", lambda *a, **k: time.sleep(0.002) or get(*a, **k))
        monkeypatch.setattr(schedulers, "get_scheduler", lambda **_: client.gather)
        before = copy.deepcopy(dask.config.config)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: fit(chunked(), max_iter=1, sparsity=None), range(4)))
        assert dask.config.config == before


def built_by_subtasks(chunk, armed):
    if fires(armed):
        with distributed.worker_client():
            time.sleep(2)
    return chunk


@pytest.mark.usefixtures("before_round")
def test_a_chunk_that_is_built_under_worker_client_is_no_stall(tmp_path):
    X = chunked(1).map_blocks(built_by_subtasks, tmp_path / "armed", meta=MATRIX[:0, :0])
    (tmp_path / "armed").touch()
    settings = {"skggbpl.stall-timeout": "500ms"}
    with dask.config.set(settings), cluster(1) as client, client.as_current():
        assert_fit_is_sound(X, max_iter=1)


@pytest.mark.usefixtures("before_round")
def test_a_fit_inside_a_task_does_not_hide_its_own_stall():
    with dask.annotate(resources={"GPU": 1}):
        X = chunked().map_blocks(np.copy)
    with (
        dask.config.set({"skggbpl.stall-timeout": "300ms"}),
        cluster(1) as client,
        pytest.raises(TimeoutError, match="no worker can take"),
    ):
        client.submit(functools.partial(fit, X)).result(60)


def compiles(chunk):
    with event.trigger_event("numba:compiler_lock"):
        time.sleep(0.3)
    return os.getpid()


@pytest.mark.parametrize("scheduler", ["processes", "synchronous"])
def test_a_scheduler_keeps_its_processes_and_their_compiling_is_left_out_once(scheduler):
    with dask.config.set(scheduler=scheduler, num_workers=1), running_clock() as clock:
        with opened(chunked(1), (24,), lambda chunk: local_data(chunk, (24,), None), clock) as data:
            began, left_out = clock(), clock.left_out
            assert gather(compiles, data.shards) == gather(compiles, data.shards)
            assert clock.left_out - left_out >= 0.6
            assert clock() > began
        assert_fit_is_sound(chunked() + 0)
