"""Runs tasks on a `distributed` cluster, whose scheduler recomputes whatever is lost."""

import asyncio
import functools
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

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


_Workers: TypeAlias = dict[str, dict[str, Any]]

# Dask has one configuration for all threads. Two changes that overlapped would never be undone.
_configuring = threading.Lock()


class ClusterRunner(Runner):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures: dict[Any, Any] = {}
        self._hints: dict[int, str] = {}
        self._workers: set[str] = set()  # among which the chunks have been shared out
        self._placed_at = -_POLL_SECONDS
        self._tried: set[Any] = set()  # to take back from paused workers; others' tasks stay there
        self._history, self._longest_history = 0, _HISTORY_BYTES

    def run(self, asked: Tasks, kept: Tasks | None = None) -> tuple[list[Any], Tasks | None]:
        keys = [*asked.keys, *(kept.keys if kept else [])]
        try:
            self._submit(asked.graph, keys)
            while (answers := self._results(asked.keys)) is None:
                self._withdraw(keys)
                self._submit(asked.graph, [key for key in keys if key not in self._futures])
        finally:
            self.release(asked)
        return answers, kept and Tasks.named(kept.keys, [self._futures[key] for key in kept.keys])

    def release(self, kept: Tasks | None = None) -> None:
        for key in self._futures.keys() & (kept.keys if kept else self._futures):
            self._futures.pop(key).release()

    def placement(self, chunks: Tasks) -> Mapping[str, Any] | None:
        """Dask would not move a chunk for one short task, so idle workers are given a share."""
        if chunks.are_done and time.monotonic() - self._placed_at >= _POLL_SECONDS:
            self._placed_at = time.monotonic()
            if (workers := set(self._client.nthreads())) != self._workers:
                running, paused = self._survey()
                holders = self._holders(chunks)
                self._share_out(holders, list(running))
                self._workers = workers if all(holders) and not paused else set()
        if not self._hints:
            return None
        return {"workers": functools.partial(_hint, dict(self._hints)), "allow_other_workers": True}

    def shortened(self, stores: Tasks, n_bytes: int) -> Tasks:
        """Now and then, tasks that hold a copy of the stores replace all that led to them."""
        self._history += n_bytes + _TASK_BYTES * len(stores.keys)
        if self._history > self._longest_history:
            sizes = self._client.nbytes(stores.keys, summary=False)
            self._longest_history = max(sum(sizes.values()), _HISTORY_BYTES)
        if self._history <= self._longest_history:
            return stores
        self._history = 0
        packing = Tasks.new("pack", [(Parcel.packed, key) for key in stores.keys], [stores])
        copies = Tasks.unpacking("store", self.run(packing)[0])
        self.release(stores)
        return copies

    def another(self) -> Runner:
        return ClusterRunner(self._client)

    def _submit(self, graph: Any, keys: list[Any]) -> None:
        # The factors must travel, however large they are.
        no_warning = {"distributed.admin.large-graph-warning-threshold": 2**62}
        with _configuring, dask.config.set(no_warning):
            futures = self._client.get(graph, keys, sync=False)
        self._futures.update(zip(keys, futures, strict=True))

    def _withdraw(self, keys: list[Any]) -> None:
        """Withdraw the tasks that are not done. Asked for again, they go to running workers."""
        for key in keys:
            if not self._futures[key].done():
                self._futures.pop(key).release()
        self._client.nthreads()  # by the time that this returns, the releases have been sent

    def _results(self, keys: list[Any]) -> list[Any] | None:
        """`client.gather`, which on its own would wait for ever on a stalled cluster.

        None if tasks are stranded on paused workers, where Dask would leave them.
        """
        futures = [self._futures[key] for key in keys]
        patience, active_at = parse_timedelta(dask.config.get(*_PATIENCE)), time.monotonic()
        gathering = self._client.gather(futures, asynchronous=True)
        results = asyncio.run_coroutine_threadsafe(gathering, self._client.loop.asyncio_loop)
        try:
            while not wait([results], _POLL_SECONDS).done:
                (running, paused), tasks = self._survey(), self._client.processing()
                waiting = [future.key for future in futures if not future.done()]
                stranded = {key for worker in paused for key in tasks.get(worker, [])}
                if not waiting or self._is_busy(running, tasks, waiting):
                    active_at = time.monotonic()
                elif time.monotonic() - active_at > patience:
                    raise TimeoutError(_why_stalled(len(running), len(paused), patience))
                elif running and stranded - self._tried:
                    self._tried = stranded
                    return None
            return results.result()
        finally:
            results.cancel()

    def _is_busy(self, running: _Workers, tasks: Mapping[str, Any], keys: list[Any]) -> bool:
        """Whether a running worker has a task.

        One that gave up its thread counts only if these keys wait for it, as when it builds a
        chunk under `worker_client`. Any other may be just as stuck, like a fit inside a task.
        """
        for address, worker in running.items():
            seceded = worker["metrics"].get("task_counts", {}).get("long-running", 0)
            if len(tasks.get(address, [])) > seceded:
                return True
        with suppress(KeyError, OSError):  # the keys have yet to arrive, or a worker just left
            return not running.keys().isdisjoint(self._client.call_stack(keys=keys))
        return False

    def _survey(self) -> tuple[_Workers, _Workers]:
        """The workers that are running, and those that are paused."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"].items()
        running, paused = (
            {address: worker for address, worker in workers if worker["status"] == status}
            for status in ("running", "paused")
        )
        return running, paused

    def _holders(self, chunks: Tasks) -> list[str | None]:
        held = sorted(self._client.has_what().items())
        holders = {key: worker for worker, keys in held for key in keys}
        return [holders.get(key) for key in chunks.keys]

    def _share_out(self, holders: list[str | None], running: list[str]) -> None:
        self._hints = {shard: worker for shard, worker in self._hints.items() if worker in running}
        homes = [self._hints.get(shard, holder) for shard, holder in enumerate(holders)]
        if not all(homes):
            return
        for worker in sorted(set(running) - set(homes)):
            for _ in range(len(homes) // len(running)):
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


def _why_stalled(n_running: int, n_paused: int, seconds: float) -> str:
    if n_paused:
        cause = (
            f"{n_paused} of its workers are paused, for lack of memory. Give them more, "
            "or use smaller chunks"
        )
    elif not n_running:
        cause = "it has no worker. Start one"
    else:
        cause = "no worker can take the tasks. Check the resources and workers that X asks for"
    return (
        f"The cluster has done no work for {seconds:g} seconds: {cause}. To wait longer, raise "
        f"{_PATIENCE[0]!r} with dask.config.set."
    )
