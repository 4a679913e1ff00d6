"""Slices of arrays in memory as shards, so that threads share what was written for Dask."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from skggbpl._parallel.shards import PerShard, Sharded, apply
from skggbpl._parallel.threads import n_sharing, split

T = TypeVar("T")

# What a few NumPy calls cost for each entry, in multiply-adds.
_WORK = 30
# Some calls are made for each column, and with fewer rows they mostly wait for the interpreter.
_LEAST_ROWS = 4000


def sliced(*arrays: Any) -> list[Any]:
    """Views of their rows, where threads would help. Work on them in place, or ask questions."""
    first = arrays[0]
    work = _WORK * first.size if isinstance(first, np.ndarray) else 0
    if not work or (count := n_sharing(len(first) // _LEAST_ROWS, work)) < 2:
        return [*arrays]
    host = _ThreadHost(count, work)
    return [host.holding(np.array_split(array, count)) for array in arrays]


def in_place(function: Callable[..., Any], *args: Any, n_sliced: int = 1) -> Any:
    """`apply` for a function that changes its first argument. So many are arrays of rows."""
    parts = sliced(*args[:n_sliced])
    result = apply(function, *parts, *args[n_sliced:])
    return result if parts[0] is args[0] else args[0]


class _ThreadHost:
    def __init__(self, count: int, work: float) -> None:
        self._count, self._work = count, work
        self._values: list[Sequence[Any]] = []

    def holding(self, values: Sequence[T]) -> Sharded[T]:
        self._values.append(values)
        return Sharded(self, len(self._values) - 1)

    def apply(self, function: Callable[..., T], args: Sequence[Any]) -> Sharded[T]:
        return self.holding(self.gather(function, args))

    def gather(self, function: Callable[..., T], args: Sequence[Any]) -> list[T]:
        calls = [*zip(*map(self._by_shard, args), strict=True)]
        parts = split(lambda s: [function(*call) for call in calls[s]], self._count, self._work)
        return [*itertools.chain(*parts)]

    def _by_shard(self, arg: Any) -> Sequence[Any]:
        if isinstance(arg, Sharded):
            return self._values[arg.key]
        return arg.values if isinstance(arg, PerShard) else [arg] * self._count
