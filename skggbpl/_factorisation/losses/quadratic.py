"""Exact solves of a factor's rows, and the prices of their nonzeros."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from skggbpl._data.base import Data, LocalData
from skggbpl._kernels import supports
from skggbpl._parallel.shards import apply
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Factors, Rows

Batches: TypeAlias = Iterator[tuple[slice, Array]]

# How many entries a row takes in before a cut to the budget.
NEWCOMERS = 4

# The rows of a batch cost about this much at worst, so that Ctrl-C is soon heard.
_BATCH_WORK = 2e10


class RowProblems:
    """Each row a minimises a H a / 2 - a . target over a >= 0, in float64.

    `hessians(*source)` yields batches of rows with their H.
    """

    def __init__(self, target: Rows, hessians: Callable[..., Batches], *source: Any):
        self._operands = target, hessians, *source

    @classmethod
    def sharing(cls, target: Rows, hessian: Array) -> "RowProblems":
        return cls(target, _shared_hessian, hessian)

    @classmethod
    def of_samples(cls, data: Data, factors: Factors, alpha: float, target: Rows) -> "RowProblems":
        ridge = alpha * np.eye(factors[-1].shape[1])
        if data.complete:
            return cls.sharing(target, data.gram(factors, skip=0) + ridge)
        return cls(target, _observed_hessians, data.shards, factors, ridge)

    def solve(self, start: Rows, entries: int = 0) -> Rows:
        """The minimisers on the supports of `start`, with up to `entries` more."""
        return apply(_each_row, "solve", start, (entries,), *self._operands)

    def search(self, start: Rows, charges: Array, max_size: int) -> Rows:
        """Better supports of at most `max_size`, where entry j costs `charges[j]`."""
        return apply(_each_row, "search", start, (charges, max_size), *self._operands)

    def appraise(self, start: Rows, entries: int, charges: Array) -> Rows:
        """The price up to which each entry is worth keeping, `entries` new ones too.

        Rows give up first what earns least for its charge; all 0 means all alike.
        """
        weights = charges / charges.mean() if charges.any() else np.ones(len(charges))
        return apply(_each_row, "appraise", start, (entries, weights), *self._operands)


def recharge(charges: Array, prices: Array) -> Array:
    """Move the components' charges towards their prices; a whole step overshoots."""
    if not prices.any():
        return charges
    prices = np.maximum(prices, np.full_like(charges, 1e-3 * prices.mean()))
    return charges**0.75 * prices**0.25 if charges.any() else prices


def _shared_hessian(hessian: Array) -> Batches:
    yield slice(None), hessian[None]


def _observed_hessians(data: LocalData, factors: Factors, ridge: Array) -> Batches:
    for rows, grams in data.sample_grams(factors):
        yield rows, grams + ridge if ridge.any() else grams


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
