"""What a budget makes a nonzero cost. The code uses these three terms.

price
    The budget's Lagrange multiplier p. At a price, a row a minimises its own part of the
    objective plus p * nonzeros(a), and needs to know nothing of the other rows. Where
    each component has a budget, each has a price.
worth
    Of an entry, the highest price at which its row keeps it. For a row's last entry to
    go, under the squared loss, that is a_j^2 / (2 inverse(H_SS)_jj): the rise in the
    objective when it is dropped from the support S and the others are refitted.
cutoff
    The highest worth that a budget must leave out: the price that meets it exactly, for
    given worths.
"""

from typing import TypedDict

import numpy as np

from skggbpl._factorisation.constraints import selection
from skggbpl._factorisation.constraints.counts import SharedCount
from skggbpl._parallel.shards import apply, gather, total
from skggbpl._parallel.slices import in_place, sliced
from skggbpl._typing import Array, Factor

# Worths closer than this share may differ by rounding alone, and count as one.
ROUNDING = 1e-8
# The typical sizes that are tried, as shares of the median. Discounts begin this far below the one
# that is chosen: so most samples of like size need none, and yet none is much better off smaller.
_LADDER, _SMALL = 2 ** (-np.arange(400) / 4), 0.6
# A few nearly empty samples must not cost all later small ones their discount. So below this share
# of the median, what a discount costs counts for only a part.
_STRAY, _STRAY_PART = 1e-4, 0.2


class Round(TypedDict):
    """One of the encoder's. Models store it: keep it plain."""

    search: bool
    prices: Array
    assured: Array  # the components in which a sample's best entry stays at any price
    cutoffs: Array


def towards(prices: Array, cutoffs: Array) -> Array:
    """Move the components' prices towards their cutoffs; a whole step overshoots."""
    if not cutoffs.any():
        return prices
    cutoffs = np.maximum(cutoffs, np.full_like(prices, 1e-3 * cutoffs.mean()))
    return prices**0.75 * cutoffs**0.25 if prices.any() else cutoffs


def relative(prices: Array) -> Array:
    """Scaled to a mean of 1. All 0 means all alike."""
    return np.maximum(prices / prices.mean(), ROUNDING) if prices.any() else prices + 1


def in_order(round_: Round, order: Array) -> Round:
    prices, assured, cutoffs = (
        np.broadcast_to(each, len(order))[order]
        for each in (round_["prices"], round_["assured"], round_["cutoffs"])
    )
    return Round(search=round_["search"], prices=prices, assured=assured, cutoffs=cutoffs)


def next_round(
    worth: Factor, budget: SharedCount, search: bool, prices: Array
) -> tuple[Factor, Round]:
    """The round after which these samples meet the budget; and `worth`, changed to suit it."""
    # A background is a code already, and may be the true one.
    assured = (budget.spare(total(_count_best, *sliced(worth))) >= 0) & (not budget.background)
    assured = np.broadcast_to(assured, len(prices)).copy()
    worth = in_place(_assure, worth, assured)
    # Just above the cutoffs, yet too far from any entry for rounding to tell.
    low = budget.cutoffs(worth) * (1 + ROUNDING)
    high = np.min(gather(_next_above, *sliced(worth), low), axis=0)
    cutoffs = (low + np.minimum(high, 1.01 * low)) / 2
    return worth, Round(search=search, prices=prices, assured=assured, cutoffs=cutoffs)


def kept_in(worth: Array, round_: Round) -> Array:
    """In place, the worths of the entries that stay."""
    return np.multiply(_assure(worth, round_["assured"]), worth > round_["cutoffs"], out=worth)


def small_sizes(
    worth: Factor, sizes: Factor, budget: SharedCount, allowance: float
) -> tuple[float, float, float]:
    """The size below which samples pay as if they had the typical one; that; and the cost.

    The typical size is the median, or as near to it as the allowance pays for. An entry that only
    a discount keeps displaces one that is worth about the cutoff.
    """
    middle = median(sizes)
    costs = total(_discount_costs, *sliced(worth, sizes), budget.cutoffs(worth), middle)
    costs = costs[::-1].cumsum()[::-1]
    step = np.count_nonzero(costs > allowance)
    typical = middle * np.append(_LADDER, 0)[step]
    return _SMALL * typical, typical, np.append(costs, 0)[step]


def median(sizes: Factor) -> float:
    """Of those that are not 0."""
    positive = apply(lambda sizes: [sizes[sizes > 0]], sizes)
    return float(selection.cutoffs(positive, total(np.size, positive) // 2)[0])


def discounts(sizes: Array, least: float, typical: float) -> Array:
    """The share of the price that each sample pays."""
    is_small = (sizes > 0) & (sizes < least)
    return np.divide(sizes, typical, np.ones_like(sizes), where=is_small)[:, None]


def _discount_costs(worth: Array, sizes: Array, cutoffs: Array, median: float) -> Array:
    """By the last step of the ladder at which each entry would stay."""
    rows, columns = np.nonzero(
        (worth > 0) & (worth <= cutoffs) & (sizes < _SMALL * median)[:, None]
    )
    worths, bars = worth[rows, columns], np.broadcast_to(cutoffs, worth.shape[1])[columns]
    n_steps = np.searchsorted(-_LADDER, -sizes[rows] / median / np.minimum(worths / bars, _SMALL))
    costs = (bars - worths) * np.where(sizes[rows] < _STRAY * median, _STRAY_PART, 1)
    return np.bincount(n_steps, costs, len(_LADDER) + 1)[1:]


def _best(worth: Array) -> tuple[Array, Array]:
    """The samples that have an entry, and for each the first that ties for the best."""
    highest = worth.max(axis=1)
    rows = np.flatnonzero(highest)
    return rows, (worth * (1 + ROUNDING) > highest[:, None]).argmax(axis=1)[rows]


def _count_best(worth: Array) -> Array:
    return np.bincount(_best(worth)[1], minlength=worth.shape[1])


def _assure(worth: Array, assured: Array) -> Array:
    """In place, by a worth above any real one. It is finite, since a solve starts from it."""
    if assured.any():
        rows, columns = _best(worth)
        worth[rows[assured[columns]], columns[assured[columns]]] = 1e300
    return worth


def _next_above(worth: Array, bounds: Array) -> Array:
    axis = 0 if len(bounds) > 1 else None
    return np.atleast_1d(worth.min(axis=axis, where=worth > bounds, initial=np.inf))
