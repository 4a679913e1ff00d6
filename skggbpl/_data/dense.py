"""A dense C-ordered tensor, which is never copied or unfolded."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from skggbpl._data.algebra import SCRATCH, as_matrix_factors, khatri_rao
from skggbpl._data.base import Excerpt, LocalData, in_float64, same
from skggbpl._data.cells import Cells
from skggbpl._data.totals import checked_totals
from skggbpl._parallel.threads import SMALL_WORK, in_slices, split, split_alike
from skggbpl._typing import Array

T = TypeVar("T")

# The residual is formed in tiles that stay in the cache.
_TILE = 256


class DenseData(LocalData):
    """MTTKRP through a dimension tree.

    One pass over X contracts a run of neighbouring modes. The result serves every
    other mode until a contracted factor changes, so that three modes take one and a
    half passes an iteration.
    """

    def __init__(self, array: Array, squared_norm: float = math.nan, n_nonzero: int = 0) -> None:
        super().__init__(array.shape, array.dtype, squared_norm, n_nonzero)
        self._array, self.n_stored = array, array.size
        self._run = range(0)
        self._contracted: Sequence[Array] = []
        self._buffer = np.empty(0, array.dtype)

    def _mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        rank = others[0].shape[1]
        if len(others) == 1 and others[0].dtype != self.dtype:
            return _converted_product(self._array.T if mode else self._array, others[0])
        if len(others) == 1 and self._array.size * rank < SMALL_WORK:
            return (self._array.T if mode else self._array) @ others[0]
        factors = {m + (m >= mode): factor for m, factor in enumerate(others)}
        held = [] if mode in self._run else [factors[m] for m in self._run]
        if not held or not same(held, self._contracted):
            self._run = _best_run(self.shape, mode, rank)
            self._contracted = [factors[m] for m in self._run]
            self._partial = self._contract(khatri_rao(self._contracted))
        remaining = [m for m in factors if m not in self._run]
        before = [factors[m] for m in remaining if m < mode]
        after = [factors[m] for m in remaining if m > mode]
        return _finish(self._partial, before, self.shape[mode], after)

    def _contract(self, weights: Array) -> Array:
        """One pass over X. The result's first axis is the component."""
        middle, rank = weights.shape
        left = math.prod(self.shape[: self._run.start])
        right = math.prod(self.shape[self._run.stop :])
        if self._buffer.size < rank * left * right:
            self._buffer = np.empty(rank * left * right, self.dtype)
        partial = self._buffer[: rank * left * right].reshape(rank, left, right)
        X = self._array.reshape(left, middle, right)

        def of_slice(s: slice) -> None:
            if right == 1 and self.dtype == np.float32:
                # OpenBLAS is much quicker this way round, but only in float32.
                for i in range(s.start, s.stop, 4 * _TILE):
                    rows = slice(i, min(i + 4 * _TILE, s.stop))
                    partial[:, rows, 0] = (X[rows, :, 0] @ weights).T
            elif right == 1:
                np.matmul(weights.T, X[s, :, 0].T, out=partial[:, s, 0])
            elif left < 8:
                np.matmul(weights.T, X[..., s], out=partial[..., s].swapaxes(0, 1))
            else:
                np.matmul(weights.T, X[s], out=partial[:, s].swapaxes(0, 1))

        length = right if right > 1 and left < 8 else left
        split(of_slice, length, X.size * rank, even=True)
        return partial

    def exact_squared_error(self, factors: Sequence[Array]) -> float:
        return sum(self._each_tile(factors, lambda excess, *_: float(np.vdot(excess, excess))))

    def cells_above(self, factors: Sequence[Array], gap: float) -> Cells:
        def of_tile(excess: Array, origin: int, stride: int) -> Array:
            rows, columns = np.divmod(np.flatnonzero(excess < -gap), excess.shape[1])
            return origin + rows * stride + columns

        stored = np.sort(np.concatenate(self._each_tile(factors, of_tile)))
        return Cells.at(self.shape, np.unravel_index(stored, self.shape), self._array.flat[stored])

    def _each_tile(
        self, factors: Sequence[Array], function: Callable[[Array, int, int], T]
    ) -> list[T]:
        """It gets the model less X; the flat index of the first cell; and that between two rows."""
        left, right = as_matrix_factors(in_float64(factors))
        X = self._array.reshape(len(left), len(right))

        def of_rows(rows: slice) -> list[T]:
            results = []
            for i in range(rows.start, rows.stop, _TILE):
                down = slice(i, min(i + _TILE, rows.stop))
                for j in range(0, len(right), _TILE):
                    excess = left[down] @ right[j : j + _TILE].T
                    excess -= X[down, j : j + _TILE]
                    results.append(function(excess, i * len(right) + j, len(right)))
            return results

        return [*itertools.chain(*split(of_rows, len(left), X.size * left.shape[1], even=True))]

    def squared_norm_under(self, columns: Mapping[int, Array]) -> float:
        rows, *rest = (columns.get(m, np.ones((n, 1))) for m, n in enumerate(self.shape))
        X, weights = self._array.reshape(len(rows), -1), khatri_rao(rest)
        size = max(_TILE**2 // X.shape[1], 1)
        batches = (slice(i, i + size) for i in range(0, len(X), size))
        return sum(float(np.vdot(rows[s], np.square(X[s], dtype=float) @ weights)) for s in batches)

    @property
    def listed_cells(self) -> Cells:
        return Cells.where(self._array, self._array != 0)

    def excerpt(self, is_kept: Array) -> Excerpt:
        rows, kept = np.flatnonzero(is_kept), self._array[is_kept]
        first, *rest = coords = np.nonzero(kept)
        return Excerpt(Cells.at(self.shape, [rows[first], *rest], kept[coords]))

    def subsample(self, rows: Array) -> "DenseData":
        array = np.empty((len(rows), *self.shape[1:]), self.dtype)
        in_slices(lambda s: self._array.take(rows[s], 0, array[s], mode="clip"), array)
        return DenseData(array, *checked_totals(array, None))

    @classmethod
    def stacked(cls, parts: Sequence["DenseData"]) -> "DenseData":
        array = np.concatenate([part._array for part in parts])
        return cls(array, *checked_totals(array, None))

    def largest(self) -> float:
        return float(self._array.max())

    def sample_targets(self, features: Sequence[Array]) -> Array:
        if self.dtype == np.float64 or len(features) == 1:
            return self.mttkrp(features, 0)
        size = max(SCRATCH // math.prod(self.shape[1:]), 1)
        batches = (self._array[i : i + size] for i in range(0, self.shape[0], size))
        return np.concatenate([DenseData(b.astype(float)).mttkrp(features, 0) for b in batches])


def _converted_product(X: Array, factor: Array) -> Array:
    """X @ factor in the factor's type. X is converted a tile at a time, and is never copied."""
    out, side = np.zeros((len(X), factor.shape[1]), factor.dtype), 2 * _TILE

    def of_rows(s: slice) -> None:
        for i, j in itertools.product(range(s.start, s.stop, side), range(0, len(factor), side)):
            down, across = slice(i, min(i + side, s.stop)), slice(j, j + side)
            out[down] += X[down, across].astype(out.dtype) @ factor[across]

    split_alike(of_rows, len(X), X.size * out.shape[1])
    return out


@functools.lru_cache(maxsize=64)
def _best_run(shape: tuple[int, ...], mode: int, rank: int) -> range:
    """The modes to contract: small in memory first, then of use for longest."""
    order, size = len(shape), math.prod(shape)

    def cost(run: range) -> tuple[float, bool, int, int]:
        middle = math.prod(shape[run.start : run.stop])
        memory = rank * (middle + size // middle)
        thin = run.start > 0 and 1 < math.prod(shape[run.stop :]) < 16
        lifetime = min((m - mode) % order for m in run)
        return max(memory, 0.4 * size), thin, -lifetime, memory

    runs = itertools.starmap(range, itertools.combinations(range(order + 1), 2))
    return min((run for run in runs if mode not in run), key=cost)


def _finish(partial: Array, before: Sequence[Array], size: int, after: Sequence[Array]) -> Array:
    """Contract the modes on both sides of the one that is wanted."""
    rank = len(partial)
    left = np.ascontiguousarray(khatri_rao(before).T) if before else None
    right = np.ascontiguousarray(khatri_rao(after).T) if after else None
    out = np.empty((size, rank), partial.dtype)

    def of_components(s: slice) -> None:
        block = partial[s]
        if left is not None:
            block = left[s, None] @ block.reshape(len(block), left.shape[1], -1)
        if right is not None:
            block = block.reshape(len(block), size, -1) @ right[s, :, None]
        out[:, s] = block.reshape(-1, size).T

    split(of_components, rank, 8 * partial.size, even=True)
    return out
