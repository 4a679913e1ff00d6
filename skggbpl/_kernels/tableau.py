"""Goodnight's sweep tableau T, for a H a / 2 - a . target over a >= 0, in float64.

With S the support of a, whose entries are its members:

                     t a member                   t an outsider
    T[s, t]          -inverse(H_SS)[s, t]         (inverse(H_SS) H_St)[s]
    value[t]         the optimum on S             the downhill slope there
    diagonal[t]      -inverse(H_SS)[t, t]         the curvature left after refitting S

So moving entry t in or out changes the optimal value by -value[t]^2 / (2 diagonal[t]).

Each such pivot changes T by a term of rank one. T is kept in product form, as the list
of those terms: T = H - sum over q of pivots[q] * outer(terms[q], terms[q]), where a pivot
on t erases row and column t from all that came before. A pivot then only reads the list,
and loading a support is a left-looking Cholesky factorisation.

The entries that are tracked, members first, stand in `order`, and `point` follows it.
The entry at position p has the column `slots[p]` in the vectors and terms.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from skggbpl._kernels.jit import routine, signed
from skggbpl._kernels.memory import aligned_empty
from skggbpl._kernels.vectors import add_rows, pointer, short_loops
from skggbpl._typing import Array

# What `Tableau.n` counts.
MEMBERS, WIDTH, TERMS, APPLIED = range(4)

# A component at a squared sine below this from the support's span adds nothing to it.
DEPENDENT = 1e-9

_SPARE_TERMS = 16

Memory: TypeAlias = tuple[Array, Array, Array, Array]


class Tableau(NamedTuple):
    n: Array
    order: Array
    slots: Array
    components: Array  # by slot
    pivoted: Array  # by term, its slot
    counting: Array  # 0, 1, 2, ...
    terms: Array
    value: Array
    diagonal: Array
    point: Array  # a nonnegative point on S
    pivots: Array
    unerased: Array  # by slot: 1 until its first pivot, then 0
    norms: Array  # by component, the diagonal of H
    weights: Array  # scratch


def memory(rank: int) -> Memory:
    # `is_stale` lets the list reach twice the rank, and then all members may yet leave.
    capacity = 3 * rank + _SPARE_TERMS + 2
    indices = np.arange(5 * capacity, dtype=np.uint32).reshape(5, capacity)
    # Rows of an odd number of cache lines spread over all of the cache.
    terms = aligned_empty(capacity, (rank + 7) // 8 * 8 | 8)
    return np.zeros(4, np.int64), indices, terms, np.empty((7, capacity))


@routine
def over(memory: Memory) -> Tableau:
    (n, i, terms, r), at = memory, pointer
    return Tableau(
        at(n), at(i[1]), at(i[2]), at(i[3]), at(i[4]), at(i[0]), terms,
        at(r[0]), at(r[1]), at(r[2]), at(r[3]), at(r[4]), at(r[5]), at(r[6]),
    )  # fmt: skip


@routine
def pivot(tableau: Tableau, hessian: Array, position: int) -> float:
    """Move an entry in or out. Returns the rise in the optimal value."""
    short_loops()
    n, order, slots, components, pivoted, counting, terms = tableau[:7]
    value, diagonal, point, pivots, unerased, _, weights = tableau[7:]
    p, count, entering = slots[position], n[TERMS], position >= n[MEMBERS]
    edge = n[MEMBERS] - 1 + entering
    n[MEMBERS], n[TERMS] = edge + entering, count + 1
    order[position], order[edge] = order[edge], order[position]
    slots[position], slots[edge] = slots[edge], p
    point[position], point[edge] = point[edge], point[position] * entering

    row, couplings, own = terms[count, : n[WIDTH]], hessian[components[p]], unerased[p]
    for t in range(len(row)):
        row[t] = own * unerased[t] * couplings[components[t]]
    for q in range(count):
        weights[q], terms[q, p] = -pivots[q] * terms[q, p], 0.0
    add_rows(row, terms, counting, weights, count)

    pivots[count], pivoted[count] = diagonal[p], p
    scale, slope = 1 / diagonal[p], value[p]
    row[p], value[p], diagonal[p], unerased[p] = 1 - 2 * entering, 0.0, 0.0, 0.0
    for t in range(len(row)):
        ratio = row[t] * scale
        value[t] -= ratio * slope
        diagonal[t] -= ratio * row[t]
        row[t] = ratio
    return -0.5 * slope * slope * scale


@routine
def settle(tableau: Tableau, hessian: Array, target: Array, given: int, width: int) -> float:
    """Walk `point` to the optimum, dropping members that reach zero on the way.

    Unless `width` is negative, first begin anew with that many entries of `order`, of which
    the first `given` enter. Returns the rise in the optimal value on the walk.
    """
    short_loops()
    n, order, slots, components = tableau[:4]
    value, diagonal, point, _, unerased, norms, _ = tableau[7:]
    if width >= 0:
        n[MEMBERS], n[WIDTH], n[TERMS], n[APPLIED] = 0, width, 0, 0
        for t in range(width):
            j = components[t] = order[t]
            slots[t], value[t], diagonal[t], unerased[t] = t, target[j], norms[j], 1.0
        for t in range(given):
            if diagonal[t] > DEPENDENT * norms[components[t]]:
                pivot(tableau, hessian, t)
    rise = 0.0
    while True:
        blocker, reach = signed(-1), 1.0
        for s in range(n[MEMBERS]):
            if value[slots[s]] <= 0:
                ratio = point[s] / (point[s] - value[slots[s]]) if point[s] > 0 else 0.0
                if ratio <= reach:
                    blocker, reach = s, ratio
        for s in range(n[MEMBERS]):
            point[s] = (1 - reach) * point[s] + reach * value[slots[s]]
        if blocker < 0:
            return rise
        rise += pivot(tableau, hessian, blocker)


@routine
def is_stale(n: Array) -> bool:
    """Whether most terms only undo others, so that beginning anew is quicker."""
    return n[TERMS] > 2 * n[MEMBERS] + _SPARE_TERMS


@routine
def update_rows(tableau: Tableau, rows: Array) -> None:
    """Bring the members' rows of T up to date in `rows`, which goes by slot."""
    short_loops()
    n, slots, terms, weights = tableau.n, tableau.slots, tableau.terms, tableau.weights
    for s in range(n[MEMBERS]):
        p, first = slots[s], n[APPLIED]
        row = rows[p, : n[WIDTH]]
        for q in range(n[APPLIED], n[TERMS]):
            row[tableau.pivoted[q]] = 0.0
            if tableau.pivoted[q] == p:
                first = q
                for t in range(len(row)):
                    row[t] = 0.0
        for q in range(first, n[TERMS]):
            weights[q - first] = -tableau.pivots[q] * terms[q, p]
        add_rows(row, terms[first:], tableau.counting, weights, n[TERMS] - first)
    n[APPLIED] = n[TERMS]
