"""The part of an ADMM round that goes entry by entry. `steps.admm` has the method."""

from typing import NamedTuple

from skggbpl._kernels.jit import kernel
from skggbpl._kernels.vectors import short_loops
from skggbpl._typing import Array


class Rows(NamedTuple):
    solved: Array  # `wanted` times the resolvent
    behind: Array  # the over-relaxation's part of that; the rest is the free copy
    sparse: Array
    dual: Array
    wanted: Array


@kernel
def threshold(rows: Rows, bars: Array, shrink: float, relaxation: float) -> None:
    """Turn `solved` into the free copy, and update `sparse`, `dual` and `wanted` from it.

    `bars` has a row for each row, or one for all. An entry that only just passes its bar loses the
    share `shrink`, and a larger one less: at 1 that is the nonnegative garrote, and at 0 a cut.
    """
    short_loops()
    solved, behind, sparse, dual, wanted = rows
    for i in range(solved.shape[0]):
        own = bars[min(i, len(bars) - 1)]
        for j in range(solved.shape[1]):
            free, old, bar = solved[i, j] - behind[i, j], sparse[i, j], own[j]
            point = old + relaxation * (free - old) + dual[i, j]
            lost = shrink * bar * (bar / point) if point > bar else point
            wanted[i, j] += (point - lost - lost) - (old - dual[i, j])
            solved[i, j], sparse[i, j], dual[i, j] = free, point - lost, lost
