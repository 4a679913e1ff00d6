"""A Dask array, split by samples. The sample factor stays beside its chunks."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed
from scipy import sparse

from skggbpl._data.base import CellWeights, Data, LocalData
from skggbpl._data.cells import Cells
from skggbpl._data.dense import DenseData
from skggbpl._data.local import as_coo, as_dense, float_type, is_sparse, strided, with_missing
from skggbpl._data.sparse import SparseData
from skggbpl._data.weighing import Weighted
from skggbpl._parallel.clock import Clock
from skggbpl._parallel.hosts import DaskHost, Read
from skggbpl._parallel.schedulers import runner_for
from skggbpl._parallel.shards import PerShard, Sharded, apply, collect, gather, local, total
from skggbpl._parallel.tasks import Tasks
from skggbpl._typing import Array, Factor, Factors

# Regrouping takes a task for each pair of a chunk and a group.
_MOST_GROUPS = 64


class ChunkedData(Data[Factor]):
    """Each product reads the chunks anew, so X is held only if the user persisted it.

    The exception is `map_rows` over a mode of features, which needs all the cells of each
    index in one place. For that, the nonzeros are regrouped once, and held.
    """

    def __init__(
        self, X: Any, sample_shape: tuple[int, ...], host: DaskHost, is_persisted: bool
    ) -> None:
        summaries = gather(_summary, host.chunks)
        norms, stored, observed, dense, weights, by_cell, columns = zip(*summaries, strict=True)
        shape = (X.shape[0], *sample_shape)
        super().__init__(shape, float_type(X.dtype), sum(norms), sum(stored))
        self.n_observed, self._host = sum(observed), host
        if all(dense):
            self.n_stored = math.prod(shape)
            host.reads = _reads(X, functools.partial(_read_checked, sample_shape=sample_shape))
        elif is_persisted:
            host.keep_chunks(_indexed)
        if any(by_cell):
            totals, least, largest = zip(*weights, strict=True)
            self.cell_weights = CellWeights(sum(totals), min(least), max(largest))
        self.mode_weights = dict(columns[0])
        if 0 in self.mode_weights:
            self.mode_weights[0] = apply(lambda chunk: chunk.mode_weights[0], host.chunks)
        self._ranges = _ranges([0, *itertools.accumulate(X.chunks[0])])
        self._groups: dict[int, tuple[list[range], DaskHost]] = {}

    @property
    def shards(self) -> Sharded[LocalData]:
        return self._host.chunks

    @property
    def sample_ranges(self) -> Sharded[range]:
        return self._host.apply(lambda value: value, [PerShard(self._ranges)])

    def scatter(self, sample_factor: Array) -> Factor:
        return self._host.apply(np.copy, [_parts(sample_factor, self._ranges)])

    @property
    def can_subsample(self) -> bool:
        return self.complete and not self.is_weighted

    def subsample(self, rows: Array) -> LocalData:
        own = [
            rows[(each.start <= rows) & (rows < each.stop)] - each.start for each in self._ranges
        ]
        parts = gather(lambda chunk, rows: chunk.subsample(rows), self.shards, PerShard(own))
        if all(isinstance(part, DenseData) for part in parts):
            return DenseData.stacked(parts)
        return SparseData.of(Cells.stacked([part.listed_cells for part in parts]), self.dtype)

    def _mttkrp(self, others: Factors, mode: int) -> Factor:
        return self._on_chunks(total if mode else apply, "mttkrp", others, mode)

    def read_ahead(self, codes: Factor) -> None:
        """A step on the codes has yet to run, so this shares its read."""
        if len(self.shape) == 2 and self.is_even:
            self.mttkrp([codes], 1)

    def filled_mttkrp(self, factors: Factors, mode: int) -> Factor:
        if self.complete:
            return super().filled_mttkrp(factors, mode)
        return self._on_chunks(total if mode else apply, "filled_mttkrp", factors, mode)

    def residual_mttkrp(self, factors: Factors, mode: int) -> Factor:
        return self._on_chunks(total if mode else apply, "residual_mttkrp", factors, mode)

    def unweighted_mttkrp(self, others: Factors, mode: int) -> Factor:
        return self._on_chunks(total if mode else apply, "unweighted_mttkrp", others, mode)

    def log_weights(self, mode: int) -> Factor:
        return (total if mode else apply)(operator.methodcaller("log_weights", mode), self.shards)

    def observed_sums(self, others: Factors, mode: int) -> Factor:
        if self.complete and not self.is_weighted:
            return super().observed_sums(others, mode)
        return self._on_chunks(total if mode else apply, "observed_sums", others, mode)

    def row_grams(self, others: Factors, mode: int, rows: slice) -> Array:
        return self._on_chunks(total, "row_grams", others, mode, rows)

    def map_rows(
        self, function: Callable[..., Array], others: Factors, mode: int, *rows: Factor
    ) -> Factor:
        if mode == 0:
            return apply(
                lambda chunk, *args: chunk.map_rows(*args), self.shards, function, others, 0, *rows
            )
        groups, host = self._groups.get(mode) or self._regroup(mode)
        if (key := ("whole", id(others[0]))) not in self._memory:
            self._memory.keep(key, collect(others[0]), others[:1])
        others = [self._memory[key][0], *others[1:]]
        parts = [_parts(r, groups) if len(r) > 1 else r for r in map(local, rows)]
        return np.concatenate(gather(function, host.chunks, others, mode, *parts))

    def _regroup(self, mode: int) -> tuple[list[range], DaskHost]:
        """Move the cells into ranges of the mode's indices that have about equally many."""
        ends = np.cumsum(
            total(lambda chunk, mode: chunk.listed_cells.counts(mode), self.shards, mode) + 1
        )
        shares = np.linspace(0, ends[-1], min(len(self._ranges), _MOST_GROUPS) + 1)
        groups = _ranges(np.searchsorted(ends, shares, side="right").tolist())
        splits = [
            functools.partial(_split, rows.start, mode, groups, self.is_weighted)
            for rows in self._ranges
        ]
        shapes = [(*self.shape[:mode], len(group), *self.shape[mode + 1 :]) for group in groups]
        joins = [functools.partial(_join, shape, mode) for shape in shapes]
        self._groups[mode] = groups, self._host.regrouped(splits, joins)
        return self._groups[mode]

    def model_squared_norm(self, factors: Factors) -> float:
        if self.is_even:
            return super().model_squared_norm(factors)
        return self._on_chunks(total, "model_squared_norm", factors)

    def observed(self, mode: int) -> Array:
        if self.complete and not self.mode_weights:
            return super().observed(mode)
        return np.any(gather(operator.methodcaller("observed", mode), self.shards), axis=0)

    def exact_squared_error(self, factors: Factors) -> float:
        return self._on_chunks(total, "exact_squared_error", factors)

    def sample_targets(self, features: Sequence[Array]) -> Factor:
        if self.dtype == np.float64:
            return self.mttkrp(features, 0)
        return self._on_chunks(apply, "sample_targets", features)

    def _on_chunks(self, run: Callable[..., Any], method: str, factors: Factors, *args: Any) -> Any:
        return run(_call, method, self.shards, factors[0], factors[1:], *args)


@contextmanager
def opened(
    X: Any, sample_shape: tuple[int, ...], read: Callable[[Any], LocalData], clock: Clock
) -> Iterator[ChunkedData]:
    """X may be `Weighted`."""
    X = (weighted := Weighted.of(X)).array
    is_persisted = Tasks.of_array(X).are_done
    if weighted.weights:
        X = map_weighted(Weighted.of, weighted, chunks=X.chunks, meta=X._meta)
    with (
        runner_for(X) as runner,
        closing(DaskHost(runner, Tasks.of_array(X), _reads(X, read), clock)) as host,
    ):
        with clock.paused():  # at their first call, workers start and import the package
            data = ChunkedData(X, sample_shape, host, is_persisted)
        yield data


def map_weighted(function: Callable[[Weighted], Any], X: Weighted, **options: Any) -> Any:
    """`map_blocks` over the chunks, each with its rows of the weights."""
    array, parts = X.array, []
    for part in X.weights:
        chunks = (array.chunks[0] if part.shape[0] > 1 else 1, *[-1] * (array.ndim - 1))
        if not isinstance(part, da.Array):
            part = sparse.csr_array(part) if sparse.issparse(part) else part
            part = da.from_array(part, chunks, name=False, asarray=False)
        parts.append(by_samples(part).rechunk(chunks))
    of_chunk = functools.partial(_with_weights, function, X.is_by_cell)
    return da.map_blocks(of_chunk, array, *parts, **options)


def _with_weights(
    function: Callable[[Weighted], Any], is_by_cell: bool, chunk: Any, *weights: Any
) -> Any:
    return function(Weighted(chunk, weights, is_by_cell))


def lazily_missing(X: Any, coords: Sequence[Array]) -> Any:
    """A Dask array with NaN in these cells."""

    def of_chunk(chunk: Any, block_id: tuple[int, ...]) -> Any:
        rows = coords[0] - starts[block_id[0]]
        is_here = (rows >= 0) & (rows < chunk.shape[0])
        return with_missing(chunk, [index[is_here] for index in (rows, *coords[1:])])

    starts = np.cumsum([0, *X.chunks[0]])
    return X.map_blocks(of_chunk, meta=X._meta.astype(float_type(X.dtype)))


def some_rows(X: Any, stride: int, first: int) -> Any:
    """X[first::stride], in memory. Dask cannot slice or join every kind of sparse chunk."""
    chunks = zip(X.to_delayed().flat, np.cumsum([0, *X.chunks[0]]), strict=False)
    parts = da.compute(*(delayed(strided)(c, stride, (first - at) % stride) for c, at in chunks))
    if not any(map(is_sparse, parts)):
        return np.concatenate([*map(as_dense, parts)])
    parts = [as_coo(part) for part in parts]
    coords, sizes = np.hstack([part.coords for part in parts]), [part.shape[0] for part in parts]
    coords[0] += np.cumsum([0, *sizes[:-1]]).repeat([part.nnz for part in parts])
    values = np.concatenate([part.data for part in parts])
    return sparse.coo_array((values, tuple(coords)), (sum(sizes), *X.shape[1:]))


def _reads(X: Any, read: Read) -> list[Read]:
    return [functools.partial(_read_as_declared, read, (n, *X.shape[1:])) for n in X.chunks[0] if n]


def _read_as_declared(read: Read, shape: tuple[int, ...], chunk: Any) -> Any:
    """Dask takes the shapes of chunks on trust, and so would the kernels."""
    if chunk.shape != shape:
        raise ValueError(
            f"A chunk of X has shape {chunk.shape}, where the Dask array declares {shape}. Give "
            "the true sizes where X is built, or call X.compute_chunk_sizes()."
        )
    return read(chunk)


def by_samples(X: Any) -> Any:
    """X with every chunk spanning all modes but the first."""
    if any(math.isnan(size) for size in X.shape):
        raise ValueError(
            "The Dask array has unknown chunk sizes. Call X.compute_chunk_sizes() first."
        )
    if all(count == 1 for count in X.numblocks[1:]):
        return X
    if sparse.issparse(X._meta):  # older releases of Dask can join only SciPy's matrices
        X = X.map_blocks(sparse.csr_matrix, meta=sparse.csr_matrix(X._meta))
    # Fewer rows a chunk keep the chunks about as large as they were.
    rows = max(max(X.chunks[0]) // math.prod(X.numblocks[1:]), 1)
    return X.rechunk((rows, *[-1] * (X.ndim - 1)))


def _ranges(bounds: Sequence[int]) -> list[range]:
    return [range(a, b) for a, b in itertools.pairwise(bounds) if a < b]


def _parts(array: Array, ranges: Sequence[range]) -> PerShard:
    return PerShard([array[rows.start : rows.stop] for rows in ranges])


def _indexed(chunk: LocalData) -> LocalData:
    """The chunk, its cells arranged for every mode, so that Dask sees their whole size."""
    ones = [local(chunk.ones(mode)) for mode in range(len(chunk.shape))]
    for mode in range(len(ones)):
        chunk.filled_mttkrp(ones, mode)
    return chunk


def _split(
    first: int, mode: int, groups: Sequence[range], is_weighted: bool, chunk: LocalData
) -> list[list[Array]]:
    """The chunk's cells by group: their coordinates within it, their values and any weights."""
    cells = chunk.listed_cells
    columns = [*cells.coords(), cells.values]
    if is_weighted:
        columns.append(cells.weighed(np.ones(cells.count)))
    columns[0] += first
    owners = np.repeat(np.arange(len(groups), dtype=np.uint8), [*map(len, groups)])[columns[mode]]
    order = np.argsort(owners, kind="stable")
    places = np.split(order, np.searchsorted(owners[order], range(1, len(groups))))
    pieces = [[column[place] for column in columns] for place in places]
    for piece, group in zip(pieces, groups, strict=True):
        piece[mode] -= group.start
    return pieces


def _join(shape: tuple[int, ...], mode: int, *pieces: list[Array]) -> Cells:
    columns = [*map(np.concatenate, zip(*pieces, strict=True))]
    cells = Cells.at(shape, columns[: len(shape)], *columns[len(shape) :])
    cells.counts(mode)  # arranges them, so that Dask sees their whole size
    return cells


def _read_checked(chunk: Any, sample_shape: tuple[int, ...]) -> LocalData:
    """Wrap a chunk that is known to be dense and sound, without a pass over it."""
    return DenseData(as_dense(chunk).reshape(-1, *sample_shape))


def _summary(chunk: LocalData) -> tuple[Any, ...]:
    totals = chunk.squared_norm, chunk.n_nonzero, chunk.n_observed
    columns = {mode: column if mode else None for mode, column in chunk.mode_weights.items()}
    return *totals, isinstance(chunk, DenseData), chunk.weights, bool(chunk.cell_weights), columns


def _call(method: str, chunk: LocalData, first: Array, rest: Sequence[Array], *args: Any) -> Any:
    return getattr(chunk, method)([first, *rest], *args)
