"""A list of cells of a tensor, and products whose cost follows its length."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.arranging import arrange
from skggbpl._data.strips import gather_product
from skggbpl._kernels import cells as kernels
from skggbpl._kernels import design
from skggbpl._kernels.cells import Arranged
from skggbpl._kernels.memory import aligned_empty
from skggbpl._parallel.threads import in_batches, split
from skggbpl._typing import Array

T = TypeVar("T")


class Cells:
    """Sample i has the cells `starts[i]:starts[i + 1]`, in C order and none twice.

    `indices` holds their index in each further mode. Cells with no `values` hold ones. All
    sums over the cells count each by its weight, if there are `weights`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        starts: Array,
        indices: Sequence[Array],
        values: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.shape, self.count = shape, int(starts[-1])
        self._starts, self._indices = starts.astype(np.int64), [*map(_as_uint32, indices)]
        self.values = np.ones(self.count, bool) if values is None else values
        self.weights = weights
        self._arranged: dict[int, Arranged] = {}

    @classmethod
    def at(
        cls,
        shape: tuple[int, ...],
        coords: Sequence[Array],
        values: Array | None = None,
        weights: Array | None = None,
    ) -> "Cells":
        """The cells at these coordinates, which are one array of indices a mode."""
        samples = np.arange(shape[0] + 1, dtype=coords[0].dtype)
        return cls(shape, np.searchsorted(coords[0], samples), coords[1:], values, weights)

    @classmethod
    def where(cls, X: Array, is_listed: Array) -> "Cells":
        stored = np.flatnonzero(is_listed)
        return cls.at(X.shape, np.unravel_index(stored, X.shape), X.flat[stored])

    @classmethod
    def stacked(cls, parts: Sequence["Cells"]) -> "Cells":
        """The cells of parts that have no weights, one part after another."""
        counts = np.concatenate([[0], *(np.diff(part._starts) for part in parts)])
        arrays = zip(*([part.values, *part._indices] for part in parts), strict=True)
        values, *indices = map(np.concatenate, arrays)
        return cls((len(counts) - 1, *parts[0].shape[1:]), np.cumsum(counts), indices, values)

    def beside(self, matrix: "Cells") -> "Cells":
        """These cells and a matrix's, as two blocks on the diagonal of each sample.

        So the shapes (n, a, b) and (n, k) give (n, a + 1, b + k).
        """
        ends, sizes = self._starts[1:].repeat(np.diff(matrix._starts)), self.shape[1:]
        added: list[Any] = [*sizes[:-1], sizes[-1] + matrix._indices[0]]
        indices = [np.insert(own, ends, new) for own, new in zip(self._indices, added, strict=True)]
        values, weights = np.insert(self.values, ends, matrix.values), None
        if self.weights is not None or matrix.weights is not None:
            own, new = (cells.weighed(np.ones(cells.count)) for cells in (self, matrix))
            weights = np.insert(own, ends, new)
        shape = self.shape[0], *(size + 1 for size in sizes[:-1]), sizes[-1] + matrix.shape[1]
        return Cells(shape, self._starts + matrix._starts, indices, values, weights)

    def holding(self, values: Array | None) -> "Cells":
        """The same cells with other values."""
        return Cells(self.shape, self._starts, self._indices, values, self.weights)

    def unweighted(self) -> "Cells":
        return Cells(self.shape, self._starts, self._indices, self.values)

    def times(self, columns: Mapping[int, Array]) -> "Cells":
        """The cells, weighted by the product of these columns; but for those of weight 0."""
        weights = np.ravel(columns.get(0, np.ones(self.shape[0]))).repeat(np.diff(self._starts))
        for mode in columns.keys() - {0}:
            weights *= columns[mode].take(self._indices[mode - 1])
        cells = Cells(self.shape, self._starts, self._indices, self.values, weights)
        return cells if all(map(np.all, columns.values())) else cells.only(weights > 0)

    def only(self, is_kept: Array) -> "Cells":
        starts = np.concatenate([[0], np.cumsum(is_kept)])[self._starts]
        weights = None if self.weights is None else self.weights[is_kept]
        indices = [index[is_kept] for index in self._indices]
        return Cells(self.shape, starts, indices, self.values[is_kept], weights)

    def subsample(self, rows: Array) -> "Cells":
        """The cells of these samples, which are numbered anew."""
        counts = np.diff(self._starts)[rows]
        starts = np.concatenate([[0], np.cumsum(counts)])
        arrays = [self.values, *self._indices, *([] if self.weights is None else [self.weights])]
        values, *rest = copies = [np.empty(starts[-1], array.dtype) for array in arrays]

        def of_rows(s: slice) -> None:
            cells = slice(starts[s.start], starts[s.stop])
            places = (self._starts[rows[s]] - starts[s]).repeat(counts[s])
            places += np.arange(cells.start, cells.stop)
            for array, out in zip(arrays, copies, strict=True):
                array.take(places, out=out[cells], mode="clip")

        in_batches(of_rows, len(rows), len(values))
        weights = None if self.weights is None else rest.pop()
        return Cells((len(rows), *self.shape[1:]), starts, rest, values, weights)

    def of_samples(self, is_kept: Array) -> "Cells":
        return self if is_kept.all() else self.only(is_kept.repeat(np.diff(self._starts)))

    def weighed(self, values: Array, part: Any = slice(None)) -> Array:
        """`values`, one for each of this `part` of the cells, times their weights."""
        return values if self.weights is None else values * self.weights[part]

    def counts(self, mode: int) -> Array:
        starts = self._for(mode).fibres[self._for(mode).rows]
        return starts[1:] - starts[:-1]

    def mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        """The MTTKRP of the tensor that holds the values at the cells, and 0 elsewhere."""
        out = np.empty((self.shape[mode], others[0].shape[1]), others[0].dtype)
        cells = self.arranged(others, mode)
        values = cells.values * cells.weights if len(cells.weights) else cells.values
        if len(others) == 1:
            gather_product((cells.fibres, cells.leaves, values), others[0], out)
        else:
            cells = cells._replace(values=values.astype(out.dtype, copy=False))
            self._each_row(kernels.mttkrp, cells, lambda s: [out[s]])
        return out

    def model_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The MTTKRP of the tensor that holds the model at the cells, and 0 elsewhere."""
        model = self.mapped(lambda _, model: model, factors, mode)
        return model.mttkrp(without(factors, mode), mode)

    def model(self, factors: Sequence[Array], mode: int = 0) -> Array:
        """The model's value at each cell, in the order in which they are arranged for the mode."""
        own, out = factors[mode], np.empty(self.count, factors[0].dtype)
        cells = self.arranged(without(factors, mode), mode)._replace(values=np.empty(0))
        starts = cells.fibres[cells.rows]
        self._each_row(kernels.model, cells, lambda s: [own[s], out[starts[s.start] :]])
        return out

    def visit(self, function: Callable[[slice, Array], T], factors: Sequence[Array]) -> list[T]:
        """Call it with each batch of the cells, and the model there, which is never held whole."""
        own, cells = factors[0], self.arranged(factors[1:], 0)._replace(values=np.empty(0))

        def of_rows(s: slice) -> T:
            batch = slice(self._starts[s.start], self._starts[s.stop])
            model = np.empty(batch.stop - batch.start, own.dtype)
            kernels.model(
                cells._replace(rows=cells.rows[s.start :]), _scratch(cells), own[s], model
            )
            return function(batch, model)

        return in_batches(of_rows, len(own), self.count)

    def mapped(
        self, function: Callable[[Array, Array], Array], factors: Sequence[Array], mode: int
    ) -> "Cells":
        """Cells that hold a weighted function of the value and the model, for this mode alone."""
        cells, arranged = copy.copy(self), self._for(mode)
        cells.values = values = self.model(factors, mode)

        def of_cells(s: slice) -> None:
            values[s] = function(arranged.values[s], values[s])
            if len(arranged.weights):
                values[s] *= arranged.weights[s]

        in_batches(of_cells, self.count, self.count)
        cells.weights = None
        cells._arranged = {mode: arranged._replace(values=values, weights=np.empty(0))}
        return cells

    def row_grams(self, others: Sequence[Array], mode: int, rows: slice) -> Array:
        """Each row's Gram matrix over its cells. `others` must be float64."""
        cells, counts = self.arranged(others, mode, padded=True), self.counts(mode)[rows]
        cells = cells._replace(weights=np.sqrt(cells.weights))
        out = np.empty((len(counts), rank := others[0].shape[1], rank))

        def of_rows(s: slice) -> None:
            part = cells._replace(rows=cells.rows[rows.start + s.start :])
            memory = design.memory(int(counts[s].max()), rank, cells.leaf)
            design.grams(part, *memory, np.arange(rank, dtype=np.uint32), np.empty(rank), out[s])

        split(of_rows, len(out), self.count * rank**2 * len(out) / self.shape[mode])
        return out

    def arranged(self, others: Sequence[Array], mode: int, padded: bool = False) -> Arranged:
        """The cells and the other factors as kernels read them, perhaps padded to cache lines."""
        *middle, leaf = others
        stack = np.concatenate(middle or [leaf[:0]])
        if padded:
            stack, leaf = _padded(stack), _padded(leaf)
        return self._for(mode)._replace(stack=stack, leaf=leaf)

    def coords(self, which: Array | None = None) -> list[Array]:
        """One array of indices a mode; of all the cells, or of those at these places."""
        if which is not None:
            samples = np.searchsorted(self._starts, which, side="right") - 1
            return [samples, *(index[which] for index in self._indices)]
        return [np.arange(self.shape[0]).repeat(np.diff(self._starts)), *self._indices]

    def _each_row(
        self, kernel: Callable[..., None], cells: Arranged, rest: Callable[[slice], Any]
    ) -> None:
        """Call the kernel on slices of the rows, with scratch and the `rest` of its arguments."""

        def of_rows(s: slice) -> None:
            kernel(cells._replace(rows=cells.rows[s.start :]), _scratch(cells), *rest(s))

        split(of_rows, len(cells.rows) - 1, 6 * self.count * cells.leaf.shape[1])

    def _for(self, mode: int) -> Arranged:
        if mode not in self._arranged:
            weights = np.empty(0) if self.weights is None else self.weights
            arrays = self._starts, self._indices, self.values, weights
            self._arranged[mode] = arrange(self.shape, *arrays, mode)
        return self._arranged[mode]


def _padded(factor: Array) -> Array:
    out = aligned_empty(len(factor), rank := factor.shape[1], factor.dtype)
    out[:, :rank], out[:, rank:] = factor, 0
    return out


def _scratch(cells: Arranged) -> Array:
    size = 2 * cells.leaf.shape[1]
    return _padded(np.zeros((1, size), cells.leaf.dtype))[0, :size].reshape(2, -1)


def _as_uint32(index: Array) -> Array:
    """The index in the one layout for which the kernels are compiled."""
    return np.require(
        index.view(np.uint32) if index.dtype == np.int32 else index, np.uint32, ["C", "A", "W"]
    )
