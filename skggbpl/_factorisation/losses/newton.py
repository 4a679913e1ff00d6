"""Rows that are each a regression under any family. `_kernels.rows` has the formulas."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import LocalData, in_float64
from skggbpl._data.cells import Cells
from skggbpl._factorisation.constraints.domain import Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.losses.base import Loss
from skggbpl._kernels import newton, rows
from skggbpl._kernels.families import Family
from skggbpl._kernels.supports import Appraisal
from skggbpl._parallel.shards import Sharded, apply, local, total
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Factor, Factors

# Gathering a row's cells costs about as much as a sweep, so a step makes this many.
_SWEEPS = 2


class Appended(NamedTuple):
    """A matrix that shares the samples' factor with X."""

    cells: Cells  # those of X, `beside` its own
    factor: Array  # for its columns
    sums: Factor  # of that factor, over each sample's observed cells

    def extending(self, features: Factors) -> list[Array]:
        """The factors for `cells`."""
        *middle, last = map(local, features)
        ones = np.ones_like(self.factor[:1])
        return [*(np.vstack([factor, ones]) for factor in middle), np.vstack([last, self.factor])]


@dataclass
class NewtonRows:
    loss: Loss
    dtype: np.dtype  # of the factors
    others: Factors
    mode: int
    alpha: float
    background: int
    fixed: Fixed | None = None
    appended: Appended | None = None

    @functools.cached_property
    def target(self) -> Factor:
        return self.loss.data.mttkrp(self.others, self.mode)

    @functools.cached_property
    def curvature(self) -> Array:
        gram = self.loss.data.weighted_gram(self.others, self.mode)
        return gram.diagonal() * self.loss.weight + self.alpha

    @functools.cached_property
    def _sums(self) -> Factor:
        sums = self.loss.data.observed_sums(self.others, self.mode)
        sums = local(sums) + local(self.appended.sums) if self.appended else sums
        return np.where(self.fixed.columns, np.inf, local(sums)) if self.fixed else sums

    @property
    def _quickest(self) -> np.dtype:
        """Only the fast path keeps its numbers within the range of float32."""
        return self.dtype if self.loss.family.zero_slope else np.dtype(float)

    def pulled(self, pull: Array) -> Self:
        raise NotImplementedError("The parameters' check refuses shrink_to under this loss.")

    def plus(self, target: Factor, hessian: Array) -> Self:
        raise NotImplementedError("Under this loss, a further term is `appended` as cells.")

    def value(self, point: Factor) -> float:
        return float(total(np.sum, self._each_row(rows.values, point, dtype=self._quickest)))

    def descend(self, start: Factor, gamma: float, keep_zeros: bool, exactly: bool) -> Factor:
        free = self.background if keep_zeros else len(self.curvature)
        new = self._each_row(
            lambda p: rows.descend(p, free, _SWEEPS, gamma), start, dtype=self._quickest
        )
        return apply(np.asarray, new, self.dtype)

    def overshoot(self, new: Factor, old: Factor, beta: float) -> float | Sharded[float]:
        return apply(rowwise.overshoot, new, old, beta, self.curvature, True)

    def prune(self, point: Factor, limit: Limit) -> Factor:
        return limit.keep_best(point, self._each_row(rows.removal_costs, point))

    def sizes(self, minimisers: Factor) -> Factor:
        rates = apply(exposure, self.loss.data.shards, self.loss.family, minimisers, self.others, 0)
        return apply(np.einsum, "ij,ij->i", minimisers, rates)

    def minimise(self) -> Factor:
        return self.solve(self._ones())

    def outline(self, floor: float, share: float) -> Factor:
        return self.solve(self._ones(), roughly=True)

    def _ones(self) -> Factor:
        return apply(np.repeat, self.loss.data.ones(self.mode), len(self.curvature), 1)

    def solve(self, start: Factor, roughly: bool = False) -> Factor:
        new = self._each_row(lambda p: newton.solve(p, roughly, newton.scratch(p)), start)
        return apply(np.asarray, new, self.dtype)

    def search(self, start: Factor, penalties: Factor, max_size: int) -> Factor:
        return self._each_row(
            lambda p, own: newton.search(p, own, max_size, newton.scratch(p)), start, penalties
        )

    def appraise(self, start: Factor, options: Appraisal) -> Factor:
        return self._each_row(lambda p: newton.appraise(p, options, newton.scratch(p)), start)

    def _each_row(
        self, kernel: Callable[..., Any], start: Factor, *more: Factor, dtype: Any = float
    ) -> Factor:
        """Its work on a copy of `start`, in `dtype`; or else the sums that it returns.

        It also gets the rows of `more`.
        """
        family, terms = self.loss.family, (self.alpha, self.background, least_model(dtype))

        def run(cells: Cells, others: Sequence[Array], mode: int, *by_row: Array) -> Array:
            start, sums, fixed, *more = by_row
            arranged = cells.arranged([np.asarray(f, dtype) for f in others], mode, padded=True)
            x, arranged = arranged.values, arranged._replace(values=np.empty(0))
            values = (x, np.empty(0)) if x.dtype == np.float32 else (np.empty(0, np.float32), x)
            out, counts = np.empty(start.shape, dtype), cells.counts(mode)

            def of_rows(s: slice) -> float | None:
                out[s], part = start[s], arranged._replace(rows=arranged.rows[s.start :])
                own = sums[s] if len(sums) > 1 else sums, fixed[s]
                memory = rows.memory(int(counts[s].max()), out.shape[1], arranged.leaf)
                problems = rows.Problems(out[s], family, part, values, *terms, *own, memory)
                return kernel(problems, *(each[s] for each in more))

            work = 20 * (cells.count + 8 * len(out)) * out.shape[1]
            results = split(of_rows, len(out), work, even=cells.count == counts[0] * len(counts))
            return out if results[0] is None else np.array(results)

        fixed = self.fixed.values.astype(float) if self.fixed else np.empty((0, 0))
        by_row: list[Any] = [start, self._sums, fixed, *more]
        if self.appended:
            return run(self.appended.cells, self.appended.extending(self.others), 0, *by_row)
        return self.loss.data.map_rows(run, self.others, self.mode, *by_row)


def least_model(dtype: Any) -> float:
    """Its inverse is still finite."""
    return float(np.finfo(dtype).tiny) ** 0.8


def exposure(
    data: LocalData, family: Family, first: Array, rest: Sequence[Array], mode: int
) -> Array:
    """The slope of the loss along each entry, were X all zeros. If all rows are equal, just one."""
    factors = in_float64([first, *rest])
    if family.zero_slope:
        return family.zero_slope * local(data.observed_sums(without(factors, mode), mode))
    slopes = _at_cells(data, lambda x, m: family.slope(0.0, m), factors, mode)
    return slopes.mttkrp(without(factors, mode), mode)


def pulls(data: LocalData, family: Family, first: Array, rest: Sequence[Array], mode: int) -> Cells:
    """What each cell takes off that slope. For an entry, their MTTKRP is the x that falls to it."""
    return _at_cells(data, lambda x, m: family.slope(0.0, m) * (x / m), [first, *rest], mode)


def _at_cells(
    data: LocalData, formula: Callable[[Array, Array], Array], factors: Sequence[Array], mode: int
) -> Cells:
    least = least_model(factors[0].dtype)
    return data.listed_cells.mapped(
        lambda x, model: formula(x, model + rows.FLOOR * x + least), factors, mode
    )
