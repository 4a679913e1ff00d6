"""Holds shards in the memory of the process that runs Dask's tasks.

Shards live outside Dask's task graph, which therefore does not grow. Calls on them are
queued, and travel together when an answer is needed.
"""

import functools
import itertools
import pickle
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import dask.core
import dask.threaded
from dask.optimization import cull

from skggbpl._parallel.shards import PerShard, Sharded

T = TypeVar("T")

# The key of the result, the function and its arguments. No function means: free it.
Call: TypeAlias = tuple[int, Callable[..., Any] | None, Sequence[Any]]
Job: TypeAlias = Callable[..., Any]

_ANSWER, _CHUNK = -1, 0

# In each process: (host's name, shard) -> key -> value.
_stores: dict[tuple[str, int], dict[int, Any]] = {}


class _Ref(NamedTuple):
    key: int


class Message(NamedTuple):
    """Pickled calls, and for each shard the values that only it gets, by key."""

    calls: bytes
    own: list[dict[int, Any]]
    reads_chunk: bool


class LocalHost:
    """A shard for each chunk of rows, which `read` wraps; on Dask's local threads."""

    def __init__(self, X: Any, read: Callable[[Any], Any]) -> None:
        self.read, self._name = read, uuid.uuid4().hex
        keys = list(dask.core.flatten(X.__dask_keys__()))
        graph = dict(X.__dask_graph__())
        # Optimising drops the futures of a persisted array, but they are needed.
        graph.update(X.__dask_optimize__(X.__dask_graph__(), keys))
        self._keys = [key for key, size in zip(keys, X.chunks[0], strict=True) if size]
        self._graphs = [cull(graph, [key])[0] for key in self._keys]
        self._counter = itertools.count(_CHUNK + 1)
        self._queue: deque[Call] = deque()
        self.chunks: Sharded[Any] = Sharded(self, _CHUNK)

    def apply(self, function: Callable[..., T], args: Sequence[Any]) -> Sharded[T]:
        result: Sharded[T] = Sharded(self, next(self._counter))
        self._queue.append((result.key, function, _by_reference(args)))
        weakref.finalize(result, self._queue.append, (result.key, None, ()))
        return result

    def gather(self, function: Callable[..., T], args: Sequence[Any]) -> list[T]:
        updates = self._pack([self._queue.popleft() for _ in range(len(self._queue))])
        question = self._pack([(_ANSWER, function, _by_reference(args))])
        return self._exchange(updates, question)

    def close(self) -> None:
        forget(self._name)

    def _exchange(self, updates: Message, question: Message) -> list[Any]:
        messages, shards = [updates, question], range(len(self._keys))
        jobs = {shard: self._job(shard, messages) for shard in shards}
        return list(dask.threaded.get(*self._graph(jobs, reads_chunk(messages))))

    def _pack(self, calls: Sequence[Call]) -> Message:
        own: list[dict[int, Any]] = [{} for _ in self._keys]

        def hand_out(arg: Any) -> Any:
            if not isinstance(arg, PerShard):
                return arg
            key = next(self._counter)
            for values, value in zip(own, arg.values, strict=True):
                values[key] = value
            return _Ref(key)

        calls = [(key, function, [*map(hand_out, args)]) for key, function, args in calls]
        refs = [arg for *_, args in calls for arg in args if isinstance(arg, _Ref)]
        return Message(pickle.dumps(calls, protocol=4), own, _Ref(_CHUNK) in refs)

    def _job(self, shard: int, messages: Sequence[Message]) -> Job:
        own = {key: value for m in messages for key, value in m.own[shard].items()}
        calls = [message.calls for message in messages]
        return functools.partial(_work, (self._name, shard), own, self.read, calls)

    def _graph(self, jobs: dict[int, Job], with_chunks: bool) -> tuple[dict[Any, Any], list[Any]]:
        name = f"skggbpl-{uuid.uuid4().hex}"
        graph: dict[Any, Any] = {}
        for shard, job in jobs.items():
            graph.update(self._graphs[shard] if with_chunks else {})
            graph[name, shard] = (job, self._keys[shard]) if with_chunks else (job,)
        return graph, [(name, shard) for shard in jobs]


def reads_chunk(messages: Sequence[Message]) -> bool:
    return any(message.reads_chunk for message in messages)


def forget(host: str) -> None:
    for name in [name for name in list(_stores) if name[0] == host]:
        del _stores[name]


def _by_reference(args: Sequence[Any]) -> list[Any]:
    return [_Ref(arg.key) if isinstance(arg, Sharded) else arg for arg in args]


def _work(
    name: tuple[str, int],
    own: dict[int, Any],
    read: Callable[[Any], Any],
    calls: Sequence[bytes],
    chunk: Any = None,
) -> Any:
    store = _stores.setdefault(name, {})
    passing = own if chunk is None else {**own, _CHUNK: read(chunk)}

    def resolve(arg: Any) -> Any:
        if not isinstance(arg, _Ref):
            return arg
        return passing[arg.key] if arg.key in passing else store[arg.key]

    for key, function, args in itertools.chain(*map(pickle.loads, calls)):
        if function is None:
            del store[key]
        else:
            store[key] = function(*map(resolve, args))
    return store.pop(_ANSWER, None)
