"""Newton's method on the `rows` of any family, and the search over their supports.

A support is fitted by sweeps that alternate with Newton steps. The quadratic model says
little of what dropping an entry costs, since the loss may run off towards the floor. So an
estimate only orders the candidates, and the cost is that of an actual refit. For the squared
loss that estimate is exact, which `supports` turns into a fast path.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from skggbpl._kernels import rows, tableau
from skggbpl._kernels.design import dot_rows
from skggbpl._kernels.jit import kernel, routine, signed
from skggbpl._kernels.rows import Problems, Row, push, rebuild, sweep, value
from skggbpl._kernels.supports import CLEARLY, Appraisal
from skggbpl._kernels.tableau import MEMBERS, Tableau, over, settle
from skggbpl._kernels.vectors import padded_length, pointer, seldom_loops
from skggbpl._typing import Array

# A fit ends once no cell of the model changes by more than this share. Newton's method
# then leaves about its square: enough to compare supports, or to be the minimiser.
_OUTLINE, _ROUGH, _FINE = 2.0, 0.1, 1e-5
_MOST_ROUNDS = 60
# A row with fewer cells than entries has a singular Hessian; this share of the diagonal is
# added. The step then runs along the null space until an entry reaches 0.
_DAMPING = 1e-7
# A search tries this many outsiders, and for each this many members to give up.
_OUTSIDERS, _TRIES = 8, 3
# An estimate can be too high, so a search tries a member if this share of it would pay.
_HOPE = 0.2

Scratch: TypeAlias = tuple[tableau.Memory, Array, Array]


class Work(NamedTuple):
    tableau: Tableau
    hessian: Array
    target: Array
    slopes: Array
    overlaps: Array  # by entry: the share of its curvature that a refit of the others leaves
    estimates: Array
    gains: Array
    before: Array  # the point before a trial drop
    best: Array  # and after the best one
    kept: Array  # the point that a search would return to
    steps: Array  # by entry: the step of the walk at which it left
    rises: Array  # by segment of the walk's hull
    masses: Array
    ends: Array
    ones: Array


def scratch(problems: Problems) -> Scratch:
    rank = problems.points.shape[1]
    return tableau.memory(rank), np.empty((rank, rank)), np.ones((13, rank + 1))


@routine
def _work(scratch: Scratch) -> Work:
    (memory, hessian, v), at = scratch, pointer
    return Work(
        over(memory), hessian, v[0], at(v[1]), at(v[2]), at(v[3]), at(v[4]), at(v[5]), at(v[6]),
        at(v[7]), at(v[8]), at(v[9]), at(v[10]), at(v[11]), at(v[12]),
    )  # fmt: skip


@routine
def _weigh(out: Array, h: Array, pull: Array, curvature: Array) -> float:
    """out = h times the curvature. Returns the pull along h."""
    g = 0.0
    for p in range(padded_length(out)):
        out[p] = h[p] * curvature[p]
        g += h[p] * pull[p]
    return g


@routine
def _newton(row: Row, work: Work) -> float:
    """A step on the nonzero entries. Returns the largest relative change that it asked for."""
    seldom_loops()
    rows.differentiate(row)
    size, spare, hessian, table = rows.list_members(row), row.change, work.hessian, work.tableau
    for s in range(size):
        j = row.members[s]
        g = _weigh(spare, pointer(row.design[j]), row.pull, row.curvature)
        work.slopes[s] = g - push(row, j)
        dot_rows(spare, row.design, signed(0), row.members, s, pointer(hessian[s]))
        hessian[s, s] = (hessian[s, s] + row.alpha) * (1 + _DAMPING)
        table.order[s], table.point[s], table.norms[s] = s, row.point[j], hessian[s, s]
    for s in range(size):
        target = work.slopes[s]
        for t in range(size):
            hessian[s, t] = hessian[max(s, t), min(s, t)]
            target += hessian[s, t] * table.point[t]
        work.target[s] = target
    settle(table, hessian, work.target, size, size)
    for s in range(size):
        row.weights[s] = -row.weights[s]
    for t in range(table.n[MEMBERS]):
        s = table.order[t]
        row.weights[s] += table.point[t]
        work.overlaps[row.members[s]] = -1 / (table.diagonal[table.slots[t]] * hessian[s, s])
    return rows.advance(row, size)


@routine
def _refit(row: Row, work: Work, tolerance: float) -> None:
    """Minimise over the allowed entries."""
    seldom_loops()
    for j in range(row.rank):
        work.overlaps[j] = 1.0
    for _ in range(_MOST_ROUNDS):
        swept = sweep(row, 1.0)
        if _newton(row, work) <= tolerance and (swept <= tolerance or tolerance >= _ROUGH):
            break


@routine
def _begin(row: Row, work: Work, background: int, tolerance: float) -> None:
    """The same from no start: the allowed entries begin with equal shares of the sum of x."""
    seldom_loops()
    size = 0
    for j in range(row.rank):
        row.allowed[j] = (row.allowed[j] > 0 or j < background) and row.sums[j] < np.inf
        size += row.allowed[j] > 0
    share = rows.total(row, row.wx) / max(size, 1)
    for j in range(row.rank):
        row.point[j] = share / row.sums[j] if row.allowed[j] and row.sums[j] > 0 else 0.0
    rebuild(row)
    rows.share_out(row)
    sweep(row, 1.0)
    _refit(row, work, tolerance)


@routine
def _store(row: Row, out: Array) -> None:
    seldom_loops()
    for j in range(row.rank):
        out[j] = row.point[j]


@routine
def _restore(row: Row, point: Array, background: int) -> None:
    """Go to the point, and allow only its support."""
    seldom_loops()
    for j in range(row.rank):
        row.point[j] = point[j]
        row.allowed[j] = point[j] > 0 or (j < background and row.sums[j] < np.inf)
    rebuild(row)


@routine
def _rate_outsiders(row: Row, work: Work, background: int) -> None:
    """What each would gain on its own; 0 for members."""
    seldom_loops()
    rows.differentiate(row)
    for j in range(row.rank):
        work.gains[j] = 0.0
        if j >= background and row.point[j] == 0 and row.sums[j] < np.inf:
            g, c, _ = rows.moments(row, j)
            if g > (1 + CLEARLY) * push(row, j) and c > 0:
                work.gains[j] = rows.lone_gain(row, j, g, c)


@routine
def _take_largest(scores: Array, count: int, weights: Array) -> int:
    """The index of the largest positive score for its weight, which is cleared; or -1."""
    seldom_loops()
    best, record = signed(-1), 0.0
    for j in range(count):
        if scores[j] > record * weights[j]:
            best, record = j, scores[j] / weights[j] * (1 + CLEARLY)
    if best >= 0:
        scores[best] = 0.0
    return best


@routine
def _rate_members(row: Row, work: Work, background: int) -> int:
    """Estimate what dropping each costs after a refit; infinite for others. Returns their count."""
    seldom_loops()
    size = 0
    rows.rate_removals(row, work.estimates)
    for j in range(row.rank):
        is_member = j >= background and row.point[j] > 0
        work.estimates[j] = max(work.estimates[j], 0.0) * work.overlaps[j] if is_member else np.inf
        size += is_member
    return size


@routine
def _cheapest(row: Row, work: Work, weights: Array, penalties: Array) -> tuple[int, float]:
    """The member with the least estimate, less its penalty and over its weight; or -1."""
    cheapest, record = signed(-1), np.inf
    for j in range(row.rank):
        cost = (work.estimates[j] - penalties[j]) / weights[j]
        if cost + CLEARLY * abs(cost) < record:
            cheapest, record = j, cost
    return cheapest, record


@routine
def _drop_best(
    row: Row, work: Work, background: int, weights: Array, penalties: Array, tries: int, bar: float
) -> float:
    """Drop the member that costs least, as `_cheapest` reckons it, of those estimated below `bar`.

    Returns the new f; or infinity, with the row as it was, if there is none.
    """
    seldom_loops()
    level, result = value(row), np.inf
    _store(row, work.before)
    _store(row, work.best)
    for _ in range(tries):
        j, estimate = _cheapest(row, work, weights, penalties)
        if not estimate < bar:
            break
        saved, work.before[j], work.estimates[j] = work.before[j], 0.0, np.inf
        _restore(row, work.before, background)
        rows.share_out(row)
        _refit(row, work, _ROUGH)
        work.before[j], trial = saved, value(row)
        if trial < np.inf and (
            result == np.inf or (trial - level - penalties[j]) / weights[j] < bar
        ):
            result, bar = trial, min(bar, (trial - level - penalties[j]) / weights[j])
            _store(row, work.best)
    _restore(row, work.best, background)
    return result


@kernel
def solve(problems: Problems, roughly: bool, scratch: Scratch) -> None:
    """Minimise each row on its support."""
    seldom_loops()
    work, points, background = _work(scratch), problems.points, problems.background
    for i in range(len(points)):
        row = rows.load(problems, i)
        _begin(row, work, background, _OUTLINE if roughly else _FINE)
        _store(row, pointer(points[i]))


@kernel
def appraise(problems: Problems, options: Appraisal, scratch: Scratch) -> None:
    """Overwrite each entry with its saliency, as `supports.appraise` does."""
    seldom_loops()
    entries, _, _, ceiling, weights, min_size, tries = options
    work, points, background = _work(scratch), problems.points, problems.background
    rank, charges = points.shape[1], pointer(weights)
    for j in range(rank):
        work.kept[j] = 0.0  # no entry has a penalty
    for i in range(len(points)):
        row, out = rows.load(problems, i), points[i]
        _restore(row, pointer(out), background)
        sweep(row, 1.0)
        if entries:
            _rate_outsiders(row, work, background)
        for _ in range(entries):
            j = _take_largest(work.gains, rank, charges)
            if j >= 0:
                row.allowed[j] = 1
        _refit(row, work, _ROUGH)

        # Walk down, merging each step into the hull's segments while they are steeper.
        level, n_steps, n_segments = value(row), 0, 0
        for j in range(rank):
            work.steps[j], out[j] = np.inf if j >= background and row.point[j] > 0 else -1.0, 0.0
        while _rate_members(row, work, background) > min_size:
            lower = _drop_best(row, work, background, charges, work.kept, tries, ceiling)
            if lower == np.inf:
                break
            rise, mass, level = lower - level, 0.0, lower
            for j in range(rank):
                if work.steps[j] == np.inf and row.point[j] == 0:
                    work.steps[j], mass = n_steps, mass + weights[j]
            n_steps += 1
            while (
                n_segments
                and work.rises[n_segments - 1] * mass > rise * work.masses[n_segments - 1]
            ):
                n_segments -= 1
                rise, mass = rise + work.rises[n_segments], mass + work.masses[n_segments]
            work.rises[n_segments], work.masses[n_segments] = rise, mass
            work.ends[n_segments], n_segments = n_steps, n_segments + 1

        for j in range(rank):
            penalty, segment = 0.0, 0
            while work.steps[j] >= 0 and segment < n_segments:
                penalty = max(work.rises[segment] / work.masses[segment], 0.0)
                segment = n_segments if work.steps[j] < work.ends[segment] else segment + 1
            out[j] = penalty * weights[j] + (work.estimates[j] if work.steps[j] == np.inf else 0.0)


@routine
def _l0_term(row: Row, penalties: Array, background: int) -> tuple[float, int]:
    """What the members' penalties add up to, and their count."""
    seldom_loops()
    paid, size = 0.0, 0
    for j in range(background, row.rank):
        paid, size = paid + penalties[j] * (row.point[j] > 0), size + (row.point[j] > 0)
    return paid, size


@routine
def _improve(
    row: Row, work: Work, background: int, penalties: Array, max_size: int, margin: float
) -> float:
    """Make moves while one gains `margin`. Returns f plus the members' penalties."""
    seldom_loops()
    record, improved = value(row) + _l0_term(row, penalties, background)[0], True
    while improved:
        improved, newcomer = False, signed(-1)  # the first try only drops
        _store(row, work.kept)
        _rate_outsiders(row, work, background)
        for _ in range(_OUTSIDERS + 1):
            if newcomer >= 0:
                row.allowed[newcomer] = 1
                _refit(row, work, _ROUGH)
            paid, size = _l0_term(row, penalties, background)
            cost = value(row) + paid
            if size > max_size or not cost < record - margin:
                _rate_members(row, work, background)
                for j in range(row.rank):
                    work.estimates[j] = np.inf if j == newcomer else _HOPE * work.estimates[j]
                cost = _drop_best(
                    row, work, background, work.ones, penalties, signed(_TRIES), record - cost
                )
                cost += _l0_term(row, penalties, background)[0]
            if cost < record - margin:
                record, improved = cost, True
                break
            _restore(row, work.kept, background)
            newcomer = _take_largest(work.gains, row.rank, work.ones)
            if newcomer < 0:
                break
    return record


@kernel
def search(problems: Problems, penalties: Array, max_size: int, scratch: Scratch) -> None:
    """Add, drop and swap entries while that lowers f plus the entries' penalties.

    Searches from the point and from 0, which often end apart, and keeps the better. `penalties`
    are for each row.
    """
    seldom_loops()
    work, points, background = _work(scratch), problems.points, problems.background
    for i in range(len(points)):
        row, record = rows.load(problems, i), np.inf
        margin = CLEARLY * rows.size_of(row)
        for _ in range(2):
            _begin(row, work, background, _ROUGH)
            cost = _improve(row, work, background, pointer(penalties[i]), max_size, margin)
            if cost < record - margin:
                _refit(row, work, _FINE)
                _store(row, pointer(points[i]))
                record = cost
            for j in range(row.rank):
                row.allowed[j] = 0
