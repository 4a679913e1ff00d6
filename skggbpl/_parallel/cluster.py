"""Runs tasks on a `distributed` cluster, whose scheduler recomputes whatever is lost."""

import asyncio
import functools
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import dask
import distributed
from dask.utils import parse_timedelta

from skggbpl._parallel.tasks import Parcel, Runner, Tasks

# The key in Dask's configuration, and its default.
_PATIENCE = "skggbpl.stall-timeout", "120s"
_POLL_SECONDS = 1.0
# The scheduler keeps the tasks that lead to the stores: about this many bytes for each,
# besides its calls. They are cut off once they outweigh both this and the stores.
_TASK_BYTES, _HISTORY_BYTES = 4000, 2**24


class _Survey(NamedTuple):
    running: list[str]
    paused: list[str]
    is_busy: bool  # whether a running worker has a task
    holders: list[str | None]
    n_bytes: int


class ClusterRunner(Runner):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures: dict[Any, Any] = {}
        self._hints: dict[int, str] = {}
        self._workers: set[str] = set()  # among which the chunks have been shared out
        self._placed_at = -_POLL_SECONDS
        self._history, self._longest_history = 0, _HISTORY_BYTES

    def run(self, asked: Tasks, kept: Tasks | None = None) -> tuple[list[Any], Tasks | None]:
        # The factors must travel, however large they are.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            keys = [asked.keys, kept.keys if kept else []]
            answers, futures = self._client.get(asked.graph, keys, sync=False)
        self._futures.update({future.key: future for future in futures})
        try:
            return self._results(answers), kept and Tasks.named(kept.keys, futures)
        finally:
            for future in answers:
                future.release()

    def release(self, kept: Tasks | None = None) -> None:
        for key in self._futures.keys() & (kept.keys if kept else self._futures):
            self._futures.pop(key).release()

    def placement(self, chunks: Tasks) -> Mapping[str, Any] | None:
        """Dask would not move a chunk for one short task, so idle workers are given a share."""
        if chunks.are_done and time.monotonic() - self._placed_at >= _POLL_SECONDS:
            self._placed_at = time.monotonic()
            if (workers := set(self._client.nthreads())) != self._workers:
                survey = self._survey(chunks.keys)
                self._share_out(survey)
                self._workers = workers if all(survey.holders) and not survey.paused else set()
        if not self._hints:
            return None
        return {"workers": functools.partial(_hint, dict(self._hints)), "allow_other_workers": True}

    def shortened(self, stores: Tasks, n_bytes: int) -> Tasks:
        """Now and then, tasks that hold a copy of the stores replace all that led to them."""
        self._history += n_bytes + _TASK_BYTES * len(stores.keys)
        if self._history > self._longest_history:
            self._longest_history = max(self._survey(stores.keys).n_bytes, _HISTORY_BYTES)
        if self._history <= self._longest_history:
            return stores
        self._history = 0
        packing = Tasks.new("pack", [(Parcel.packed, key) for key in stores.keys], [stores])
        copies = Tasks.unpacking("store", self.run(packing)[0])
        self.release(stores)
        return copies

    def another(self) -> Runner:
        return ClusterRunner(self._client)

    def _results(self, futures: list[Any]) -> list[Any]:
        """`client.gather`, which on its own would wait for ever on a stalled cluster."""
        patience, active_at = parse_timedelta(dask.config.get(*_PATIENCE)), time.monotonic()
        gathering = self._client.gather(futures, asynchronous=True)
        results = asyncio.run_coroutine_threadsafe(gathering, self._client.loop.asyncio_loop)
        try:
            while not wait([results], _POLL_SECONDS).done:
                survey = self._survey()
                if survey.is_busy or all(future.status == "finished" for future in futures):
                    active_at = time.monotonic()
                elif time.monotonic() - active_at > patience:
                    raise TimeoutError(_why_stalled(survey, patience))
                elif survey.paused and survey.running:
                    self._client.run_on_scheduler(_reschedule, [future.key for future in futures])
            return results.result()
        finally:
            results.cancel()

    def _survey(self, keys: Sequence[Any] = ()) -> _Survey:
        return self._client.run_on_scheduler(_look_around, keys)

    def _share_out(self, survey: _Survey) -> None:
        self._hints = {s: worker for s, worker in self._hints.items() if worker in survey.running}
        homes = [self._hints.get(shard, holder) for shard, holder in enumerate(survey.holders)]
        for worker in sorted(set(survey.running) - set(homes)) if all(homes) else []:
            for _ in range(len(homes) // len(survey.running)):
                shard = homes.index(Counter(homes).most_common(1)[0][0])
                homes[shard] = self._hints[shard] = worker


@contextmanager
def seceded() -> Iterator[None]:
    """Inside a task, give up the worker's thread while waiting for other tasks."""
    has_seceded = False
    with suppress(AttributeError, KeyError, ValueError):  # not in a task, or it has done so already
        distributed.secede()
        has_seceded = True
    try:
        yield
    finally:
        if has_seceded:
            distributed.rejoin()


def _hint(hints: dict[int, str], key: tuple[str, int]) -> str | None:
    return hints.get(key[1])


def _look_around(keys: Sequence[Any], dask_scheduler: Any) -> _Survey:
    running = dask_scheduler.running
    paused = [w for w in dask_scheduler.workers.values() if w.status.name == "paused"]
    tasks = [dask_scheduler.tasks.get(key) for key in keys]
    return _Survey(
        running=[worker.address for worker in running],
        paused=[worker.address for worker in paused],
        is_busy=any(worker.processing - worker.long_running for worker in running),
        holders=[min(w.address for w in t.who_has) if t and t.who_has else None for t in tasks],
        n_bytes=sum(task.get_nbytes() for task in tasks if task),
    )


def _reschedule(keys: Sequence[Any], dask_scheduler: Any) -> None:
    """Take back from paused workers what these tasks wait for. Dask would leave it there."""
    seen, todo, stranded = set(), [dask_scheduler.tasks.get(key) for key in keys], []
    while todo:
        if (task := todo.pop()) and task not in seen:
            seen.add(task)
            todo.extend(task.dependencies if task.state == "waiting" else [])
            if task.state == "processing" and task.processing_on.status.name == "paused":
                stranded.append(task.key)
    dask_scheduler.transitions(dict.fromkeys(stranded, "released"), stimulus_id="skggbpl-paused")


def _why_stalled(survey: _Survey, seconds: float) -> str:
    if survey.paused:
        cause = (
            f"{len(survey.paused)} of its workers are paused, for lack of memory. Give them more, "
            "or use smaller chunks"
        )
    elif not survey.running:
        cause = "it has no worker. Start one"
    else:
        cause = "no worker can take the tasks. Check the resources and workers that X asks for"
    return (
        f"The cluster has done no work for {seconds:g} seconds: {cause}. To wait longer, raise "
        f"{_PATIENCE[0]!r} with dask.config.set."
    )
