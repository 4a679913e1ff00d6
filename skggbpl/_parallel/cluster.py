"""Shards on the workers of a `distributed` cluster, any of which may die.

Every update is written to a journal on the client's disk, from which the shards of a
lost worker are made again on the others.
"""

import asyncio
import functools
import pickle
import tempfile
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import distributed

from skggbpl._parallel.hosts import Job, LocalHost, Message, forget, reads_chunk

_POLL_SECONDS = 0.5
_WAIT_FOR_WORKER_SECONDS = 120
_MAX_LOSSES_PER_SHARD = 5

# On each worker, by host and shard: jobs that wait for their chunks.
_waiting: dict[str, dict[int, Job]] = {}


class ClusterHost(LocalHost):
    """Pins each shard to a worker: the one that holds its chunk, if one does."""

    def __init__(self, X: Any, read: Callable[[Any], Any], client: Any) -> None:
        super().__init__(X, read)
        self._client, shards = client, range(len(self._keys))
        self._applied, self._losses = [0 for _ in shards], [0 for _ in shards]
        held = client.futures_of(X)
        with client.as_current():
            distributed.wait(held)
        holders = client.who_has(held) if held else {}
        self._owners = [
            next((holders[key][0] for key in graph if holders.get(key)), "")
            for graph in self._graphs
        ]
        self._assign([shard for shard in shards if not self._owners[shard]])
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (until `close`)
        self._journal: list[int] = []  # where each update starts in the file

    def close(self) -> None:
        self._file.close()
        self._client.run(_forget, self._name, on_error="ignore")

    def _exchange(self, updates: Message, question: Message) -> list[Any]:
        self._journal.append(self._file.seek(0, 2))
        pickle.dump(updates, self._file)
        answers: dict[int, Any] = {}
        while (entry := min(self._applied)) < len(self._journal):
            shards = [s for s, applied in enumerate(self._applied) if applied == entry]
            if entry == len(self._journal) - 1:
                answers |= self._send(shards, [updates, question])
            else:
                self._file.seek(self._journal[entry])
                self._send(shards, [pickle.load(self._file)])
        return [answers[shard] for shard in range(len(self._keys))]

    def _send(self, shards: Sequence[int], messages: Sequence[Message]) -> dict[int, Any]:
        """The answers of those shards whose workers live to give them."""
        jobs: dict[str, dict[int, Job]] = {}
        for shard in shards:
            jobs.setdefault(self._owners[shard], {})[shard] = self._job(shard, messages)
        tasks: list[Any] = []

        def ask(worker: str) -> list[Any]:
            # A direct call is several times quicker than a task, above all with data.
            if not reads_chunk(messages):
                return self._client.run(_run_jobs, jobs[worker], workers=[worker])[worker]
            self._client.run(_leave_jobs, self._name, jobs[worker], workers=[worker])
            stubs: dict[int, Job] = {
                s: functools.partial(_take_job, self._name, s) for s in jobs[worker]
            }
            mine = self._client.get(*self._graph(stubs, True), workers=[worker], sync=False)
            tasks.extend(mine)
            return self._client.gather(mine)

        # A task pinned to a dead worker waits for ever, so threads do the waiting.
        answers: dict[int, Any] = {}
        pool = futures.ThreadPoolExecutor(len(jobs))
        try:
            asked = {worker: pool.submit(ask, worker) for worker in jobs}
            while asked:
                late = futures.wait(asked.values(), _POLL_SECONDS).not_done
                alive = self._client.nthreads() if late else jobs
                for worker, request in list(asked.items()):
                    if request not in late and not isinstance(request.exception(), OSError):
                        answers.update(zip(jobs[worker], asked.pop(worker).result(), strict=True))
                        for shard in jobs[worker]:
                            self._applied[shard] += 1
                    elif request not in late or worker not in alive:
                        self._recover(worker, None if request in late else request.exception())
                        del asked[worker]
        finally:
            if unfinished := [task for task in tasks if not task.done()]:
                self._client.cancel(unfinished)
            pool.shutdown(wait=False)
        return answers

    def _recover(self, worker: str, error: BaseException | None) -> None:
        """Hand the worker's shards on, to be made again from the journal."""
        lost = [shard for shard, owner in enumerate(self._owners) if owner == worker]
        for shard in lost:
            self._applied[shard] = 0
            self._losses[shard] += 1
        if max(self._losses) > _MAX_LOSSES_PER_SHARD:
            raise error or RuntimeError(
                "Workers keep dying on the same chunk of X, most likely for lack of "
                "memory. Use smaller chunks, or give the workers more memory."
            )
        self._assign(lost)

    def _assign(self, shards: Sequence[int]) -> None:
        self._client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER_SECONDS)
        threads = self._client.nthreads()
        for shard in shards:
            self._owners[shard] = min(threads, key=lambda w: self._owners.count(w) / threads[w])


async def _run_jobs(jobs: dict[int, Job], dask_worker: Any) -> list[Any]:
    """On the worker's own threads, so that it goes on answering the scheduler."""
    run = functools.partial(asyncio.get_running_loop().run_in_executor, dask_worker.executor)
    return await asyncio.gather(*map(run, jobs.values()))


def _leave_jobs(host: str, jobs: dict[int, Job]) -> None:
    _waiting[host] = jobs


def _take_job(host: str, shard: int, chunk: Any) -> Any:
    return _waiting[host].pop(shard)(chunk)


def _forget(host: str) -> None:
    _waiting.pop(host, None)
    forget(host)
