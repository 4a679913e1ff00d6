"""Rows that are each a Poisson regression. `_kernels.poisson` has the formulas."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skggbpl._data.cells import Cells
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.budgets.prices import relative
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.losses.base import Held, Loss, Shortcuts
from skggbpl._kernels import poisson, poisson_supports
from skggbpl._parallel.shards import Sharded, apply, local, total
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Factors, Rows

_NONE = np.empty((0, 0))
# Gathering a row's cells costs about as much as a sweep. With one sweep, or with EM steps,
# fits of text, genes and events ended higher and no sooner. With three, they ended alike and later.
_SWEEPS = 2
# The encoder refits for up to this many candidates before it drops one; an exchange, for one.
_TRIES = 2


@dataclass
class PoissonRows:
    """The first `exempt` columns are the background."""

    loss: Loss
    dtype: np.dtype  # of the factors
    others: Factors
    mode: int
    alpha: float
    exempt: int
    held: Held | None = None
    scales: Rows = field(default_factory=lambda: _NONE)

    @functools.cached_property
    def target(self) -> Rows:
        return self.loss.data.mttkrp(self.others, self.mode)

    @functools.cached_property
    def curvature(self) -> Array:
        return self.loss.data.gram(self.others).diagonal() * self.loss.weight + self.alpha

    @functools.cached_property
    def _sums(self) -> Rows:
        sums = self.loss.data.observed_sums(self.others, self.mode)
        return np.where(self.held.columns, np.inf, local(sums)) if self.held else sums

    def value(self, point: Rows) -> float:
        return float(total(_sum_of_first, self._each_row("values", point)))

    def descend(self, start: Rows, gamma: float, keep_zeros: bool, exactly: bool) -> Rows:
        free = self.exempt if keep_zeros else len(self.curvature)
        return self._each_row("descend", start, free, _SWEEPS, gamma, exact=False)

    def overshoot(self, new: Rows, old: Rows, beta: float) -> float | Sharded[float]:
        return apply(rowwise.overshoot, poisson.overshoot, new, old, beta, self.curvature)

    def prune(self, point: Rows, budget: Budget) -> Rows:
        return budget.keep_best(point, self._each_row("removal_costs", point))

    def sizes(self, minimisers: Rows) -> Rows:
        return apply(_squared_totals, minimisers, self._sums)

    def scaled(self, scales: Rows) -> "PoissonRows":
        return replace(self, scales=scales)

    def minimise(self) -> Rows:
        return self.solve(apply(np.ones_like, self.target))

    def solve(self, start: Rows) -> Rows:
        return apply(np.asarray, self._each_row("solve", start, self.exempt), self.dtype)

    def search(self, start: Rows, prices: Array, max_size: int) -> Rows:
        return self._each_row("search", start, self.exempt, prices, max_size, np.ones_like(prices))

    def appraise(
        self, start: Rows, entries: int, prices: Array, shortcuts: Shortcuts | None = None
    ) -> Rows:
        ceiling, min_size = (shortcuts.ceiling, shortcuts.min_size) if shortcuts else (np.inf, 0)
        options = entries, ceiling, relative(prices), min_size, 1 if shortcuts else _TRIES
        return self._each_row("appraise", start, self.exempt, *options)

    def _each_row(self, name: str, start: Rows, *options: Any, exact: bool = True) -> Rows:
        dtype = np.dtype(float) if exact else self.dtype
        run = functools.partial(_run, name, options, self.alpha, dtype)
        held = self.held.values if self.held else _NONE
        rows = start, self._sums, held, self.scales
        return self.loss.data.map_rows(run, self.others, self.mode, *rows)


def _run(
    name: str,
    options: tuple[Any, ...],
    alpha: float,
    dtype: np.dtype,
    cells: Cells,
    others: Sequence[Array],
    mode: int,
    start: Array,
    sums: Array,
    held: Array,
    scales: Array,
) -> Array:
    """A kernel's work on a copy of `start`, in `dtype`. By name, it need not be pickled."""
    rows, *arranged = cells.arranged([f.astype(dtype, copy=False) for f in others], mode)
    out, counts = np.empty(start.shape, dtype), cells.counts(mode)
    held, least = held.astype(float, copy=False), float(np.finfo(dtype).tiny) ** 0.8

    def of_rows(s: slice) -> None:
        out[s] = start[s]
        terms = sums[s] if len(sums) > 1 else sums, held[s], scales[s], alpha, least
        memory = poisson.memory(int(counts[s].max()), arranged[-1])
        operands = (rows[s.start :], *arranged), terms, memory, out[s], *options
        if hasattr(poisson, name):
            getattr(poisson, name)(*operands)
        else:
            getattr(poisson_supports, name)(*operands, poisson_supports.scratch(out.shape[1]))

    split(of_rows, len(out), 20 * (cells.count + 8 * len(out)) * out.shape[1])
    return out


def _sum_of_first(rows: Array) -> float:
    return rows[:, 0].sum()


def _squared_totals(codes: Array, sums: Array) -> Array:
    return (codes * sums).sum(axis=1) ** 2
