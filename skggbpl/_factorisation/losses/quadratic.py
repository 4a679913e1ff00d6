"""Rows that each minimise a H a / 2 - a . target over a >= 0."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from skggbpl._data import algebra
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.budgets.prices import relative
from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.losses.base import Shortcuts
from skggbpl._kernels import steps, supports, tableau
from skggbpl._parallel.shards import Sharded, apply, total
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Rows

Batches: TypeAlias = Iterator[tuple[slice, Array]]

# The rows of a batch cost about this much at worst, so that Ctrl-C is soon heard.
_BATCH_WORK = 2e11
# The MTTKRP does about this many multiply-adds in the time that a sweep takes for one.
_SWEEP_COST = 3
# From this rank on, and up to this condition number, least squares begins with this many
# sweeps and tracks this many outsiders. On text at rank 300, that took under half the time.
_WIDE, _CONDITION, _SWEEPS, _OUTSIDERS = 64, 100, 6, 6
_NO_WEIGHTS = np.empty(0)


def _gram(factor: Rows) -> Array:
    return total(algebra.gram, factor)


@dataclass
class QuadraticRows:
    """The first `exempt` columns are the background.

    `row_work` is the cells of X that went into a row's target; `gram` may remember.
    """

    target: Rows
    hessian: Array
    exempt: int = 0
    row_work: float = 0.0
    gram: Callable[[Rows], Array] = _gram

    @property
    def curvature(self) -> Array:
        return self.hessian.diagonal().copy()

    def value(self, point: Rows) -> float:
        twice = np.vdot(self.gram(point), self.hessian)
        return float(twice) / 2 - total(algebra.inner, point, self.target)

    def descend(self, start: Rows, gamma: float, keep_zeros: bool, exactly: bool) -> Rows:
        """Work for about as long as the MTTKRP takes, however X happens to be stored."""
        rank = len(self.hessian)
        sweeps = 1 + int(self.row_work // (_SWEEP_COST * rank))
        if sweeps > rank / 2 and exactly:  # an exact solve costs about rank / 2 sweeps
            entries = 0 if keep_zeros else rank
            return self._solve(start, entries, entries, overwrite=False)
        sweeps = min(sweeps, 1 + rank // 2)
        if keep_zeros and self.exempt:
            start = apply(_opened, apply(np.copy, start), self.exempt)
        return apply(rowwise.sweep, start, self.target, self.hessian, gamma, sweeps, keep_zeros)

    def overshoot(self, new: Rows, old: Rows, beta: float) -> float | Sharded[float]:
        return apply(rowwise.overshoot, steps.overshoot, new, old, beta, self.curvature)

    def prune(self, point: Rows, budget: Budget) -> Rows:
        return budget.cut(point, self.curvature)[0]

    def sizes(self, minimisers: Rows) -> Rows:
        return apply(np.einsum, "ij,ij->i", minimisers, self.target)

    def scaled(self, scales: Rows) -> "QuadraticRows":
        return replace(self, target=apply(np.multiply, self.target, scales))

    def minimise(self) -> Rows:
        if (rank := len(self.hessian)) < _WIDE or not _is_well_conditioned(self.hessian):
            return self._from_zero()
        # The minimiser is unique, so the route is free: sweeps find nearly all of its support.
        start = apply(np.zeros_like, self.target)
        start = apply(rowwise.sweep, start, self.target, self.hessian, 1.0, _SWEEPS, False)
        return self._solve(start, 10 * rank, _OUTSIDERS, overwrite=True)

    def solve(self, start: Rows) -> Rows:
        return self._solve(start, 0, 0, overwrite=True)

    @property
    def _hessians(self) -> Sequence[Any]:
        return _shared_hessian, self.hessian

    def _from_zero(self) -> Rows:
        # An entry can leave and enter again, but seldom does.
        rank = len(self.hessian)
        return self._solve(apply(np.zeros_like, self.target), 10 * rank, rank, overwrite=False)

    def _solve(self, start: Rows, entries: int, outsiders: int, overwrite: bool) -> Rows:
        options = entries, outsiders, np.zeros(len(self.hessian)), np.inf, _NO_WEIGHTS, 0
        codes = self._exactly("solve", start, options, overwrite)
        return apply(_like_target, codes, self.target)

    def search(self, start: Rows, prices: Array, max_size: int) -> Rows:
        prices = np.where(np.arange(len(prices)) < self.exempt, 0.0, prices)
        return self._exactly("search", start, (prices, max_size))

    def appraise(
        self, start: Rows, entries: int, prices: Array, shortcuts: Shortcuts | None = None
    ) -> Rows:
        rank = len(self.hessian)
        outsiders, floors, ceiling, min_size = shortcuts or (rank, np.zeros(rank), np.inf, 0)
        options = entries, outsiders if entries else 0, floors, ceiling, relative(prices), min_size
        return self._exactly("solve", start, options)

    def _exactly(
        self, kernel: str, start: Rows, options: tuple[Any, ...], overwrite: bool = False
    ) -> Rows:
        return apply(
            _each_row, kernel, start, self.exempt, options, overwrite, self.target, *self._hessians
        )


def _is_well_conditioned(hessian: Array) -> bool:
    lengths = np.sqrt(hessian.diagonal())
    if not lengths.all():
        return False
    values = np.linalg.eigvalsh(hessian / lengths / lengths[:, None])
    return bool(values[-1] < _CONDITION * values[0])


def _opened(start: Array, exempt: int) -> Array:
    """With the background in every support."""
    if exempt:
        np.maximum(start[:, :exempt], np.finfo(start.dtype).tiny, out=start[:, :exempt])
    return start


def _like_target(codes: Array, target: Array) -> Array:
    return codes.astype(target.dtype, copy=False)


def _shared_hessian(hessian: Array) -> Batches:
    yield slice(None), hessian[None]


def _each_row(
    name: str,
    start: Array,
    exempt: int,
    options: tuple[Any, ...],
    overwrite: bool,
    target: Array,
    hessians: Callable[..., Batches],
    *source: Any,
) -> Array:
    kernel, rank = getattr(supports, name), start.shape[1]
    out = start if overwrite else np.empty(start.shape)
    stride = max(int(_BATCH_WORK // rank**3), 8)

    def of_rows(batch: Array, origin: int, first: int, s: slice) -> None:
        own = batch[first + s.start :] if len(batch) > 1 else batch
        s = slice(origin + first + s.start, origin + first + s.stop)
        out[s] = start[s]
        _opened(out[s], exempt)
        scratch = tableau.memory(rank), np.empty((rank + 3, rank + 1))
        kernel(out[s], target[s].astype(float, copy=False), own, exempt, *options, *scratch)

    for rows, batch in hessians(*source):
        origin, end, _ = rows.indices(len(start))
        for first in range(0, end - origin, stride):
            count = min(stride, end - origin - first)
            split(
                functools.partial(of_rows, batch, origin, first), count, count * rank * (rank + 300)
            )
    return out
