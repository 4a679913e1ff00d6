"""The kernels of `steps`, threaded, in the form that `apply` and `total` take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skggbpl._kernels import aligned_copy, steps
from skggbpl._parallel.threads import split
from skggbpl._typing import Array


def gradient_step(point: Array, target: Array, hessian: Array, step: Array) -> Array:
    return _step(steps.gradient_step, 1, point, target, hessian, step)


def sweep(
    point: Array, target: Array, hessian: Array, gamma: float, count: int, keep_zeros: bool
) -> Array:
    alive = np.diag(hessian) > np.finfo(point.dtype).tiny
    step = alive / (gamma * np.where(alive, np.diag(hessian), 1))
    return _step(steps.sweep, 1 + count, point, target, hessian, step, count, keep_zeros)


def _step(
    kernel: Callable[..., None],
    passes: int,
    point: Array,
    target: Array,
    hessian: Array,
    *options: Any,
) -> Array:
    out, hessian = (np.empty_like(point), aligned_copy(hessian.astype(point.dtype, copy=False)))

    def of_rows(s: slice) -> None:
        slope = aligned_copy(hessian[:1])[0]
        kernel(point[s], target[s], hessian, *options, slope, out[s])

    split(of_rows, len(point), passes * point.size * (len(hessian) + 50))
    return out


def extrapolate(point: Array, previous: Array, weight: float) -> Array:
    out = np.empty_like(point)
    split(
        lambda s: steps.extrapolate(point[s], previous[s], weight, out[s]),
        len(point),
        4 * point.size,
        even=True,
    )
    return out


def overshoot(new: Array, old: Array, weight: float) -> Array:
    split(lambda s: steps.overshoot(new[s], old[s], weight), len(new), 4 * new.size, even=True)
    return new


def squared_distance(a: Array, b: Array, weights: Array) -> float:
    return sum(
        split(lambda s: steps.squared_distance(a[s], b[s], weights), len(a), 4 * a.size, even=True)
    )
