"""A list of cells of a tensor, and products whose cost follows its length."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skggbpl._data import nonzeros
from skggbpl._data.algebra import without
from skggbpl._kernels import CACHE_LINE, aligned_copy, aligned_empty, design
from skggbpl._kernels import cells as kernels
from skggbpl._parallel.threads import split
from skggbpl._typing import Array

# Copying a factor pays when each of its rows is fetched about this often.
_REUSE = 10
# Above this many multiply-adds, it pays to look for zeros in a factor; and below this
# density, to skip them. On text at rank 100, skipping broke even at 5%.
_LARGE, _SPARSE = 2e7, 0.04
# The cache lines in a row of a strip. At rank 300, whole rows took 1.6 times as long.
_STRIP = 8


class _Fibres(NamedTuple):
    """The cells arranged for one mode; `skggbpl._kernels.cells` has the format."""

    rows: Array
    fibres: Array
    branches: Array
    leaves: Array
    values: Array


class Cells:
    """Sample i has the cells `starts[i]:starts[i + 1]`, in C order and none twice.

    `indices` holds their index in each further mode. Cells with no `values` hold ones.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        starts: Array,
        indices: Sequence[Array],
        values: Array | None = None,
    ) -> None:
        self.shape, self.count = shape, int(starts[-1])
        self._starts, self._indices = starts.astype(np.int64), [*map(_as_uint32, indices)]
        self.values = np.ones(self.count, bool) if values is None else values
        self._arranged: dict[int, _Fibres] = {}

    @classmethod
    def at(
        cls, shape: tuple[int, ...], coords: Sequence[Array], values: Array | None = None
    ) -> "Cells":
        """From one array of indices a mode."""
        samples = np.arange(shape[0] + 1, dtype=coords[0].dtype)
        return cls(shape, np.searchsorted(coords[0], samples), coords[1:], values)

    @classmethod
    def of_nonzeros(cls, X: Array) -> "Cells":
        stored = np.flatnonzero(X != 0)
        return cls.at(X.shape, np.unravel_index(stored, X.shape), X.flat[stored])

    def holding(self, values: Array | None) -> "Cells":
        """The same cells with other values."""
        return Cells(self.shape, self._starts, self._indices, values)

    def counts(self, mode: int) -> Array:
        arranged = self._for(mode)
        return np.diff(arranged.fibres[arranged.rows])

    def mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        """Of the tensor that holds the values at the cells, and 0 elsewhere."""
        rank, dtype = others[0].shape[1], others[0].dtype
        out = np.empty((self.shape[mode], rank), dtype)
        if len(others) > 1:
            run = self._runner(kernels.mttkrp, others, mode)
            values = self._for(mode).values.astype(dtype, copy=False)
            split(lambda s: run(s, values, out[s]), len(out), 4 * self.count * rank)
        elif self._is_mostly_zeros(others[0], 1 - mode):
            _scatter_product(self._matrix(1 - mode, dtype), others[0], out)
        else:
            _gather_product(self._matrix(mode, dtype), others[0], out)
        return out

    def model_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """Of the tensor that holds the model at the cells, and 0 elsewhere."""
        run = self._runner(kernels.model_mttkrp, without(factors, mode), mode)
        own, out = factors[mode], np.empty_like(factors[mode])
        work = 8 * self.count * own.shape[1]
        split(lambda s: run(s, own[s], np.empty(kernels.BATCH, own.dtype), out[s]), len(own), work)
        return out

    def model(self, factors: Sequence[Array]) -> Array:
        """The model's value at each cell."""
        run = self._runner(kernels.model, factors[1:], 0)
        own, out = factors[0], np.empty(self.count, factors[0].dtype)
        split(lambda s: run(s, own[s], out), len(own), 4 * self.count * own.shape[1])
        return out

    def row_grams(self, others: Sequence[Array], mode: int, rows: slice) -> Array:
        """Each row's Gram matrix over its cells. `others` must be float64."""
        starts, *indices, _, stack, leaf = self.arranged(others, mode)
        rank, counts = others[0].shape[1], self.counts(mode)[rows]
        out = np.empty((len(counts), rank, rank))

        def of_rows(s: slice) -> None:
            cells = starts[rows.start + s.start :], *indices, np.empty(0), stack, leaf
            scratch = np.arange(rank, dtype=np.uint32), np.empty(rank)
            design.grams(cells, *design.memory(int(counts[s].max()), leaf), *scratch, out[s])

        split(of_rows, len(out), self.count * rank**2 * len(out) / self.shape[mode])
        return out

    def arranged(self, others: Sequence[Array], mode: int) -> tuple[Array, ...]:
        """The mode's fibres, with the other factors as a padded stack and leaf."""
        *indices, values = self._for(mode)
        stack, leaf = map(aligned_copy, _stack_and_leaf(others))
        return *indices, values, stack, leaf

    def coords(self) -> list[Array]:
        """One array of indices a mode."""
        return [np.arange(self.shape[0]).repeat(np.diff(self._starts)), *self._indices]

    def _runner(
        self, kernel: Callable[..., None], others: Sequence[Array], mode: int
    ) -> Callable[..., None]:
        """`run(rows, *rest)` calls the kernel on rows of the mode, from any thread."""
        arranged = self._for(mode)
        stack, leaf = _stack_and_leaf(others)
        reused = self.count > _REUSE * (len(leaf) + len(stack))
        if reused:
            leaf, stack = aligned_copy(leaf), aligned_copy(stack)

        def run(rows: slice, *rest: Any) -> None:
            scratch = np.zeros((3, leaf.shape[1]), leaf.dtype)
            scratch = aligned_copy(scratch) if reused else scratch
            kernel(arranged.rows[rows.start :], *arranged[1:4], stack, leaf, scratch, *rest)

        return run

    def _matrix(self, mode: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
        arranged = self._for(mode)
        return arranged.fibres, arranged.leaves, arranged.values.astype(dtype, copy=False)

    def _is_mostly_zeros(self, factor: Array, mode: int) -> bool:
        """By an estimate in which a row counts as often as the cells fetch it."""
        if self.count * factor.shape[1] < _LARGE or self.count < _REUSE * sum(self.shape):
            return False
        leaves = self._for(1 - mode).leaves
        return nonzeros.density(factor[leaves[:: len(leaves) // 256 + 1]], 256) < _SPARSE

    def _for(self, mode: int) -> _Fibres:
        if mode not in self._arranged:
            self._arranged[mode] = self._arrange(mode)
        return self._arranged[mode]

    def _arrange(self, mode: int) -> _Fibres:
        starts, indices, values = self._starts, self._indices, self.values
        if mode:
            by_mode = self._sorted(mode, values)
            starts, values = by_mode.indptr.astype(np.int64), by_mode.data
            rest = (self._sorted(mode, index).data for index in without(indices, mode - 1))
            indices = [_as_uint32(by_mode.indices), *rest]
        *middle, leaves = indices
        if not middle:
            return _Fibres(
                np.arange(len(starts)), starts, np.empty((0, 0), np.uint32), leaves, values
            )

        begins_fibre = np.zeros(self.count + 1, bool)
        begins_fibre[starts] = True
        for index in middle:
            begins_fibre[1:-1] |= index[1:] != index[:-1]
        fibres = np.flatnonzero(begins_fibre)

        branches = np.empty((len(fibres) - 1, len(middle)), np.uint32)
        offsets = np.cumsum([0, *without(self.shape, mode)])
        for m, index in enumerate(middle):
            branches[:, m] = index[fibres[:-1]] + offsets[m]
        return _Fibres(np.searchsorted(fibres, starts), fibres, branches, leaves, values)

    def _sorted(self, mode: int, payload: Array) -> sparse.csc_array:
        """By the index in `mode`: transposing is a stable counting sort."""
        shape, index = (self.shape[0], self.shape[mode]), self._indices[mode - 1]
        # SciPy keeps int32, but would copy uint32 to int64.
        kind = np.int32 if max(*shape, self.count) < 2**31 else np.int64
        index = index.view(np.int32) if kind is np.int32 else index
        return sparse.csr_array((payload, index, self._starts.astype(kind)), shape).tocsc()


def _stack_and_leaf(others: Sequence[Array]) -> tuple[Array, Array]:
    *middle, leaf = others
    return np.concatenate(middle or [leaf[:0]]), leaf


def _gather_product(matrix: tuple[Array, Array, Array], factor: Array, out: Array) -> None:
    """In strips of columns, narrow enough that the factor's stays in the cache."""
    starts, leaves, values = matrix
    (length, rank), strip = factor.shape, factor
    if packed := len(leaves) > _REUSE * length:
        strip = aligned_empty(length, min(rank, _STRIP * CACHE_LINE // factor.itemsize), out.dtype)

    def pack(first: int, s: slice) -> None:
        strip[s, : rank - first] = factor[s, first : first + strip.shape[1]]

    def multiply(first: int, s: slice) -> None:
        kernels.gather_product(starts[s.start :], leaves, values, strip, first, out[s])

    for first in range(0, rank, strip.shape[1]):
        if packed:
            split(functools.partial(pack, first), length, 4 * strip.size, even=True)
        split(functools.partial(multiply, first), len(out), 4 * len(leaves) * strip.shape[1])


def _scatter_product(matrix: tuple[Array, Array, Array], factor: Array, out: Array) -> None:
    entries, columns, rows = nonzeros.by_column(factor)
    rank, width = factor.shape[1], CACHE_LINE // factor.itemsize

    def of_columns(s: slice) -> None:
        sums = np.empty((width, len(out)), out.dtype)
        for first in range(s.start, s.stop, width):
            strip = sums[: s.stop - first]
            kernels.scatter_product(*matrix, columns, rows, entries, first, strip, out)

    split(of_columns, rank, len(matrix[1]) * rank, even=True)


def _as_uint32(index: Array) -> Array:
    """In the one layout for which the kernels are compiled."""
    return np.require(
        index.view(np.uint32) if index.dtype == np.int32 else index, np.uint32, ["C", "A", "W"]
    )
