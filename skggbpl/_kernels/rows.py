"""Descent on one row a >= 0 of a factor, under any family.

With x the row's listed cells, w their weights, and h_j component j of the other factors there, a
row of `design`:

    m = base + sum of a_j h_j                                         the model at those cells
    f(a) = sum of w (value(x, m) - z m) + z a . sums + alpha |a|^2 / 2

`base` is `FLOOR` times x, plus the components that are fixed. `sums` adds w h_j up over all
observed cells. z is the family's `zero_slope`: unless it is 0, only nonzero cells are listed, and
the term with `sums` is all that the zeros cost.

A step minimises the quadratic model of f, and is then halved until f falls. An entry that makes up
under `FLOOR` of every cell is set to 0. A ridge would otherwise shrink a useless component without
end, and it would never count as empty.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skggbpl._kernels import design as designs
from skggbpl._kernels.cells import Arranged, row_model
from skggbpl._kernels.design import gather
from skggbpl._kernels.dispatch import by_family, formula, zero_slope
from skggbpl._kernels.jit import kernel, routine, signed, unsigned
from skggbpl._kernels.memory import LANES, aligned_empty
from skggbpl._kernels.vectors import (
    add_rows,
    larger,
    padded_length,
    pointer,
    seldom_loops,
    short_loops,
)
from skggbpl._typing import Array

# The model counts as this share of x more than it is, so that every loss is finite. A count that no
# component covers then costs 22 times its value, and any other moves by under 1e-10 x^2 / m.
FLOOR = 1e-10
# At a zero of X, curvature can grow without bound as m falls, and would trap entries at 0. So there
# it is taken at no less than this share of the row's mean. Below a beta of 1, so is the slope.
_FAINT = 1e-3

Memory: TypeAlias = tuple[Array, Array, Array, Array, Array]

_value, _slope, _curvature = formula("value"), formula("slope"), formula("curvature")


class Problems(NamedTuple):
    points: Array  # changed in place
    family: Any
    cells: Arranged
    values: tuple[Array, Array]  # of the cells, in float32 or else in float64: one code reads both
    alpha: float
    background: int  # so many first entries are always allowed, and have no saliency
    least: float  # of `base`, whose inverse is still finite
    sums: Array  # for each row, or for all; infinite for a component that is fixed
    fixed: Array  # for each row, or for none
    memory: Memory


class Row(NamedTuple):
    family: Any
    alpha: float
    design: Array
    model: Array
    change: Array  # in the model, by a step
    x: Array
    w: Array
    wx: Array
    base: Array
    inverse: Array  # 1 / m; this and the next two are as `differentiate` left them
    pull: Array  # w (z - slope)
    curvature: Array
    n_cells: int  # the vectors go on to a multiple of `LANES`, with copies that weigh 0
    rank: int
    point: Array
    sums: Array
    allowed: Array  # 1 where an entry may be nonzero, else 0
    members: Array  # a list of entries
    weights: Array  # and their values, or their steps


def memory(n_cells: int, rank: int, leaf: Array) -> Memory:
    design, indices = designs.memory(n_cells, rank, leaf)
    vectors = aligned_empty(10, len(indices), leaf.dtype)
    return design, vectors, np.empty((3, rank)), np.empty_like(indices), indices


@routine
def _read(problems: Problems, i: int) -> Row:
    """Row i at its point, with its support allowed; but with no design, and nothing fixed."""
    cells, start, at = problems.cells, problems.points[i], pointer
    design, vectors, entries, members, _ = problems.memory
    first, end = cells.fibres[cells.rows[i]], cells.fibres[cells.rows[i + 1]]
    n = (end - first + LANES - 1) & -LANES
    row = Row(
        problems.family, problems.alpha, design, vectors[0, :n], vectors[1, :n], at(vectors[2]),
        at(vectors[8]), at(vectors[9]), at(vectors[3]), at(vectors[4]), at(vectors[5]),
        at(vectors[6]), end - first, len(start), at(entries[0]), at(entries[1]), at(entries[2]),
        at(members), at(vectors[7]),
    )  # fmt: skip
    singles, doubles = problems.values
    if len(singles):
        _copy(row.x, singles[first:end])
    else:
        _copy(row.x, doubles[first:end])
    _copy(row.w, cells.weights[first:end])
    for p in range(row.n_cells, n):
        row.x[p] = row.x[row.n_cells - 1]
    _derive(
        row.model, row.x, row.w, row.wx, row.base, problems.least, row.n_cells, len(cells.weights)
    )
    sums = problems.sums[min(i, len(problems.sums) - 1)]
    for j in range(row.rank):
        row.sums[j], row.point[j], row.allowed[j] = sums[j], start[j], start[j] > 0
    return row


@routine
def _copy(out: Array, values: Array) -> None:
    short_loops()
    for p in range(len(values)):
        out[p] = values[p]


@routine
def _derive(
    cells: Array, x: Array, w: Array, wx: Array, base: Array, least: float, n: int, n_weights: int
) -> None:
    for p in range(padded_length(cells)):
        given = w[p]
        w[p] = (given if n_weights else 1) if p < n else 0
        wx[p], base[p] = w[p] * x[p], FLOOR * x[p] + least


@routine
def load(problems: Problems, i: int) -> Row:
    """Row i at its point, with its support allowed. The model is yet to be built."""
    seldom_loops()
    row, (design, vectors, _, _, indices) = _read(problems, i), problems.memory
    gather(problems.cells, i, design, indices)
    if len(problems.fixed):
        for j in range(row.rank):
            row.members[j], row.weights[j] = j, problems.fixed[i, j]
        add_rows(vectors[3, : len(row.model)], design, row.members, row.weights, row.rank)
    return row


@routine
def list_members(row: Row) -> int:
    """The nonzero entries."""
    short_loops()
    size = unsigned(0)
    for j in range(row.rank):
        row.members[size], row.weights[size] = j, row.point[j]
        size += unsigned(row.point[j] > 0)
    return signed(size)


@routine
def rebuild(row: Row) -> None:
    """Make the model that of the point."""
    _set(row.model, 1.0, row.base)
    add_rows(row.model, row.design, row.members, row.weights, list_members(row))


@routine
def _set(out: Array, weight: float, source: Array) -> None:
    for p in range(padded_length(out)):
        out[p] = weight * source[p]


@routine
def total(row: Row, values: Array) -> float:
    short_loops()
    result = 0.0
    for p in range(row.n_cells):
        result += values[p]
    return result


@routine
def size_of(row: Row) -> float:
    """The row's size on the scale of its loss: the sum of x^beta."""
    result = 0.0
    for p in range(padded_length(row.model)):
        result += row.wx[p] * _slope(row.family, 0.0, row.x[p] + row.base[p])
    return result


@routine
def differentiate(row: Row) -> None:
    faint = 0.0 if zero_slope(row.family) else _FAINT * total(row, row.x) / max(row.n_cells, 1)
    _differentiate(row.family, row.model, row.x, row.w, faint, row.inverse, row.pull, row.curvature)


@routine
def _differentiate(
    family: Any,
    model: Array,
    x: Array,
    w: Array,
    faint: float,
    inverse: Array,
    pull: Array,
    curvature: Array,
) -> None:
    caps = family.caps_slope and family.beta < 1
    for p in range(padded_length(model)):
        m = model[p] if zero_slope(family) else larger(model[p], faint * (x[p] == 0))
        pull[p] = w[p] * (zero_slope(family) - _slope(family, x[p], m if caps else model[p]))
        inverse[p], curvature[p] = 1 / m, w[p] * _curvature(family, x[p], m)


@routine
def moments(row: Row, j: int) -> tuple[float, float, float]:
    """Along entry j: the pull of the cells, their curvature, and its largest share of one."""
    h, g, c, peak = pointer(row.design[j]), 0.0, 0.0, 0.0
    for p in range(padded_length(row.model)):
        g += h[p] * row.pull[p]
        c += h[p] * row.curvature[p] * h[p]
        peak = larger(peak, h[p] * row.inverse[p])
    return g, c, peak


@routine
def push(row: Row, j: int) -> float:
    """The slope of f along entry j is this less the pull."""
    return zero_slope(row.family) * row.sums[j] + row.alpha * row.point[j]


@routine
def _cells_value(row: Row, direction: Array, length: float) -> float:
    """The sum in f, once the model has moved so."""
    result = 0.0
    for p in range(padded_length(row.model)):
        # A hair less, so that rounding leaves nothing in a cell that is emptied.
        moved = (1 - 1e-14) * row.model[p] + length * direction[p]
        x, m = np.float64(row.x[p]), larger(moved, np.float64(row.base[p]))
        result += row.w[p] * (_value(row.family, x, m) - zero_slope(row.family) * (m - FLOOR * x))
    return result


@routine
def value(row: Row) -> float:
    return _cells_value(row, row.x, 0.0) + _pushed(row)


@routine
def _pushed(row: Row) -> float:
    """The rest of f."""
    seldom_loops()
    result = 0.0
    for j in range(row.rank):
        if row.point[j] > 0:
            result += row.point[j] * (push(row, j) - row.alpha * row.point[j] / 2)
    return result


@routine
def rate_removals(row: Row, out: Array) -> None:
    """The rise in f if a nonzero entry is dropped, and no other moves."""
    seldom_loops()
    level = _cells_value(row, row.x, 0.0)
    for j in range(row.rank):
        a = row.point[j]
        if a > 0:
            lost = _cells_value(row, pointer(row.design[j]), -a) - level
            out[j] = lost - a * (push(row, j) - row.alpha * a / 2)


@routine
def advance(row: Row, size: int) -> float:
    """Take the listed steps, or a part of them that lowers f.

    Returns the largest relative change in the model that they asked for; 0 if no part would do.
    """
    seldom_loops()
    _set(row.change, 0.0, row.x)
    add_rows(row.change, row.design, row.members, row.weights, size)
    fall, rise = _extremes(row.change, row.inverse)
    length = step_length(row, size, fall)
    for s in range(size):
        row.point[row.members[s]] = max(row.point[row.members[s]] + length * row.weights[s], 0.0)
    rebuild(row)
    return max(fall, rise) if length else 0.0


@routine
def _extremes(change: Array, inverse: Array) -> tuple[float, float]:
    fall = rise = 0.0
    for p in range(padded_length(change)):
        fall, rise = larger(fall, -change[p] * inverse[p]), larger(rise, change[p] * inverse[p])
    return fall, rise


@by_family
def step_length(row: Row, size: int, fall: float) -> float:
    """The share of the listed steps to take. `fall` is the most that they lower a cell by."""
    level, length = _cells_value(row, row.x, 0.0), 1.0
    while length > FLOOR:
        trial = _cells_value(row, pointer(row.change), length)
        for s in range(size):
            step = length * row.weights[s]
            trial += step * (push(row, row.members[s]) + row.alpha * step / 2)
        if trial <= level:
            return length
        length /= 2
    return 0.0


@by_family
def sweep(row: Row, gamma: float) -> float:
    """Step each allowed entry in turn. Returns the largest relative change in the model."""
    differentiate(row)
    size = signed(0)
    for j in range(row.rank):
        if row.allowed[j]:
            (g, c, peak), old, h = moments(row, j), row.point[j], pointer(row.design[j])
            step = max((g - push(row, j)) / (gamma * (c + row.alpha)), -old)
            if not 0 < c < np.inf or max(old, old + step) * peak < FLOOR:
                step = -old * (old * peak < FLOOR)
            if step:
                row.members[size], row.weights[size], size = j, step, size + 1
                _follow(row.change, row.pull, row.curvature, h, step)
    return advance(row, size)


@routine
def _follow(cells: Array, pull: Array, curvature: Array, h: Array, step: float) -> None:
    """The pull after a step, by the quadratic model."""
    for p in range(padded_length(cells)):
        pull[p] -= step * h[p] * curvature[p]


@by_family
def admit(row: Row, free: int) -> None:
    """Allow those of the first `free` entries that may gain by leaving 0."""
    for j in range(free):
        row.allowed[j] = row.sums[j] < np.inf


@by_family
def lone_gain(row: Row, j: int, g: float, c: float) -> float:
    """About what an entry with these moments gains by leaving 0, if no other moves."""
    return (g - push(row, j)) ** 2 / (2 * (c + row.alpha))


@by_family
def share_out(row: Row) -> None:
    """A quick first move from a point whose model is far off, if the family has one."""


@kernel
def descend(problems: Problems, free: int, sweeps: int, gamma: float) -> None:
    """Step in place. Zeros may move in the first sweep, and there in the first `free` columns."""
    seldom_loops()
    for i in range(len(problems.points)):
        row, out = load(problems, i), problems.points[i]
        rebuild(row)
        admit(row, free)
        for _ in range(sweeps):
            sweep(row, gamma)
            for j in range(row.rank):
                row.allowed[j] = row.point[j] > 0
        for j in range(row.rank):
            out[j] = row.point[j]


@kernel
def values(problems: Problems) -> float:
    """The sum of f over the rows. It needs no design, which would take most of the time."""
    seldom_loops()
    vectors, result = problems.memory[1], 0.0
    for i in range(len(problems.points)):
        row = _read(problems, i)
        for j in range(row.rank):
            row.weights[j] = row.point[j] + (problems.fixed[i, j] if len(problems.fixed) else 0)
        product = vectors[4, : problems.cells.leaf.shape[1]]
        row_model(problems.cells, i, vectors[7, : row.rank], product, row.change)
        for p in range(row.n_cells, len(row.change)):
            row.change[p] = row.x[p]
        _set(row.model, 1.0, row.base)
        result += _cells_value(row, pointer(row.change), 1.0) + _pushed(row)
    return result


@kernel
def removal_costs(problems: Problems) -> None:
    """Overwrite each entry with what dropping it costs beyond the first order."""
    seldom_loops()
    for i in range(len(problems.points)):
        row, out = load(problems, i), problems.points[i]
        rebuild(row)
        differentiate(row)
        rate_removals(row, pointer(out))
        for j in range(row.rank):
            a = row.point[j]
            if a > 0:
                slope = push(row, j) - moments(row, j)[0]
                out[j] = max(out[j] + a * (slope - row.alpha * a / 2), 0.0)
