"""What the factorisation asks of X.

`factors` holds a factor for every mode, `others` for all but the mode in question, and
`features` for all but the samples'.

Sums over cells count each by its weight. That is the cell's own, or else the product of the
`mode_weights` at its indices. Those leave a mode's rows one Hessian, up to a multiple: the row's
own weight. So the MTTKRPs and Gram matrices for a mode leave that one out.
"""

import functools
import math
import operator
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from skggbpl._data import algebra
from skggbpl._data.algebra import without
from skggbpl._data.cells import Cells
from skggbpl._parallel.shards import Sharded, apply, local, total
from skggbpl._typing import Array, Factor, Factors

R = TypeVar("R", bound=Factor)


def same(these: Factors, those: Factors) -> bool:
    """Factors are never changed once they are made, so identity means equality."""
    return len(these) == len(those) and all(map(operator.is_, these, those))


class CellWeights(NamedTuple):
    """A summary of the weights of the observed cells."""

    total: float
    least: float
    largest: float


class Tally(NamedTuple):
    """The samples that have a nonzero, their observed cells, and the sum of the cells' weights."""

    n_samples: float
    n_cells: float
    weight: float


class Excerpt(NamedTuple):
    """Cells of some samples. Unless all are observed alike, `marked` says which are, or are not."""

    listed: Cells
    marked: Cells | None = None
    marks_missing: bool = True


class _Memory(dict[Hashable, tuple[Any, object]]):
    """Results by the identity of their factors, each kept until one of those is freed."""

    def keep(self, key: Hashable, result: Any, sources: Factors) -> None:
        forget = functools.partial(_forget, weakref.ref(self), key)
        self[key] = result, [weakref.ref(source, forget) for source in sources]


def _forget(memory: weakref.ref[_Memory], key: Hashable, _: object) -> None:
    if (results := memory()) is not None:
        results.pop(key, None)


class Data(ABC, Generic[R]):
    """A tensor X, whose factors are of the type R.

    It remembers its latest products, so it serves one call only.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, squared_norm: float, n_nonzero: int
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self.squared_norm = squared_norm
        self.n_nonzero, self.n_observed = n_nonzero, math.prod(shape)
        self.n_stored = n_nonzero  # the values that it holds
        self.mode_weights: dict[int, R] = {}  # each a column in float64
        self.cell_weights: CellWeights | None = None
        self._memory = _Memory()
        self._latest: Hashable = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memory": _Memory(), "_latest": None}

    @abstractmethod
    def _mttkrp(self, others: Sequence[R], mode: int) -> R: ...

    @abstractmethod
    def residual_mttkrp(self, factors: Sequence[R], mode: int) -> R:
        """The MTTKRP of X less the model, over the observed cells."""

    @abstractmethod
    def exact_squared_error(self, factors: Sequence[R]) -> float:
        """|X - model|^2 over the observed cells, in float64 throughout."""

    @abstractmethod
    def sample_targets(self, features: Sequence[Array]) -> R:
        """The sample mode's MTTKRP in float64, which `features` must be too."""

    @property
    @abstractmethod
    def shards(self) -> "LocalData | Sharded[LocalData]":
        """The part of X that each shard holds."""

    @abstractmethod
    def map_rows(
        self, function: Callable[..., Array], others: Sequence[R], mode: int, *rows: R
    ) -> R:
        """Join `function(cells, others, mode, *rows)` over ranges of the mode's indices.

        It gets all the listed cells of its range, and that range of each array in `rows`.
        An array with one row or none is passed whole.
        """

    @abstractmethod
    def row_grams(self, others: Sequence[R], mode: int, rows: slice) -> Array:
        """New float64 Gram matrices over these rows' observed cells. If all are equal, just one."""

    @abstractmethod
    def subsample(self, rows: Array) -> "LocalData":
        """A copy of these samples, which are in order."""

    @property
    def can_subsample(self) -> bool:
        return True

    @property
    def complete(self) -> bool:
        return self.n_observed == math.prod(self.shape)

    @property
    def is_mostly_missing(self) -> bool:
        return 2 * self.n_observed < math.prod(self.shape)

    @property
    def is_weighted(self) -> bool:
        return bool(self.mode_weights or self.cell_weights)

    @property
    def is_even(self) -> bool:
        """Whether all cells count alike, but for the weights of the modes."""
        return self.complete and not self.cell_weights

    @property
    def is_uneven(self) -> bool:
        """Whether one Gram matrix would be a poor bound on those of a mode's rows."""
        return bool(self.cell_weights) or self.is_mostly_missing

    @property
    def weights(self) -> CellWeights:
        """The cells' own weights, leaving those of the modes aside."""
        return self.cell_weights or CellWeights(self.n_observed, 1.0, 1.0)

    @property
    def mean_weight(self) -> float:
        """The mean of the cells' own weights, in which a missing cell counts as 0."""
        return self.weights.total / math.prod(self.shape)

    @property
    def mean_mode_weight(self) -> float:
        """The mean over the cells of the product of the modes' weights."""
        ones: list[Any] = self.all_ones()
        return self.weighted_gram(ones).item() / math.prod(self.shape)

    @property
    def plain_norm(self) -> float:
        """About the norm that X would have with no weights, and with no cell missing."""
        return math.sqrt(self.squared_norm / (self.mean_mode_weight * self.mean_weight or 1))

    @functools.cached_property
    def tally(self) -> Tally:
        """What statistics count, so that an empty sample changes none of them."""
        return Tally(*(each or 1 for each in total(_tally, self.shards)))

    @property
    def sample_ranges(self) -> range | Sharded[range]:
        """The samples that each shard holds."""
        return range(self.shape[0])

    def scatter(self, sample_factor: Array) -> Factor:
        """Put a factor's rows where their samples are."""
        return sample_factor

    def ones(self, mode: int) -> Factor:
        """A factor of rank 1."""
        indices = range(self.shape[mode]) if mode else self.sample_ranges
        return apply(lambda rows, dtype: np.ones((len(rows), 1), dtype), indices, self.dtype)

    def nonempty(self, mode: int = 0) -> Factor:
        """A factor that is 1 for the indices with a nonzero, and 0 for those that hold nothing."""
        ones: list[Any] = self.all_ones()
        sums = self.weighed(self.mttkrp(without(ones, mode), mode), mode)
        return apply(lambda sums: (sums != 0).astype(sums.dtype), sums)

    def all_ones(self) -> list[Factor]:
        """The model that is 1 in every cell."""
        return [self.ones(mode) for mode in range(len(self.shape))]

    def observed(self, mode: int) -> Array:
        """Which indices of a mode other than the first have any observed cell."""
        return np.ones(self.shape[mode], bool)

    def mttkrp(self, others: Sequence[R], mode: int) -> R:
        """X, unfolded along `mode`, times the other factors' Khatri-Rao product.

        Missing cells count as 0.
        """
        key = mode, *map(id, others)
        if key not in self._memory:
            self._memory.pop(self._latest, None)  # products can be large, so only one is kept
            self._memory.keep(key, self._mttkrp(others, mode), others)
            self._latest = key
        return self._memory[key][0]

    def read_ahead(self, codes: R) -> None:
        """A hint that the next mode's MTTKRP will be wanted, for these codes."""

    def unweighted_mttkrp(self, others: Sequence[R], mode: int) -> R:
        return self.mttkrp(others, mode)

    def log_weights(self, mode: int) -> Factor:
        """Each index's sum of the logarithms of its cells' own weights, and their count."""
        return apply(lambda ones: ones * [0.0, 1.0], self.ones(mode))

    def observed_sums(self, others: Sequence[R], mode: int) -> Factor:
        """The MTTKRP of the whole weights, in float64. If all rows are equal, just one."""
        return np.prod([total(algebra.column_sums, factor) for factor in others], axis=0)[None]

    def filled_mttkrp(self, factors: Sequence[R], mode: int) -> R:
        """The MTTKRP, with missing cells taking the model's values."""
        return self.mttkrp(without(factors, mode), mode)

    def factor_gram(self, factor: R) -> Array:
        if (key := id(factor)) not in self._memory:
            self._memory.keep(key, total(_gram, factor, self.dtype), [factor])
        return self._memory[key][0]

    def gram(self, factors: Sequence[R]) -> Array:
        """The elementwise product of these factors' Gram matrices, in float64."""
        return functools.reduce(np.multiply, map(self.factor_gram, factors))

    def weighed(self, factor: R, mode: int, power: float = 1.0) -> R:
        """The factor, with each row times a power of its weight."""
        if mode not in self.mode_weights:
            return factor
        if (key := ("weighed", id(factor), mode, power)) not in self._memory:
            weights = apply(np.power, self.mode_weights[mode], power)
            self._memory.keep(key, apply(algebra.scale_rows, factor, weights), [factor])
        return self._memory[key][0]

    def all_weighed(self, factors: Sequence[R], mode: int | None, power: float) -> list[R]:
        """The `weighed` factors of all modes but this one, if there is one."""
        modes = [m for m in range(len(self.shape)) if m != mode]
        return [self.weighed(f, m, power) for f, m in zip(factors, modes, strict=True)]

    def weighted_gram(self, factors: Sequence[R], mode: int | None = None) -> Array:
        """Their `gram`, under the weights of all modes but this one."""
        return self.gram(self.all_weighed(factors, mode, 0.5) if self.mode_weights else factors)

    def overlap(self, factors: Sequence[R]) -> float:
        """<X, model>, by the product that a step on the last mode left, or the first will need."""
        last = len(factors) - 1
        mode = last if (last, *map(id, factors[:-1])) in self._memory else 0
        product = self.mttkrp(without(factors, mode), mode)
        return total(algebra.inner, self.weighed(factors[mode], mode), product)

    def model_squared_norm(self, factors: Sequence[R]) -> float:
        """|model|^2 over the observed cells."""
        return float(self.weighted_gram(factors).sum())

    def squared_error(self, factors: Sequence[R], digits: int) -> float:
        """|X - model|^2, from products at hand unless they cancel to fewer `digits`."""
        if (least := 10**digits * float(np.finfo(self.dtype).eps)) >= 1:
            return self.exact_squared_error(factors)
        error = self.squared_norm - 2 * self.overlap(factors)
        error += self.model_squared_norm(factors)
        if error > least * self.squared_norm:
            return error
        return self.exact_squared_error(factors)


class LocalData(Data[Array]):
    """Data in this process's memory."""

    @property
    def shards(self) -> "LocalData":
        return self

    @property
    @abstractmethod
    def listed_cells(self) -> Cells:
        """The nonzeros; and the observed zeros, if the loss needs them."""

    @abstractmethod
    def largest(self) -> float:
        """The largest observed value."""

    def cells_above(self, factors: Sequence[Array], gap: float) -> Cells:
        """Cells that include all that top the model by `gap` over the root of their weight."""
        return self.listed_cells

    def excerpt(self, is_kept: Array) -> Excerpt:
        """The cells of these samples."""
        return Excerpt(self.listed_cells.of_samples(is_kept))

    def largest_fill(self, factors: Sequence[Array]) -> float:
        """The model's largest value at a missing cell."""
        return 0.0

    def squared_norm_under(self, columns: Mapping[int, Array]) -> float:
        """The squared norm of X, under these weights for the modes."""
        cells = self.listed_cells
        rows, *rest = (columns.get(m, np.ones((n, 1))) for m, n in enumerate(self.shape))
        squares = cells.holding(np.square(cells.values, dtype=float))
        return algebra.inner(rows, squares.mttkrp(rest, 0))

    def model_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The MTTKRP of the model at the observed cells."""
        return factors[mode] @ self.gram(without(factors, mode)).astype(self.dtype)

    def residual_mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self.mttkrp(without(factors, mode), mode) - self.model_mttkrp(factors, mode)

    def exact_squared_error(self, factors: Sequence[Array]) -> float:
        codes, *features = factors = in_float64(factors)
        overlap = algebra.inner(self.weighed(codes, 0), self.sample_targets(features))
        return max(self.squared_norm - 2 * overlap + self.model_squared_norm(factors), 0.0)

    def map_rows(
        self, function: Callable[..., Array], others: Sequence[Array], mode: int, *rows: Array
    ) -> Array:
        return function(self.listed_cells, others, mode, *rows)

    def row_grams(self, others: Sequence[Array], mode: int, rows: slice) -> Array:
        return self.gram(others)[None].copy()


def _tally(data: LocalData) -> Array:
    ones, is_nonempty = [*map(local, data.all_ones()[1:])], local(data.nonempty())[:, 0] > 0
    n_cells = is_nonempty.sum() * math.prod(data.shape[1:])
    if not data.is_even and (marked := (excerpt := data.excerpt(is_nonempty)).marked):
        n_cells = n_cells - marked.count if excerpt.marks_missing else marked.count
    n_cells *= math.prod(np.mean(each > 0) for m, each in data.mode_weights.items() if m)
    weights = np.ravel(local(data.observed_sums(ones, 0))) * is_nonempty
    return np.array([is_nonempty.sum(), n_cells, weights.sum()], float)


def _gram(factor: Array, dtype: np.dtype) -> Array:
    """A factor with fewer digits than X wants speed, and needs no more in its Gram matrix."""
    is_rough = factor.itemsize < dtype.itemsize
    return (factor.T @ factor).astype(float) if is_rough else algebra.gram(factor)


def in_float64(factors: Sequence[Array]) -> list[Array]:
    return [factor.astype(float, copy=False) for factor in factors]
