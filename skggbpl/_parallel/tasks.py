"""Dask graphs with one result a shard, and running them on a local scheduler."""

import functools
import pickle
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import dask.core
from dask.blockwise import fuse_roots, optimize_blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer


class Parcel:
    """A task's result, which Dask may copy or spill.

    It arrives as arrays that are aligned and writable, which raw buffers need not be.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack, (self.packed(),)

    def __sizeof__(self) -> int:
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(self.value, protocol=5, buffer_callback=buffers.append)
        return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)

    def packed(self) -> bytes:
        return pickle.dumps(self.value, protocol=4)


def unpack(packed: bytes) -> Parcel:
    return Parcel(pickle.loads(packed))


class Tasks(NamedTuple):
    graph: HighLevelGraph
    keys: list[Any]

    @classmethod
    def of_array(cls, X: Any) -> "Tasks":
        """The chunks that have rows."""
        pairs = zip(dask.core.flatten(X.__dask_keys__()), X.chunks[0], strict=True)
        keys = [key for key, size in pairs if size]
        if not isinstance(X.__dask_graph__(), HighLevelGraph):
            raise ValueError(
                "A fit cannot read Dask's array expressions. Set Dask's option "
                "array.query-planning to False before dask.array is imported, or pass X.compute()."
            )
        # Dask would go on to fuse single tasks, which drops annotations such as retries.
        graph = fuse_roots(optimize_blockwise(X.__dask_graph__(), keys), keys)
        return cls(graph.cull(set(keys)), keys)

    @classmethod
    def new(
        cls,
        label: str,
        tasks: Sequence[Any],
        after: Sequence["Tasks"] = (),
        annotations: Mapping[str, Any] | None = None,
    ) -> "Tasks":
        """Tasks from tuples of a function and keys of the tasks that they come `after`."""
        name = f"skggbpl-{label}-{uuid.uuid4().hex}"
        keys = [(name, i) for i in range(len(tasks))]
        return cls.named(keys, tasks, after, annotations)

    @classmethod
    def named(
        cls,
        keys: list[Any],
        tasks: Sequence[Any],
        after: Sequence["Tasks"] = (),
        annotations: Mapping[str, Any] | None = None,
    ) -> "Tasks":
        name, before = keys[0][0], HighLevelGraph.merge(*(each.graph for each in after))
        layer = MaterializedLayer(dict(zip(keys, tasks, strict=True)), annotations)
        needs = {each.keys[0][0] for each in after}
        graph = HighLevelGraph({**before.layers, name: layer}, {**before.dependencies, name: needs})
        return cls(graph, keys)

    @classmethod
    def unpacking(cls, label: str, packed: Sequence[bytes]) -> "Tasks":
        # Inside a partial, Dask does not search the bytes for keys.
        return cls.new(label, [(functools.partial(unpack, each),) for each in packed])

    @property
    def are_done(self) -> bool:
        """Whether the results are in memory already, as those of a persisted array are."""
        return len(self.graph.layers) == 1 and not any(
            dask.core.istask(self.graph[key]) for key in self.keys
        )


class Runner:
    """Runs tasks with one of Dask's local schedulers."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def run(self, asked: Tasks, kept: Tasks | None = None) -> tuple[list[Any], Tasks | None]:
        """The results of `asked`; and `kept`, which it must come after, held in memory."""
        answers, values = self._get(asked.graph, [asked.keys, kept.keys if kept else []])
        return list(answers), kept and Tasks.named(kept.keys, values)

    def release(self, kept: Tasks | None = None) -> None:
        """Let go of results that were kept; by default, of all."""

    def placement(self, chunks: Tasks) -> Mapping[str, Any] | None:
        """Annotations for tasks that read these chunks."""
        return None

    def shortened(self, stores: Tasks, n_bytes: int) -> Tasks:
        """`stores` have been made from the last ones, by calls of this size."""
        return stores

    def another(self) -> "Runner":
        """A runner for other chunks, on the same scheduler."""
        return self
