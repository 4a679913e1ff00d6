"""The fast path of `newton` for the squared loss.

Stepwise regression finds the support of each row a that minimises a H a / 2 - a . target.
Stored models encode through these kernels, so their choices, ties included, must stay as they are.
"""

from typing import NamedTuple

import numpy as np

from skggbpl._kernels import tableau as table
from skggbpl._kernels.jit import kernel, routine, signed, unsigned
from skggbpl._kernels.tableau import DEPENDENT, MEMBERS, WIDTH, Tableau, is_stale, pivot, settle
from skggbpl._kernels.vectors import add_rows, short_loops
from skggbpl._typing import Array

# A slope below this share of its target is rounding.
_FLAT = 1e-10
# An entry that gains below this share of what its row does is rounding.
_ROUNDING = 1e-14
# A later choice must win by this share, so that rounding does not settle ties.
CLEARLY = 1e-7


class Problems(NamedTuple):
    rows: Array  # changed in place
    target: Array
    hessians: Array  # one for each row, or one for all
    background: int  # so many first entries have no saliency, and count towards no size
    memory: table.Memory
    spare: Array  # scratch: a row for each component, and three more


class Appraisal(NamedTuple):
    """How entries are valued; and what may be left out, if it is known where the cut will fall."""

    entries: int  # a row first takes in up to this many
    outsiders: int  # from this many, which have the steepest slopes
    floors: Array  # by component: the least saliency of a newcomer
    ceiling: float  # a saliency above this may be approximate
    weights: Array  # entry j is charged weights[j] times the penalty
    min_size: int  # the saliency of a row's best entries, this many, may be approximate too
    tries: int  # where a drop's cost can only be estimated, this many candidates are refitted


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
                best, record = signed(t), (1 + CLEARLY) * gain
    return best


@routine
def _cheapest(tableau: Tableau, weights: Array, background: int) -> tuple[int, float]:
    """The position of the member that costs least to drop, for its weight; and that penalty."""
    short_loops()
    cheapest, record = 0, np.inf
    for s in range(tableau.n[MEMBERS]):
        value, diagonal = tableau.value[tableau.slots[s]], tableau.diagonal[tableau.slots[s]]
        penalty = -value * value / (2 * diagonal * weights[tableau.order[s]])
        if (penalty * (1 + CLEARLY) < record) & (tableau.order[s] >= background):
            cheapest, record = s, penalty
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
def _write_saliencies(
    tableau: Tableau, weights: Array, hull: Array, full: int, rounding: float, out: Array
) -> None:
    """Entries that left get their segment's slope; the rest, their cost on top of the last."""
    short_loops()
    order, s, dearest = tableau.order, tableau.n[MEMBERS], 0.0
    while s < full:
        penalty = hull[0, s] / hull[1, s] if hull[0, s] > rounding else 0.0
        for t in range(s, signed(hull[2, s])):
            out[order[t]] = penalty * weights[order[t]]
        s, dearest = signed(hull[2, s]), penalty if penalty > dearest else dearest
    for s in range(tableau.n[MEMBERS]):
        value, diagonal = tableau.value[tableau.slots[s]], tableau.diagonal[tableau.slots[s]]
        out[order[s]] = dearest * weights[order[s]] - value * value / (2 * diagonal)


@routine
def _note_norms(tableau: Tableau, hessians: Array, i: int) -> int:
    """Copy the diagonal of row i's Hessian, and return the place of that Hessian."""
    for j in range(hessians.shape[1] if i < len(hessians) else 0):
        tableau.norms[j] = hessians[i, j, j]
    return min(i, len(hessians) - 1)


@routine
def _is_idle(tableau: Tableau, row: Array, target: Array, entries: int, floors: Array) -> bool:
    """Whether the row is 0, and will stay so."""
    short_loops()
    live = False
    for j in range(len(row)):
        live |= row[j] > 0
    for j in range(len(row) if entries and not live else 0):
        live |= target[j] * abs(target[j]) > 2 * floors[j] * tableau.norms[j]
    return not live


@routine
def _grow(tableau: Tableau, hessian: Array, target: Array, entries: int, floors: Array) -> None:
    """Take in the best newcomers, as Lawson and Hanson do."""
    n = tableau.n
    for _ in range(entries):
        best = _best_newcomer(tableau, target, floors)
        if best < 0:
            return
        pivot(tableau, hessian, best)
        settle(tableau, hessian, target, n[MEMBERS], n[WIDTH] if is_stale(n) else signed(-1))


@routine
def _set_floors(tableau: Tableau, target: Array, floor: float, share: float, out: Array) -> None:
    best = 0.0
    for j in range(len(target) if floor else 0):
        if target[j] * abs(target[j]) > best * tableau.norms[j]:
            best = target[j] * target[j] / tableau.norms[j]
    for j in range(len(target)):
        out[j] = min(floor, min(share, 0.25) * best)  # the best entry gains half of that


@routine
def _write_point(tableau: Tableau, width: int, out: Array) -> None:
    for t in range(width):
        out[tableau.order[t]] = tableau.value[tableau.slots[t]] if t < tableau.n[MEMBERS] else 0.0


@kernel
def solve(problems: Problems, entries: int, floor: float, share: float) -> None:
    """Minimise each row on its support, and on up to `entries` more.

    Each must gain `floor`, or `share` of twice what the row's best entry gains alone.
    """
    rows, target, hessians, _, memory, spare = problems
    tableau, floors, outsiders = table.over(memory), spare[1], rows.shape[1] if entries else 0
    for i in range(len(rows)):
        hessian = hessians[_note_norms(tableau, hessians, i)]
        _set_floors(tableau, target[i], floor, share, floors)
        if not _is_idle(tableau, rows[i], target[i], entries, floors):
            size, width = _line_up(tableau, rows[i], hessian, target[i], outsiders, spare)
            settle(tableau, hessian, target[i], size, width)
            _grow(tableau, hessian, target[i], entries, floors)
            _write_point(tableau, width, rows[i])


@kernel
def appraise(problems: Problems, options: Appraisal) -> None:
    """Overwrite each entry with its saliency.

    Members leave one by one. The saliencies are the slopes of that path's lower convex hull, so
    cutting at any penalty gives the point of the path that is best there.
    """
    short_loops()
    rows, target, hessians, background, memory, spare = problems
    entries, outsiders, floors, ceiling, weights, min_size, _ = options
    tableau, walk_on = table.over(memory), signed(-1)
    n, order = tableau.n, tableau.order
    for i in range(len(rows)):
        hessian, wanted = hessians[_note_norms(tableau, hessians, i)], target[i]
        if _is_idle(tableau, rows[i], wanted, entries, floors):
            continue
        size, width = _line_up(tableau, rows[i], hessian, wanted, outsiders, spare)
        settle(tableau, hessian, wanted, size, width)
        _grow(tableau, hessian, wanted, entries, floors)
        _write_point(tableau, width, rows[i])

        full, total = n[MEMBERS], 0.0
        spare[0, full] = spare[1, full] = 0.0
        while n[MEMBERS] > min_size + (background if min_size else 0):
            cheapest, penalty = _cheapest(tableau, weights, background)
            if penalty > ceiling or order[cheapest] < background:
                break
            size, rise = n[MEMBERS], pivot(tableau, hessian, cheapest)
            narrow = is_stale(n) or n[WIDTH] > 2 * size + 16
            rise += settle(tableau, hessian, wanted, size - 1, size - 1 if narrow else walk_on)
            _extend_hull(tableau, weights, rise, size, spare)
            total += abs(rise)
        _write_saliencies(tableau, weights, spare, full, _ROUNDING * total, rows[i])
        for j in range(background):
            rows[i, j] = 0.0


@routine
def _best_single(
    tableau: Tableau, penalties: Array, background: int, max_size: int, least: float
) -> int:
    """The position whose move in or out gains most, and over `least`; or -1."""
    short_loops()
    size, best, record = tableau.n[MEMBERS], -1, least
    room = max_size - size
    for s in range(size):
        room += tableau.order[s] < background
    for t in range(tableau.n[WIDTH] if room > 0 or background else size):
        value, diagonal = tableau.value[tableau.slots[t]], tableau.diagonal[tableau.slots[t]]
        j = tableau.order[t]
        gain = value * value / (2 * diagonal) + (penalties[j] if t < size else -penalties[j])
        if gain > record and (
            t < size
            or (
                value > 0
                and diagonal > DEPENDENT * tableau.norms[j] > 0
                and (room > 0 or j < background)
            )
        ):
            best, record = t, gain + least
    return best


@routine
def _best_swap(
    tableau: Tableau, penalties: Array, background: int, least: float, spare: Array
) -> tuple[int, int]:
    """The positions to leave and to enter that gain most, and over `least`; or -1."""
    short_loops()
    order, slots, value, diagonal = tableau.order, tableau.slots, tableau.value, tableau.diagonal
    size, width, charged, rows = tableau.n[MEMBERS], tableau.n[WIDTH], spare[0], spare[3:]
    for t in range(width):
        charged[slots[t]] = penalties[order[t]] if t >= size else np.inf
    out, into, record = -1, -1, least
    for s in range(size):
        p = slots[s]
        scale, row, shift = -1 / diagonal[p], rows[p], -value[p] / diagonal[p]
        saving, any_beats = penalties[order[s]] - shift * value[p] / 2, False
        # An outsider's slope and curvature once s has left. Few members have a good swap.
        for u in range(width):
            slope, curvature = value[u] + row[u] * shift, diagonal[u] + row[u] * row[u] * scale
            bar = 2 * curvature * (record + charged[u] - saving)
            any_beats |= (slope * abs(slope) > bar) & (curvature > 0)
        for t in range(size, width if any_beats and order[s] >= background else 0):
            q = slots[t]
            slope, curvature = value[q] + row[q] * shift, diagonal[q] + row[q] * row[q] * scale
            bar = 2 * curvature * (record + charged[q] - saving)
            if slope * abs(slope) > bar and curvature > DEPENDENT * tableau.norms[order[t]] > 0:
                out, into = s, t
                record = slope * slope / (2 * curvature) - charged[q] + saving + least
    return out, into


@kernel
def search(problems: Problems, row_penalties: Array, max_size: int) -> None:
    """Add, drop and swap entries while that lowers the value plus the entries' penalties.

    Searches from `rows` and from 0, which often end apart, and keeps the better.
    """
    short_loops()
    rows, target, hessians, background, memory, spare = problems
    tableau = table.over(memory)
    n, order, slots, rank = tableau.n, tableau.order, tableau.slots, rows.shape[1]
    for i in range(len(rows)):
        hessian, penalties, record = (
            hessians[_note_norms(tableau, hessians, i)],
            row_penalties[i],
            np.inf,
        )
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
                    paid += penalties[order[s]]
                cost, least = paid - fit, _FLAT * abs(fit)
                # A move can gain less than it promised, where others then go to 0.
                if not cost < last - least / 2:
                    break
                if cost < record - least / 2:
                    record = cost
                    _write_point(tableau, rank, rows[i])
                first, second = _best_single(tableau, penalties, background, max_size, least), -1
                if first < 0:
                    table.update_rows(tableau, spare[3:])
                    first, second = _best_swap(tableau, penalties, background, least, spare)
                for position in (first, second):
                    if position >= 0:
                        pivot(tableau, hessian, position)
                size, width, last = n[MEMBERS], rank if is_stale(n) else -1, cost
