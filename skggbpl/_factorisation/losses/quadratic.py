"""Rows that each minimise a H a / 2 - a . target over a >= 0."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from skggbpl._data import algebra
from skggbpl._factorisation.losses import rowwise
from skggbpl._kernels import supports
from skggbpl._parallel.shards import apply, total
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Rows

Batches: TypeAlias = Iterator[tuple[slice, Array]]

# How many entries a row takes in before a cut to the budget.
NEWCOMERS = 4

# The rows of a batch cost about this much at worst, so that Ctrl-C is soon heard.
_BATCH_WORK = 2e10
# The MTTKRP does about this many multiply-adds in the time that a sweep takes for one.
_SWEEP_COST = 3


@dataclass
class QuadraticRows:
    """`row_work` is the cells of X that went into a row's target.

    Where each row has an H of its own, `own_hessians` is a function that yields them in
    batches, followed by its arguments. Only the exact methods read it.
    """

    target: Rows
    hessian: Array
    row_work: float = 0.0
    own_hessians: tuple[Any, ...] | None = None

    @property
    def curvature(self) -> Array:
        return np.diag(self.hessian).copy()

    def value(self, point: Rows) -> float:
        return total(_value, point, self.target, self.hessian)

    def descend(self, start: Rows, gamma: float, keep_zeros: bool, exactly: bool) -> Rows:
        """Work for about as long as the MTTKRP takes, however X happens to be stored."""
        rank = len(self.hessian)
        sweeps = 1 + int(self.row_work // (_SWEEP_COST * rank))
        if sweeps > rank / 2 and exactly:  # an exact solve costs about rank / 2 sweeps
            return self.solve(start, 0 if keep_zeros else rank)
        sweeps = min(sweeps, 1 + rank // 2)
        return apply(rowwise.sweep, start, self.target, self.hessian, gamma, sweeps, keep_zeros)

    def solve(self, start: Rows, entries: int = 0) -> Rows:
        return apply(_like_target, self._exactly("solve", start, entries), self.target)

    def search(self, start: Rows, charges: Array, max_size: int) -> Rows:
        return self._exactly("search", start, charges, max_size)

    def appraise(self, start: Rows, entries: int, charges: Array) -> Rows:
        weights = charges / charges.mean() if charges.any() else np.ones(len(charges))
        return self._exactly("appraise", start, entries, weights)

    def _exactly(self, kernel: str, start: Rows, *options: Any) -> Rows:
        hessians = self.own_hessians or (_shared_hessian, self.hessian)
        return apply(_each_row, kernel, start, options, self.target, *hessians)


def _value(point: Array, target: Array, hessian: Array) -> float:
    return float(np.vdot(algebra.gram(point), hessian)) / 2 - algebra.inner(point, target)


def _like_target(codes: Array, target: Array) -> Array:
    return codes.astype(target.dtype, copy=False)


def recharge(charges: Array, prices: Array) -> Array:
    """Move the components' charges towards their prices; a whole step overshoots."""
    if not prices.any():
        return charges
    prices = np.maximum(prices, np.full_like(charges, 1e-3 * prices.mean()))
    return charges**0.75 * prices**0.25 if charges.any() else prices


def _shared_hessian(hessian: Array) -> Batches:
    yield slice(None), hessian[None]


def _each_row(
    kernel: str,
    start: Array,
    options: tuple[Any, ...],
    target: Array,
    hessians: Callable[..., Batches],
    *source: Any,
) -> Array:
    start, target = start.astype(float, copy=False), target.astype(float, copy=False)
    out = np.empty_like(start)
    for rows, batch in hessians(*source):
        _run(getattr(supports, kernel), start[rows], target[rows], batch, options, out[rows])
    return out


def _run(
    kernel: Callable[..., None],
    start: Array,
    target: Array,
    hessians: Array,
    options: tuple[Any, ...],
    out: Array,
) -> None:
    n_rows, rank = start.shape
    stride = max(int(_BATCH_WORK // rank**3), 8)
    for first in range(0, n_rows, stride):
        count = min(stride, n_rows - first)

        def of_rows(s: slice, first: int = first) -> None:
            s = slice(first + s.start, first + s.stop)
            own = hessians[s] if len(hessians) > 1 else hessians
            kernel(start[s], target[s], own, *options, out[s])

        split(of_rows, count, count * rank**2 * (rank + 30))
