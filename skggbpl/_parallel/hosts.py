"""Shards as the results of Dask tasks.

Each shard has a store of values. Calls on them are queued, and travel together once an
answer is needed, as one task a shard that makes its next store from the last. These tasks
change none of their inputs, so Dask is free to move, spill, retry and recompute them.
"""

import copy
import functools
import itertools
import operator
import pickle
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import cloudpickle
from toolz import compose

from skggbpl._parallel.clock import Clock, running_clock
from skggbpl._parallel.shards import PerShard, Sharded
from skggbpl._parallel.tasks import Parcel, Runner, Tasks

T = TypeVar("T")

# The key of the result, the function and its arguments.
Call: TypeAlias = tuple[int, Callable[..., Any], Sequence[Any]]
Read: TypeAlias = Callable[[Any], Any]

_ANSWER, _CHUNK = -1, 0


class _Ref(NamedTuple):
    key: int


class DaskHost:
    """A shard for each of the `chunks`, which its own of the `reads` wraps whenever it is needed.

    The time that the shards spend compiling is taken off the `clock`.
    """

    def __init__(self, runner: Runner, chunks: Tasks, reads: Sequence[Read], clock: Clock) -> None:
        self._runner, self._chunks, self.reads, self._clock = runner, chunks, reads, clock
        self._stores = Tasks.unpacking("store", [Parcel({}).packed()] * len(chunks.keys))
        self._counter = itertools.count(_CHUNK + 1)
        self._queue: list[Call] = []
        self._freed: deque[int] = deque()
        self._offspring: list[DaskHost] = []

    @property
    def chunks(self) -> Sharded[Any]:
        return Sharded(self, _CHUNK)

    def apply(self, function: Callable[..., T], args: Sequence[Any]) -> Sharded[T]:
        result: Sharded[T] = Sharded(self, next(self._counter))
        self._queue.append((result.key, function, _by_reference(args)))
        weakref.finalize(result, self._freed.append, result.key)
        return result

    def gather(self, function: Callable[..., T], args: Sequence[Any]) -> list[T]:
        before = self._clock.left_out
        answers, compiling = zip(*self._ask(function, args), strict=True)
        # For compiling in this process, the clock has paused already.
        self._clock.leave_out(max(compiling) - (self._clock.left_out - before))
        return list(answers)

    def _ask(self, function: Callable[..., T], args: Sequence[Any]) -> list[tuple[T, float]]:
        """Each shard's answer, and the seconds that it spent compiling."""
        # Calls that the question does not depend on wait, so that more can share their read of X.
        touched = {key for call in self._queue for key in (call[0], *_keys(call[2]))}
        is_due = not touched.isdisjoint(_keys(_by_reference(args)))
        updates, self._queue = (self._queue, []) if is_due else ([], self._queue)
        # A question leaves the stores as they are, so it cannot free anything.
        freed = {self._freed.popleft() for _ in range(len(self._freed) * bool(updates))}
        calls, own = self._hand_out([*updates, (_ANSWER, function, _by_reference(args))])
        packed = cloudpickle.dumps((calls, freed), protocol=4)
        message = Tasks.new("calls", [(functools.partial(bytes, packed),)])
        inputs, placement = [message, self._stores], None
        if any(_CHUNK in _keys(args) for *_, args in calls):
            inputs.append(self._chunks)
            placement = self._runner.placement(self._chunks)
        work = _update if updates else compose(_stored_answer, _update)
        tasks = [
            (functools.partial(work, read, values), message.keys[0], *keys)
            for read, values, *keys in zip(
                self.reads, own, *(each.keys for each in inputs[1:]), strict=True
            )
        ]
        done = Tasks.new("step" if updates else "question", tasks, inputs, placement)
        if not updates:
            return self._runner.run(done)[0]
        answers, stores = self._runner.run(_mapped("answer", _stored_answer, done), done)
        assert stores
        self._runner.release(self._stores)
        self._stores = self._runner.shortened(stores, len(packed) + sum(map(len, own)))
        return answers

    def keep_chunks(self, prepare: Callable[[Any], Any]) -> None:
        """From now on, hold each chunk as it is once it has been read and prepared."""
        self._keep(self._of_chunks("chunk", [lambda data: Parcel(prepare(data))] * len(self.reads)))

    def regrouped(
        self, splits: Sequence[Callable[[Any], list[Any]]], joins: Sequence[Callable[..., Any]]
    ) -> "DaskHost":
        """A host whose chunk t is `joins[t]` of piece t of what `splits` make of the chunks."""
        lists = self._of_chunks("split", splits)
        pieces = [_mapped("piece", operator.itemgetter(t), lists) for t in range(len(joins))]
        pairs = zip(joins, pieces, strict=True)
        joined = [(compose(Parcel, join), *group.keys) for join, group in pairs]
        host = DaskHost(self._runner.another(), Tasks.new("chunk", joined, pieces), [], self._clock)
        self._offspring.append(host)
        host._keep(host._chunks)
        return host

    def close(self) -> None:
        """Let Dask forget all results, though handles on them may live on in a traceback."""
        for host in self._offspring:
            host.close()
        self._runner.release()
        del self._chunks, self._stores

    def _of_chunks(self, label: str, functions: Sequence[Callable[[Any], Any]]) -> Tasks:
        steps = zip(functions, self.reads, self._chunks.keys, strict=True)
        return Tasks.new(label, [(compose(f, read), key) for f, read, key in steps], [self._chunks])

    def _keep(self, chunks: Tasks) -> None:
        kept = self._runner.run(_mapped("ready", bool, chunks), chunks)[1]
        assert kept
        self._chunks, self.reads = kept, [operator.attrgetter("value")] * len(kept.keys)

    def _hand_out(self, calls: Sequence[Call]) -> tuple[Sequence[Call], list[bytes]]:
        """The calls, and for each shard the arguments that only it gets."""
        own: list[dict[int, Any]] = [{} for _ in self._chunks.keys]

        def by_key(arg: Any) -> Any:
            if not isinstance(arg, PerShard):
                return arg
            key = next(self._counter)
            for values, value in zip(own, arg.values, strict=True):
                values[key] = value
            return _Ref(key)

        calls = [(key, function, [*map(by_key, args)]) for key, function, args in calls]
        return calls, [Parcel(values).packed() for values in own]


def _by_reference(args: Sequence[Any]) -> list[Any]:
    return [_Ref(arg.key) if isinstance(arg, Sharded) else arg for arg in args]


def _keys(args: Sequence[Any]) -> list[int]:
    return [arg.key for arg in args if type(arg) is _Ref]


def _mapped(label: str, function: Callable[[Any], Any], source: Tasks) -> Tasks:
    return Tasks.new(label, [(function, key) for key in source.keys], [source])


def _update(read: Read, own: bytes, message: bytes, last: Parcel, *chunk: Any) -> Parcel:
    """The next store. It also holds the answer, paired with the seconds spent compiling."""
    with running_clock() as clock:
        store = _called(read, own, message, last, *chunk)
    return Parcel(store | {_ANSWER: (store[_ANSWER], clock.left_out)})


def _called(read: Read, own: bytes, message: bytes, last: Parcel, *chunk: Any) -> dict[int, Any]:
    (calls, freed), store, passing = pickle.loads(message), dict(last.value), pickle.loads(own)
    if chunk:
        passing[_CHUNK] = read(*chunk)
    uses = {arg.key: i for i, call in enumerate(calls) for arg in call[2] if type(arg) is _Ref}
    for i, (key, function, args) in enumerate(calls):
        for ref in (arg.key for arg in args if type(arg) is _Ref and key != _ANSWER):
            # A call may change its arguments, and the last store must stay as it is.
            if ref in last.value and store[ref] is last.value[ref]:
                store[ref] = copy.deepcopy(store[ref])
        known = store | passing
        store[key] = function(*(known[arg.key] if type(arg) is _Ref else arg for arg in args))
        del known
        store = {k: value for k, value in store.items() if k not in freed or uses.get(k, -1) > i}
    return store


def _stored_answer(store: Parcel) -> Any:
    return store.value[_ANSWER]
