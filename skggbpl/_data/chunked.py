"""A Dask array, split by samples. The sample factor stays beside its chunks."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.base import get_scheduler

from skggbpl._data.base import Data, LocalData
from skggbpl._data.dense import DenseData
from skggbpl._data.local import as_dense, float_type
from skggbpl._parallel.hosts import LocalHost
from skggbpl._parallel.shards import PerShard, Sharded, apply, gather, total
from skggbpl._typing import Array, Factors, Rows


class ChunkedData(Data[Rows]):
    """Each product reads the chunks anew, so X is held only if the user persisted it."""

    def __init__(self, X: Any, sample_shape: tuple[int, ...], host: LocalHost) -> None:
        norms, stored, complete, dense = zip(*gather(_summary, host.chunks), strict=True)
        shape = (X.shape[0], *sample_shape)
        super().__init__(shape, float_type(X.dtype), sum(norms), sum(stored))
        self.complete, self._host = all(complete), host
        if all(dense):
            host.read = functools.partial(_read_checked, sample_shape=sample_shape)
        ends = itertools.accumulate(filter(None, X.chunks[0]), initial=0)
        self._ranges = list(itertools.starmap(range, itertools.pairwise(ends)))

    @property
    def shards(self) -> Sharded[LocalData]:
        return self._host.chunks

    @property
    def sample_ranges(self) -> Sharded[range]:
        return self._host.apply(_unchanged, [PerShard(self._ranges)])

    def scatter(self, sample_factor: Array) -> Rows:
        parts = [sample_factor[rows.start : rows.stop] for rows in self._ranges]
        return self._host.apply(np.copy, [PerShard(parts)])

    def _mttkrp(self, others: Factors, mode: int) -> Rows:
        return self._on_chunks(total if mode else apply, "mttkrp", others, mode)

    def filled_mttkrp(self, factors: Factors, mode: int) -> Rows:
        if self.complete:
            return super().filled_mttkrp(factors, mode)
        return self._on_chunks(total if mode else apply, "filled_mttkrp", factors, mode)

    def model_squared_norm(self, factors: Factors) -> float:
        if self.complete:
            return super().model_squared_norm(factors)
        return self._on_chunks(total, "model_squared_norm", factors)

    def observed(self, mode: int) -> Array:
        if self.complete:
            return super().observed(mode)
        return np.any(gather(operator.methodcaller("observed", mode), self.shards), axis=0)

    def exact_squared_error(self, factors: Factors) -> float:
        return self._on_chunks(total, "exact_squared_error", factors)

    def sample_targets(self, features: Sequence[Array]) -> Rows:
        return self._on_chunks(apply, "sample_targets", features)

    def _on_chunks(self, run: Callable[..., Any], method: str, factors: Factors, *args: Any) -> Any:
        return run(_call, method, self.shards, factors[0], factors[1:], *args)


def by_samples(X: Any) -> Any:
    """X with every chunk spanning all modes but the first."""
    if any(math.isnan(size) for size in X.shape):
        raise ValueError(
            "The Dask array has unknown chunk sizes. Call X.compute_chunk_sizes() first."
        )
    if all(count == 1 for count in X.numblocks[1:]):
        return X
    # Fewer rows a chunk keep the chunks about as large as they were.
    rows = max(X.chunksize[0] // math.prod(X.numblocks[1:]), 1)
    return X.rechunk((rows, *[-1] * (X.ndim - 1)))


def open_host(X: Any, read: Callable[[Any], Any]) -> LocalHost:
    """On the cluster that Dask would use for X, if there is one."""
    client = getattr(get_scheduler(collections=[X]), "__self__", None)
    if not hasattr(client, "who_has"):
        return LocalHost(X, read)
    from skggbpl._parallel.cluster import ClusterHost

    return ClusterHost(X, read, client)


def _read_checked(chunk: Any, sample_shape: tuple[int, ...]) -> LocalData:
    """Wrap a chunk that is known to be dense and sound, without a pass over it."""
    return DenseData(as_dense(chunk).reshape(-1, *sample_shape))


def _summary(chunk: LocalData) -> tuple[float, int, bool, bool]:
    return (chunk.squared_norm, chunk.n_nonzero, chunk.complete, isinstance(chunk, DenseData))


def _call(method: str, chunk: LocalData, first: Array, rest: Sequence[Array], *args: Any) -> Any:
    return getattr(chunk, method)([first, *rest], *args)


def _unchanged(value: Any) -> Any:
    return value
