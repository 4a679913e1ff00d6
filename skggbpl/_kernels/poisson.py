"""Descent on one row a >= 0 of a factor, under the Kullback-Leibler divergence.

With x the row's nonzero cells, and h_j component j of the other factors at those cells:

    m = base + sum of a_j h_j                       the model there
    f(a) = a . sums + alpha |a|^2 / 2 + x . log(x / m)

`sums` adds each component up over all observed cells, which is all that the zeros of X
cost. `base` is `FLOOR` times x, plus the components that are held. The h_j are the
rows of `design`.

Along h, with u = h / m, the slope of f at a step t is s + alpha t - x . (u / (1 + t u)),
where s = sums_j + alpha a_j. Take the moments g = x . u and c = x . u^2, and U = max(u):

    t > 0:  x . (u / (1 + t u)) >= g / (1 + t c / g)          by Jensen's inequality
    t < 0:  x . (u / (1 + t u)) <= g - t c / (1 + t U)

A coordinate steps to where the bound makes the slope 0. So it never passes the minimum,
needs no logarithm and no line search, and near the minimum takes Newton's step.

An entry that makes up under `FLOOR` of every cell is set to 0. A ridge would otherwise shrink a
useless component without end, and it would never count as empty.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from skggbpl._kernels import aligned_empty, kernel, routine, signed, unsigned
from skggbpl._kernels import design as designs
from skggbpl._kernels.design import Cells, gather
from skggbpl._kernels.vectors import add_rows, larger, log, pointer, short_loops
from skggbpl._typing import Array

# The model counts as this share of x more than it is. A count that no component covers
# then costs 22 times its value, and the divergence of any other moves by under 1e-10 x^2 / m.
FLOOR = 1e-10

# sums, for each row or for all; the held values and a scale for x, for each row or for
# none; alpha; and a least base, whose inverse is still finite.
Terms: TypeAlias = tuple[Array, Array, Array, float, float]
Memory: TypeAlias = tuple[Array, Array, Array, Array, Array]


class Row(NamedTuple):
    alpha: float
    design: Array
    model: Array
    spare: Array  # as long as `model`
    inverse: Array  # 1 / model
    x: Array
    base: Array
    rank: int
    point: Array
    sums: Array  # infinite for a component that is held
    allowed: Array  # 1 where an entry may be nonzero, else 0
    members: Array  # the nonzero entries, as `list_members` left them
    weights: Array  # and their values


def memory(n_cells: int, leaf: Array) -> Memory:
    design, indices = designs.memory(n_cells, leaf)
    vectors = aligned_empty(6, len(indices), leaf.dtype)
    return design, vectors, np.empty((3, len(design))), np.empty_like(indices), indices


@routine
def list_members(row: Row) -> int:
    short_loops()
    size = unsigned(0)
    for j in range(row.rank):
        row.members[size], row.weights[size] = j, row.point[j]
        size += unsigned(row.point[j] > 0)
    return signed(size)


@routine
def rebuild(row: Row) -> None:
    """Make the model that of the point."""
    model = row.model
    _copy(model, row.base)
    add_rows(model, row.design, row.members, row.weights, list_members(row))
    _invert(model, row.inverse)


@routine
def _copy(out: Array, source: Array) -> None:
    short_loops()
    for p in range(len(out)):
        out[p] = source[p]


@routine
def _invert(model: Array, inverse: Array) -> None:
    short_loops()
    for p in range(len(model)):
        inverse[p] = model.dtype.type(1) / model[p]


@routine
def _read(x: Array, base: Array, values: Array, scale: float, least: float) -> None:
    short_loops()
    for p in range(len(x)):
        x[p] = scale * values[p]
        base[p] = FLOOR * x[p] + least


@routine
def load(cells: Cells, terms: Terms, memory: Memory, i: int, start: Array) -> Row:
    """Row i at the point `start`, with its support allowed. The model is yet to be built."""
    sums, held, scales, alpha, least = terms
    design, vectors, entries, members, indices = memory
    first, n = gather(cells, i, design, indices)
    values, scale, rank, at = cells[4], scales[i, 0] if len(scales) else 1.0, len(start), pointer
    _read(vectors[3, :n], at(vectors[4]), at(values[first:]), scale, least)
    row = Row(
        alpha / scale, design, vectors[0, :n], vectors[1, :n], at(vectors[2]), at(vectors[3]),
        at(vectors[4]), rank, at(entries[0]), at(entries[1]), at(entries[2]), at(members),
        at(vectors[5]),
    )  # fmt: skip
    if len(held):
        for j in range(rank):
            row.members[j], row.weights[j] = j, held[i, j]
        add_rows(vectors[4, :n], design, row.members, row.weights, rank)
    for j in range(rank):
        row.sums[j] = sums[min(i, len(sums) - 1), j]
        row.point[j], row.allowed[j] = start[j], start[j] > 0
    return row


@routine
def moments(h: Array, x: Array, inverse: Array) -> tuple[float, float, float]:
    """g, c and U."""
    short_loops()
    g = c = peak = h.dtype.type(0)
    for p in range(len(h)):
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
    short_loops()
    g = c = peak = model.dtype.type(0)
    t = model.dtype.type(step)
    for p in range(len(model)):
        model[p] = larger(model[p] + t * moved[p], base[p])
        inverse[p] = model.dtype.type(1) / model[p]
        u = h[p] * inverse[p]
        g += x[p] * u
        c += x[p] * u * u
        peak = larger(peak, u)
    return np.float64(g), np.float64(c), np.float64(peak)


@routine
def sweep(row: Row, gamma: float) -> float:
    """Step each allowed entry in turn. Returns the largest relative change in the model."""
    change, step, moved = 0.0, 0.0, pointer(row.design[0])  # the model lags by this step
    for j in range(row.rank):
        if row.allowed[j]:
            h, old = row.design[j, : len(row.model)], row.point[j]
            if step:
                g, c, peak = _moments_after(
                    row.model, row.inverse, row.base, moved, step, pointer(h), row.x
                )
            else:
                g, c, peak = moments(h, row.x, row.inverse)
            s = row.sums[j] + row.alpha * old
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
        _moments_after(row.model, row.inverse, row.base, moved, step, moved, row.x)
    return change


@routine
def share_out(row: Row) -> None:
    """The EM step: each nonzero entry moves to explain the counts that now fall to it."""
    for j in range(row.rank):
        if row.point[j] > 0:
            g, _, _ = moments(row.design[j, : len(row.model)], row.x, row.inverse)
            counts, s = g * row.point[j], row.sums[j]
            if counts < np.inf:
                root = s + np.sqrt(s * s + 4 * row.alpha * counts)
                row.point[j] = 2 * counts / root if counts > 0 else 0.0
    rebuild(row)


@routine
def _log_ratios(model: Array, x: Array, inverse: Array) -> float:
    short_loops()
    total = 0.0
    for p in range(len(model)):
        total += x[p] * log(x[p] * inverse[p])
    return total


@routine
def value(row: Row) -> float:
    total = _log_ratios(row.model, row.x, row.inverse)
    for j in range(row.rank):
        if row.point[j] > 0:
            total += row.point[j] * (row.sums[j] + row.alpha * row.point[j] / 2)
    return total


@routine
def _log_losses(h: Array, a: float, x: Array, inverse: Array, base: Array) -> float:
    short_loops()
    total = 0.0
    for p in range(len(h)):
        total -= x[p] * log(larger(1 - a * h[p] * inverse[p], np.float64(base[p] * inverse[p])))
    return total


@routine
def removal_cost(row: Row, j: int) -> float:
    """The rise in f if entry j is dropped, and no other moves."""
    a = row.point[j]
    lost = _log_losses(row.design[j, : len(row.model)], a, row.x, row.inverse, row.base)
    return lost - a * (row.sums[j] + row.alpha * a / 2)


@kernel
def descend(
    cells: Cells,
    terms: Terms,
    memory: Memory,
    points: Array,
    free: int,
    sweeps: int,
    gamma: float,
) -> None:
    """In place. Zeros may move in the first sweep, and there in the first `free` columns."""
    for i in range(len(points)):
        row = load(cells, terms, memory, i, points[i])
        for j in range(free):
            row.allowed[j] = row.sums[j] < np.inf
        rebuild(row)
        for _ in range(sweeps):
            sweep(row, gamma)
            for j in range(row.rank):
                row.allowed[j] = row.point[j] > 0
        for j in range(row.rank):
            points[i, j] = row.point[j]


@kernel
def values(cells: Cells, terms: Terms, memory: Memory, points: Array) -> None:
    """Overwrite the first entry of each row with its f."""
    for i in range(len(points)):
        row = load(cells, terms, memory, i, points[i])
        rebuild(row)
        points[i, 0] = value(row)


@kernel
def removal_costs(cells: Cells, terms: Terms, memory: Memory, points: Array) -> None:
    """Overwrite each entry with what dropping it costs beyond the first order."""
    for i in range(len(points)):
        row = load(cells, terms, memory, i, points[i])
        rebuild(row)
        for j in range(row.rank):
            if row.point[j] > 0:
                h, a = row.design[j, : len(row.model)], row.point[j]
                g, _, _ = moments(h, row.x, row.inverse)
                points[i, j] = max(_log_losses(h, a, row.x, row.inverse, row.base) - a * g, 0.0)


@kernel
def overshoot(new: Array, old: Array, weight: float, curvature: Array) -> float:
    """As `steps.overshoot`, but a falling entry goes on in its inverse, and so stays positive."""
    result = 0.0
    for i in range(new.shape[0]):
        for j in range(new.shape[1]):
            a, push = new[i, j], weight * (new[i, j] - old[i, j]) * (old[i, j] > 0)
            new[i, j] = a + push if push >= 0 else a * (a / (a - push))
            result += curvature[j] * np.float64(new[i, j] - old[i, j]) ** 2
    return result
