"""Rows that each minimise a H a / 2 - a . target over a >= 0."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from skggbpl._data import algebra
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.losses import rowwise
from skggbpl._kernels import supports, tableau
from skggbpl._kernels.supports import Appraisal, Problems
from skggbpl._parallel.shards import Sharded, apply, total
from skggbpl._parallel.threads import split
from skggbpl._typing import Array, Factor

Batches: TypeAlias = Iterator[tuple[slice, Array]]

# The rows of a batch cost about this much at worst, so that Ctrl-C is soon heard.
_BATCH_WORK = 2e11
# The MTTKRP does about this many multiply-adds in the time that a sweep takes for one.
_SWEEP_COST = 3


@dataclass
class QuadraticRows:
    """`row_work` is the cells of X that went into a row's target; `gram` may remember."""

    target: Factor
    hessian: Array
    background: int = 0
    row_work: float = 0.0
    gram: Callable[[Factor], Array] | None = None
    own: Sequence[Any] = ()  # a function that yields each row's Hessian, and its arguments

    @property
    def curvature(self) -> Array:
        return self.hessian.diagonal().copy()

    def pulled(self, pull: Factor) -> Self:
        return replace(self, target=apply(lambda t, p: t + p.astype(t.dtype), self.target, pull))

    def plus(self, target: Factor, hessian: Array) -> Self:
        own = (functools.partial(_raised, hessian, self.own[0]), *self.own[1:]) if self.own else ()
        return replace(self.pulled(target), hessian=self.hessian + hessian, own=own)

    def value(self, point: Factor) -> float:
        gram = self.gram(point) if self.gram else total(algebra.gram, point)
        return float(np.vdot(gram, self.hessian)) / 2 - total(algebra.inner, point, self.target)

    def descend(self, start: Factor, gamma: float, keep_zeros: bool, exactly: bool) -> Factor:
        """Work for about as long as the MTTKRP takes, however X happens to be stored."""
        rank = len(self.hessian)
        sweeps = 1 + int(self.row_work // (_SWEEP_COST * rank))
        if sweeps > rank / 2 and exactly:  # an exact solve costs about rank / 2 sweeps
            return self._solve(start, 0 if keep_zeros else rank, overwrite=False)
        sweeps = min(sweeps, 1 + rank // 2)
        if keep_zeros and self.background:
            start = apply(_opened, apply(np.copy, start), self.background)
        return apply(rowwise.sweep, start, self.target, self.hessian, gamma, sweeps, keep_zeros)

    def overshoot(self, new: Factor, old: Factor, beta: float) -> float | Sharded[float]:
        return apply(rowwise.overshoot, new, old, beta, self.curvature, False)

    def prune(self, point: Factor, limit: Limit) -> Factor:
        return limit.cut(point, self.curvature)[0]

    def sizes(self, minimisers: Factor) -> Factor:
        return apply(np.einsum, "ij,ij->i", minimisers, self.target)

    def minimise(self) -> Factor:
        return self.outline(0.0, 0.0)

    def outline(self, floor: float, share: float) -> Factor:
        # An entry can leave and enter again, but seldom does.
        rank, start = len(self.hessian), apply(lambda like: np.zeros(like.shape), self.target)
        return self._solve(start, 10 * rank, True, floor, share)

    def solve(self, start: Factor) -> Factor:
        return self._solve(start, 0, overwrite=True)

    def _solve(
        self, start: Factor, entries: int, overwrite: bool, floor: float = 0.0, share: float = 0.0
    ) -> Factor:
        options = entries, floor, share
        codes = self._exactly(supports.solve, start, *options, overwrite=overwrite)
        return apply(lambda new, like: new.astype(like.dtype, copy=False), codes, self.target)

    def search(self, start: Factor, penalties: Factor, max_size: int) -> Factor:
        return self._exactly(supports.search, start, max_size, penalties=penalties)

    def appraise(self, start: Factor, options: Appraisal) -> Factor:
        return self._exactly(supports.appraise, start, options)

    def _exactly(
        self,
        kernel: Any,
        start: Factor,
        *options: Any,
        penalties: Any = None,
        overwrite: bool = False,
    ) -> Factor:
        job = functools.partial(_each_row, kernel, options, self.background, overwrite)
        return apply(job, start, self.target, penalties, *self.own or (at_once, self.hessian[None]))


def _opened(start: Array, background: int) -> Array:
    """The start, with the background in every support."""
    if background:
        np.maximum(start[:, :background], np.finfo(start.dtype).tiny, out=start[:, :background])
    return start


def at_once(hessians: Array) -> Batches:
    yield slice(None), hessians


def _raised(hessian: Array, hessians: Callable[..., Batches], *source: Any) -> Batches:
    return ((rows, own + hessian) for rows, own in hessians(*source))


def _each_row(
    kernel: Any, options: Sequence[Any], background: int, overwrite: bool, *operands: Any
) -> Array:
    start, target, penalties, hessians, *source = operands
    rank = start.shape[1]
    out = start if overwrite else np.empty(start.shape)
    stride = max(int(_BATCH_WORK // rank**3), 8)

    def of_rows(batch: Array, origin: int, first: int, s: slice) -> None:
        own = batch[first + s.start :] if len(batch) > 1 else batch
        s = slice(origin + first + s.start, origin + first + s.stop)
        out[s] = start[s]
        _opened(out[s], background)
        scratch = tableau.memory(rank), np.empty((rank + 3, rank + 1))
        problems = Problems(out[s], target[s].astype(float, copy=False), own, background, *scratch)
        kernel(problems, *([] if penalties is None else [penalties[s]]), *options)

    for rows, batch in hessians(*source):
        origin, end, _ = rows.indices(len(start))
        for first in range(0, end - origin, stride):
            count = min(stride, end - origin - first)
            split(
                functools.partial(of_rows, batch, origin, first), count, count * rank * (rank + 300)
            )
    return out
