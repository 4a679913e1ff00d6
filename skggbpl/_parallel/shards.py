"""Row-wise work on arrays that may be held elsewhere, in shards of rows.

Code that touches the sample factor is written once, with `apply`, `gather` and
`total`. In memory these are plain calls: an array is its own single shard.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

T = TypeVar("T")


class Host(Protocol):
    """Where shards live."""

    def apply(self, function: Callable[..., T], args: Sequence[Any]) -> "Sharded[T]": ...

    def gather(self, function: Callable[..., T], args: Sequence[Any]) -> list[T]: ...


@dataclass(eq=False)
class Sharded(Generic[T]):
    """A handle on one value a shard; the host frees them when the handle dies."""

    host: Host
    key: int


@dataclass
class PerShard:
    """An argument of which each shard gets its own value."""

    values: Sequence[Any]


def apply(function: Callable[..., T], *args: Any) -> T | Sharded[T]:
    """Call `function` on each shard, and leave the results there."""
    for arg in args:
        if type(arg) is Sharded:
            return arg.host.apply(function, args)
        if type(arg) is PerShard and not any(type(other) is Sharded for other in args):
            return function(*(a.values[0] if type(a) is PerShard else a for a in args))
    return function(*args)


def gather(function: Callable[..., T], *args: Any) -> list[T]:
    """Call `function` on each shard, and fetch the results, which should be small."""
    for arg in args:
        if type(arg) is Sharded:
            return arg.host.gather(function, args)
    return [function(*args)]


def collect(factor: np.ndarray | Sharded[np.ndarray]) -> np.ndarray:
    """A whole factor, in this process."""
    return np.concatenate(gather(np.asarray, factor))


def total(function: Callable[..., Any], *args: Any) -> Any:
    """The sum over the shards of what `function` returns."""
    return functools.reduce(operator.add, gather(function, *args))


def local(value: T | Sharded[T]) -> T:
    """A value that is known to be in this process, as all but the samples' are."""
    assert not isinstance(value, Sharded)
    return value
