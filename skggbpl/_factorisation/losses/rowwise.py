"""Steps on the rows of a factor, in the form that `apply` and `total` take."""

from typing import Any

import numpy as np

from skggbpl._data.algebra import product
from skggbpl._kernels import steps
from skggbpl._kernels.memory import CACHE_LINE, aligned_empty
from skggbpl._parallel.threads import in_slices, split
from skggbpl._typing import Array

# A batch of rows fills at most this much of the first-level cache.
_BATCH_BYTES = 40_000


def gradient_step(point: Array, target: Array, hessian: Array, step: Array) -> Array:
    """One length a column, and clipped at zero."""
    new = product(point, -hessian.astype(point.dtype))
    new += target
    new *= step
    new += point
    return np.maximum(new, 0, out=new)


def sweep(
    point: Array, target: Array, hessian: Array, gamma: float, count: int, keep_zeros: bool
) -> Array:
    rank, dtype = len(hessian), point.dtype
    curvature, tiny = hessian.diagonal(), float(np.finfo(dtype).tiny)
    step = (curvature > tiny) / (gamma * np.maximum(curvature, tiny))
    plan = steps.Sweeps(step, count, keep_zeros)
    if rank * CACHE_LINE * 4 > _BATCH_BYTES:
        return _sweep_by_row(point, target, hessian, plan)
    out, couplings = np.empty_like(point), np.negative(hessian, dtype=dtype)
    lines = min(max(_BATCH_BYTES // (rank * CACHE_LINE), 4), 7)

    def of_rows(s: slice) -> None:
        tiles = aligned_empty(2 * rank + 1, lines * CACHE_LINE // point.itemsize, dtype)
        columns = np.arange(rank, dtype=np.uint32)
        scratch = steps.Tiles(couplings, columns, tiles[:rank], tiles[rank:-1], tiles[-1])
        steps.sweep_dense(point[s], target[s], scratch, plan, out[s])

    split(of_rows, len(point), point.size * (count * rank + 50), even=True)
    return out


def _sweep_by_row(point: Array, target: Array, hessian: Array, plan: steps.Sweeps) -> Array:
    rank, out = len(hessian), np.empty_like(point)
    panels = aligned_empty(-(-rank // steps.BLOCK) * rank, steps.BLOCK, point.dtype)
    panels = panels.reshape(-1, rank, steps.BLOCK)
    panels[-1] = 0
    for panel, first in zip(panels, range(0, rank, steps.BLOCK), strict=True):
        np.negative(hessian[:, first : first + steps.BLOCK], out=panel[:, : rank - first])

    def of_rows(s: slice) -> None:
        length, (slope,) = 2 * rank + steps.BLOCK, aligned_empty(1, steps.BLOCK, point.dtype)
        scratch = np.empty(length, np.uint32), np.empty(length, point.dtype), slope
        steps.sweep_sparse(point[s], target[s], steps.Panels(panels, *scratch), plan, out[s])

    split(of_rows, len(point), point.size * (rank + 50))
    return out


def extrapolate(point: Array, previous: Array, weight: float) -> Array:
    return point + weight * (point - previous)


def overshoot(new: Array, old: Array, *options: Any) -> float:
    return sum(in_slices(lambda s: steps.overshoot(new[s], old[s], *options), new))


def squared_distance(a: Array, b: Array, weights: Array) -> float:
    """Under one weight a column."""
    difference = a - b
    return float(np.einsum("ij,ij->j", difference, difference, dtype=float) @ weights)
