"""A list of cells of a tensor, and products whose cost follows its length."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skggbpl._data.base import without
from skggbpl._kernels import aligned_copy
from skggbpl._kernels import cells as kernels
from skggbpl._parallel.threads import split
from skggbpl._typing import Array

# Aligning a factor pays when each of its rows is fetched about this often.
_REUSE = 50


class _Fibres(NamedTuple):
    """The cells arranged for one mode; `skggbpl._kernels.cells` has the format."""

    rows: Array
    fibres: Array
    branches: Array
    leaves: Array
    values: Array


class Cells:
    """`coords`, one array a mode, must be in C order with no cell twice.

    Cells with no `values` are only a pattern.
    """

    def __init__(
        self, shape: tuple[int, ...], coords: Sequence[Array], values: Array | None = None
    ) -> None:
        self.shape, self.count = shape, len(coords[0])
        self._coords = [index.astype(np.uint32) for index in coords]
        self._values = values
        self._arranged: dict[int, _Fibres] = {}

    def counts(self, mode: int) -> Array:
        return np.bincount(self._coords[mode], minlength=self.shape[mode])

    def mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        """Of the tensor that holds the values at the cells, and 0 elsewhere."""
        run = self._runner(kernels.mttkrp, others, mode)
        rank, dtype = others[0].shape[1], others[0].dtype
        values = self._for(mode).values.astype(dtype, copy=False)
        out = np.empty((self.shape[mode], rank), dtype)
        split(lambda s: run(s, values, out[s]), len(out), 4 * self.count * rank)
        return out

    def model_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """Of the tensor that holds the model at the cells, and 0 elsewhere."""
        run = self._runner(kernels.model_mttkrp, without(factors, mode), mode)
        own, out = factors[mode], np.empty_like(factors[mode])
        split(lambda s: run(s, own[s], out[s]), len(own), 8 * self.count * own.shape[1])
        return out

    def model(self, factors: Sequence[Array]) -> Array:
        """The model's value at each cell."""
        run = self._runner(kernels.model, factors[1:], 0)
        own, out = factors[0], np.empty(self.count, factors[0].dtype)
        split(lambda s: run(s, own[s], out), len(own), 4 * self.count * own.shape[1])
        return out

    def sample_grams(self, features: Sequence[Array], rows: slice) -> Array:
        """Each sample's Gram matrix over its cells. `features` must be float64."""
        run = self._runner(kernels.grams, features, 0)
        rank = features[0].shape[1]
        out = np.zeros((rows.stop - rows.start, rank, rank))
        work = self.count * rank**2 * len(out) / self.shape[0]
        split(lambda s: run(slice(rows.start + s.start, None), out[s]), len(out), work)
        return out

    def _runner(
        self, kernel: Callable[..., None], others: Sequence[Array], mode: int
    ) -> Callable[..., None]:
        """`run(rows, *rest)` calls the kernel on rows of the mode, from any thread."""
        arranged = self._for(mode)
        *middle, leaf = others
        stack = np.concatenate(middle) if len(middle) > 1 else (middle or [leaf])[0]
        reused = self.count > _REUSE * (len(leaf) + len(stack))
        if reused:
            leaf, stack = aligned_copy(leaf), aligned_copy(stack)

        def run(rows: slice, *rest: Any) -> None:
            scratch = np.zeros((3, leaf.shape[1]), leaf.dtype)
            scratch = aligned_copy(scratch) if reused else scratch
            kernel(arranged.rows[rows.start :], *arranged[1:4], stack, leaf, scratch, *rest)

        return run

    def _for(self, mode: int) -> _Fibres:
        if mode not in self._arranged:
            self._arranged[mode] = self._arrange(mode)
        return self._arranged[mode]

    def _arrange(self, mode: int) -> _Fibres:
        row_starts = np.concatenate([[0], np.cumsum(self.counts(mode))])
        order: Array | slice = slice(None)
        if mode:
            order = np.empty(self.count, np.int64)
            kernels.group(self._coords[mode], row_starts.copy(), order)
        *middle, leaves = (index[order] for index in without(self._coords, mode))

        begins_fibre = np.zeros(self.count + 1, bool)
        begins_fibre[row_starts] = True
        for index in middle:
            begins_fibre[1:-1] |= index[1:] != index[:-1]
        fibres = np.flatnonzero(begins_fibre)

        branches = np.empty((len(fibres) - 1, len(middle)), np.uint32)
        offsets = np.cumsum([0, *without(self.shape, mode)])
        for m, index in enumerate(middle):
            branches[:, m] = index[fibres[:-1]] + offsets[m]
        values = np.empty(0) if self._values is None else self._values[order]
        rows = np.searchsorted(fibres, row_starts)
        return _Fibres(rows, fibres, branches, leaves, values)
