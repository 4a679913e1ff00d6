"""Stepwise regression: the support of each row a that minimises a H a / 2 - a . target.

`hessians` holds one matrix for each row, or one for all. `spare` is scratch: three rows
or, for a search, a row for each component more. `rows` are changed in place. The first
`exempt` entries are the background, which has no worth and counts towards no size. Stored models
encode through these kernels, so their choices, ties included, must stay as they are.
"""

import numpy as np

from skggbpl._kernels import kernel, routine, signed, unsigned
from skggbpl._kernels.tableau import (
    DEPENDENT,
    MEMBERS,
    WIDTH,
    Memory,
    Tableau,
    is_stale,
    over,
    pivot,
    settle,
    update_rows,
)
from skggbpl._kernels.vectors import add_rows, short_loops
from skggbpl._typing import Array

# A slope below this share of its target is rounding.
_FLAT = 1e-10
# An entry that gains below this share of what its row does is rounding.
_ROUNDING = 1e-14
# A later choice must win by this factor, so that rounding does not settle ties.
_CLEARLY = 1 + 1e-7


@routine
def _line_up(
    tableau: Tableau, start: Array, hessian: Array, target: Array, outsiders: int, spare: Array
) -> tuple[int, int]:
    """Order the support of `start`, then the `outsiders` that would gain most on their own.

    Returns the size of the support, and of both together.
    """
    short_loops()
    order, point, weights, rank = tableau.order, tableau.point, tableau.weights, len(start)
    given = unsigned(0)
    for j in range(rank):
        order[given] = j
        given += unsigned(start[j] > 0)
    width = size = signed(given)
    if size + outsiders >= rank:
        for j in range(rank - 1, -1, -1):
            order[width] = j
            width += not start[j] > 0  # NaN too: every component must be listed
    elif outsiders:
        gains = spare[0, :rank]
        for s in range(size):
            weights[s] = -start[order[s]]
        for j in range(rank):
            gains[j] = target[j]
        add_rows(gains, hessian, order, weights, size)
        bar = 0.0
        for j in range(rank):
            if (gains[j] * abs(gains[j]) > bar * tableau.norms[j]) & (start[j] <= 0):
                width = min(width + 1, size + outsiders)
                t, gain = width - 1, gains[j] ** 2 / tableau.norms[j]
                while t > size and weights[t - 1] < gain:
                    order[t], weights[t] = order[t - 1], weights[t - 1]
                    t -= 1
                order[t], weights[t] = j, gain
                bar = weights[width - 1] if width == size + outsiders else 0.0
    for t in range(width):
        point[t] = start[order[t]]
    return size, width


@routine
def _best_newcomer(tableau: Tableau, target: Array, floors: Array) -> int:
    """The position of the outsider that gains most, and at least its floor; or -1."""
    short_loops()
    best, record = signed(-1), 0.0
    for t in range(unsigned(tableau.n[MEMBERS]), unsigned(tableau.n[WIDTH])):
        slope, curvature = tableau.value[tableau.slots[t]], tableau.diagonal[tableau.slots[t]]
        if slope * abs(slope) > record * curvature:
            j, gain = tableau.order[t], slope * slope / curvature
            independent = curvature > DEPENDENT * tableau.norms[j] > 0
            if independent & (slope > _FLAT * abs(target[j])) & (gain >= 2 * floors[j]):
                best, record = signed(t), _CLEARLY * gain
    return best


@routine
def _cheapest(tableau: Tableau, weights: Array, exempt: int) -> tuple[int, float]:
    """The position of the member that costs least to drop, for its weight; and that price."""
    short_loops()
    cheapest, record = 0, np.inf
    for s in range(tableau.n[MEMBERS]):
        value, diagonal = tableau.value[tableau.slots[s]], tableau.diagonal[tableau.slots[s]]
        price = -value * value / (2 * diagonal * weights[tableau.order[s]])
        if (price * _CLEARLY < record) & (tableau.order[s] >= exempt):
            cheapest, record = s, price
    return cheapest, record


@routine
def _extend_hull(tableau: Tableau, weights: Array, rise: float, end: int, hull: Array) -> None:
    """Add the step that dropped the positions from the last member's up to `end`.

    `hull` has a segment's rise, weight and end, at the position where it begins.
    """
    short_loops()
    first, mass = tableau.n[MEMBERS], 0.0
    for s in range(first, end):
        mass += weights[tableau.order[s]]
    while hull[0, end] * mass > rise * hull[1, end]:
        rise, mass, end = rise + hull[0, end], mass + hull[1, end], signed(hull[2, end])
    hull[0, first], hull[1, first], hull[2, first] = rise, mass, end


@routine
def _write_worths(
    tableau: Tableau, weights: Array, hull: Array, full: int, rounding: float, out: Array
) -> None:
    """Entries that left get their segment's slope; the rest, their cost on top of the last."""
    short_loops()
    order, s, dearest = tableau.order, tableau.n[MEMBERS], 0.0
    while s < full:
        price = hull[0, s] / hull[1, s] if hull[0, s] > rounding else 0.0
        for t in range(s, signed(hull[2, s])):
            out[order[t]] = price * weights[order[t]]
        s, dearest = signed(hull[2, s]), price if price > dearest else dearest
    for s in range(tableau.n[MEMBERS]):
        value, diagonal = tableau.value[tableau.slots[s]], tableau.diagonal[tableau.slots[s]]
        out[order[s]] = dearest * weights[order[s]] - value * value / (2 * diagonal)


@kernel
def solve(
    rows: Array,
    target: Array,
    hessians: Array,
    exempt: int,
    entries: int,
    outsiders: int,
    floors: Array,
    ceiling: float,
    weights: Array,
    min_size: int,
    memory: Memory,
    spare: Array,
) -> None:
    """Minimise each row on its support in `rows`, and on up to `entries` more.

    With enough entries and outsiders this solves nonnegative least squares, in the manner
    of Lawson and Hanson.

    Given `weights`, write each entry's worth instead. Members leave one by one, entry j
    being charged `weights[j]` times the price. The worths are the slopes of that path's
    lower convex hull, so cutting at any price gives the point of the path that is best
    there. The walk ends early at `min_size` members, or at a price above `ceiling`.
    """
    short_loops()
    tableau = over(memory)
    n, order, norms = tableau.n, tableau.order, tableau.norms
    rank, walk_on = rows.shape[1], signed(-1)
    for i in range(len(rows)):
        hessian, wanted, live = hessians[min(i, len(hessians) - 1)], target[i], False
        for j in range(rank if i < len(hessians) else 0):
            norms[j] = hessian[j, j]
        for j in range(rank):
            live |= rows[i, j] > 0
        for j in range(rank if entries and not live else 0):
            live |= wanted[j] * abs(wanted[j]) > 2 * floors[j] * norms[j]
        if not live:
            continue
        # With no weights, shortlists follow each other until one brings nothing new.
        left, solved = entries, False
        while True:
            size, width = _line_up(tableau, rows[i], hessian, wanted, outsiders, spare)
            if solved and width == size:
                break
            settle(tableau, hessian, wanted, size, width)
            before = left
            for _ in range(before):
                best = _best_newcomer(tableau, wanted, floors)
                if best < 0:
                    break
                pivot(tableau, hessian, best)
                settle(tableau, hessian, wanted, n[MEMBERS], n[WIDTH] if is_stale(n) else walk_on)
                left -= 1
            for t in range(width):
                rows[i, order[t]] = tableau.value[tableau.slots[t]] if t < n[MEMBERS] else 0.0
            if len(weights) or not left or width == rank or (solved and left == before):
                break
            solved = True
        if not len(weights):
            continue

        full, total = n[MEMBERS], 0.0
        spare[0, full] = spare[1, full] = 0.0
        while n[MEMBERS] > min_size + (exempt if min_size else 0):
            cheapest, price = _cheapest(tableau, weights, exempt)
            if price > ceiling or order[cheapest] < exempt:
                break
            size, rise = n[MEMBERS], pivot(tableau, hessian, cheapest)
            narrow = is_stale(n) or n[WIDTH] > 2 * size + 16
            rise += settle(tableau, hessian, wanted, size - 1, size - 1 if narrow else walk_on)
            _extend_hull(tableau, weights, rise, size, spare)
            total += abs(rise)
        _write_worths(tableau, weights, spare, full, _ROUNDING * total, rows[i])
        for j in range(exempt):
            rows[i, j] = 0.0


@routine
def _best_single(tableau: Tableau, prices: Array, exempt: int, max_size: int, least: float) -> int:
    """The position whose move in or out gains most, and over `least`; or -1."""
    short_loops()
    size, best, record = tableau.n[MEMBERS], -1, least
    room = max_size - size
    for s in range(size):
        room += tableau.order[s] < exempt
    for t in range(tableau.n[WIDTH] if room > 0 or exempt else size):
        value, diagonal = tableau.value[tableau.slots[t]], tableau.diagonal[tableau.slots[t]]
        j = tableau.order[t]
        gain = value * value / (2 * diagonal) + (prices[j] if t < size else -prices[j])
        if gain > record and (
            t < size
            or (
                value > 0
                and diagonal > DEPENDENT * tableau.norms[j] > 0
                and (room > 0 or j < exempt)
            )
        ):
            best, record = t, gain + least
    return best


@routine
def _best_swap(
    tableau: Tableau, prices: Array, exempt: int, least: float, spare: Array
) -> tuple[int, int]:
    """The positions to leave and to enter that gain most, and over `least`; or -1."""
    short_loops()
    order, slots, value, diagonal = tableau.order, tableau.slots, tableau.value, tableau.diagonal
    size, width, charged, rows = tableau.n[MEMBERS], tableau.n[WIDTH], spare[0], spare[3:]
    for t in range(width):
        charged[slots[t]] = prices[order[t]] if t >= size else np.inf
    out, into, record = -1, -1, least
    for s in range(size):
        p = slots[s]
        scale, row, shift = -1 / diagonal[p], rows[p], -value[p] / diagonal[p]
        saving, any_beats = prices[order[s]] - shift * value[p] / 2, False
        # An outsider's slope and curvature once s has left. Few members have a good swap.
        for u in range(width):
            slope, curvature = value[u] + row[u] * shift, diagonal[u] + row[u] * row[u] * scale
            bar = 2 * curvature * (record + charged[u] - saving)
            any_beats |= (slope * abs(slope) > bar) & (curvature > 0)
        for t in range(size, width if any_beats and order[s] >= exempt else 0):
            q = slots[t]
            slope, curvature = value[q] + row[q] * shift, diagonal[q] + row[q] * row[q] * scale
            bar = 2 * curvature * (record + charged[q] - saving)
            if slope * abs(slope) > bar and curvature > DEPENDENT * tableau.norms[order[t]] > 0:
                out, into = s, t
                record = slope * slope / (2 * curvature) - charged[q] + saving + least
    return out, into


@kernel
def search(
    rows: Array,
    target: Array,
    hessians: Array,
    exempt: int,
    prices: Array,
    max_size: int,
    memory: Memory,
    spare: Array,
) -> None:
    """Add, drop and swap entries while that lowers the value plus the entries' prices.

    Searches from `rows` and from 0, which often end apart, and keeps the better.
    """
    short_loops()
    tableau = over(memory)
    n, order, slots, rank = tableau.n, tableau.order, tableau.slots, rows.shape[1]
    for i in range(len(rows)):
        hessian, record = hessians[min(i, len(hessians) - 1)], np.inf
        for j in range(rank if i < len(hessians) else 0):
            tableau.norms[j] = hessian[j, j]
        for from_zero in range(2):
            size, width = _line_up(tableau, rows[i], hessian, target[i], rank, spare)
            for t in range(rank if from_zero else 0):
                size, order[t], tableau.point[t] = 0, rank - 1 - t, 0.0
            last = np.inf
            while True:
                settle(tableau, hessian, target[i], size, width)
                fit = paid = 0.0
                for s in range(n[MEMBERS]):
                    fit += tableau.value[slots[s]] * target[i, order[s]] / 2
                    paid += prices[order[s]]
                cost, least = paid - fit, _FLAT * abs(fit)
                # A move can gain less than it promised, where others then go to 0.
                if not cost < last - least / 2:
                    break
                if cost < record - least / 2:
                    record = cost
                    for t in range(rank):
                        rows[i, order[t]] = tableau.value[slots[t]] if t < n[MEMBERS] else 0.0
                first, second = _best_single(tableau, prices, exempt, max_size, least), -1
                if first < 0:
                    update_rows(tableau, spare[3:])
                    first, second = _best_swap(tableau, prices, exempt, least, spare)
                for position in (first, second):
                    if position >= 0:
                        pivot(tableau, hessian, position)
                size, width, last = n[MEMBERS], rank if is_stale(n) else -1, cost
