"""The Kullback-Leibler divergence, and fast paths of `rows` that need no logarithm.

Here x stands for w x. Along a component h, with u = h / m, the slope of f at a step t is
s + alpha t - x . (u / (1 + t u)), where s = sums_j + alpha a_j. Take the moments g = x . u and
c = x . u^2, and U = max(u):

    t > 0:  x . (u / (1 + t u)) >= g / (1 + t c / g)          by Jensen's inequality
    t < 0:  x . (u / (1 + t u)) <= g - t c / (1 + t U)

A coordinate steps to where the bound makes the slope 0. So it never passes the minimum,
needs no line search, and near the minimum takes Newton's step.
"""

from typing import Any

import numpy as np

from skggbpl._kernels import rows
from skggbpl._kernels.design import dot_rows
from skggbpl._kernels.families.base import Family
from skggbpl._kernels.jit import routine, signed
from skggbpl._kernels.rows import FLOOR, Row
from skggbpl._kernels.vectors import larger, log, padded_length, pointer, seldom_loops
from skggbpl._typing import Array


class Poisson(Family):
    name = "kullback-leibler"
    zero_slope = 1.0
    needs_cover = True

    def value(self, x: Any, m: Any) -> Any:
        return x * log(x / m + (x == 0)) - x + m

    def slope(self, x: Any, m: Any) -> Any:
        return 1 - x * (1 / m)

    def curvature(self, x: Any, m: Any) -> Any:
        return x * (1 / m) * (1 / m)


@routine
def _moments(h: Array, x: Array, inverse: Array) -> tuple[float, float, float]:
    """g, c and U."""
    g = c = peak = h.dtype.type(0)
    for p in range(padded_length(h)):
        u = h[p] * inverse[p]
        g += x[p] * u
        c += x[p] * u * u
        peak = larger(peak, u)
    return np.float64(g), np.float64(c), np.float64(peak)


@routine
def _moments_after(
    model: Array, inverse: Array, base: Array, moved: Array, step: float, h: Array, x: Array
) -> tuple[float, float, float]:
    """Step the model along `moved`. In the same pass, h's moments cost little beside dividing."""
    g = c = peak = model.dtype.type(0)
    t = model.dtype.type(step)
    for p in range(padded_length(model)):
        model[p] = larger(model[p] + t * moved[p], base[p])
        inverse[p] = model.dtype.type(1) / model[p]
        u = h[p] * inverse[p]
        g += x[p] * u
        c += x[p] * u * u
        peak = larger(peak, u)
    return np.float64(g), np.float64(c), np.float64(peak)


@rows.sweep.register(Poisson)
def _sweep(row: Row, gamma: float) -> float:
    seldom_loops()
    change, step, moved = 0.0, 0.0, pointer(row.design[0])  # the model lags by this step
    is_inverted = False
    for j in range(row.rank):
        if row.allowed[j]:
            h, old = row.design[j, : len(row.model)], row.point[j]
            if step or not is_inverted:
                g, c, peak = _moments_after(
                    row.model, row.inverse, row.base, moved, step, pointer(h), row.wx
                )
            else:
                g, c, peak = _moments(h, row.wx, row.inverse)
            s, is_inverted = row.sums[j] + row.alpha * old, True
            if not 0 < c < np.inf:  # the entry serves no cell, or c is out of range
                step = 0.0
            elif g > s:
                step = (g - s) / (gamma * (c * (s / g) + row.alpha * (g / s)))
            else:
                step = max((g - s) / (gamma * (c + row.alpha + (s - g) * peak)), -old)
            if max(old, old + step) * peak < FLOOR:
                step = -old
            if step:
                row.point[j], change, moved = old + step, max(change, abs(step) * peak), pointer(h)
    if step:
        _moments_after(row.model, row.inverse, row.base, moved, step, moved, row.wx)
    return change


@routine
def _ratios(model: Array, x: Array, out: Array) -> None:
    for p in range(padded_length(model)):
        out[p] = x[p] / model[p]


@rows.admit.register(Poisson)
def _admit(row: Row, free: int) -> None:
    """Most stay at 0, which their slopes show far sooner than a step would."""
    seldom_loops()
    size = signed(0)
    for j in range(free):
        row.members[size], size = j, size + (row.point[j] == 0)
    if size:
        _ratios(row.model, row.wx, pointer(row.change))
        dot_rows(row.change, row.design, signed(0), row.members, size - 1, row.weights)
    for s in range(size):
        row.allowed[row.members[s]] = row.weights[s] > row.sums[row.members[s]]


@rows.step_length.register(Poisson)
def _step_length(row: Row, size: int, fall: float) -> float:
    """Newton's step descends for as long as no cell of the model falls below half."""
    return 0.5 / max(fall, 0.5)


@rows.lone_gain.register(Poisson)
def _lone_gain(row: Row, j: int, g: float, c: float) -> float:
    """The gain by the first bound."""
    return g * g / (c + row.alpha) * (np.log(g / row.sums[j]) - 1 + row.sums[j] / g)


@rows.share_out.register(Poisson)
def _share_out(row: Row) -> None:
    """The EM step: each nonzero entry moves to explain the counts that now fall to it."""
    seldom_loops()
    rows.differentiate(row)
    for j in range(row.rank):
        if row.point[j] > 0:
            counts, s = rows.moments(row, j)[0] * row.point[j], row.sums[j]
            if counts < np.inf:
                root = s + np.sqrt(s * s + 4 * row.alpha * counts)
                row.point[j] = 2 * counts / root if counts > 0 else 0.0
    rows.rebuild(row)
