"""Row-wise work on arrays that may be held elsewhere, in shards of rows.

Code that touches the sample factor is written once, with `apply`, `gather` and
`total`. In memory these are plain calls: an array is its own single shard.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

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
    host = _host(args)
    return host.apply(function, args) if host else function(*_alone(args))


def gather(function: Callable[..., T], *args: Any) -> list[T]:
    """Call `function` on each shard, and fetch the results, which should be small."""
    host = _host(args)
    return host.gather(function, args) if host else [function(*_alone(args))]


def total(function: Callable[..., Any], *args: Any) -> Any:
    """The sum over the shards of what `function` returns."""
    first, *rest = gather(function, *args)
    return sum(rest, first)


def local(value: T | Sharded[T]) -> T:
    """A value that is known to be in this process, as all but the samples' are."""
    assert not isinstance(value, Sharded)
    return value


def _host(args: Sequence[Any]) -> Host | None:
    return next((arg.host for arg in args if isinstance(arg, Sharded)), None)


def _alone(args: Sequence[Any]) -> list[Any]:
    return [arg.values[0] if isinstance(arg, PerShard) else arg for arg in args]
