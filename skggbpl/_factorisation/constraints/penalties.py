"""A budget that rows share, as an L0 penalty that each row can meet on its own.

penalty
    What a nonzero adds to the objective. For a budget it is the Lagrange multiplier p: a row a then
    minimises its own part of the objective plus p * nonzeros(a), and needs to know nothing of the
    other rows. Where each component has a budget, each has a multiplier.
saliency
    The highest penalty at which an entry stays in its row. For a row's last entry to go, under the
    squared loss, that is a_j^2 / (2 inverse(H_SS)_jj): the rise in the objective when it is dropped
    from the support S and the others are refitted (Hassibi and Stork, 1993).
cutoff
    The highest saliency that a budget must leave out: the multiplier that meets it exactly.
"""

from typing import TypedDict

import numpy as np

from skggbpl._factorisation.constraints import selection
from skggbpl._factorisation.constraints.counts import SharedCount
from skggbpl._parallel.shards import apply, gather, total
from skggbpl._parallel.slices import in_place, sliced
from skggbpl._typing import Array, Factor

# Saliencies closer than this share may differ by rounding alone, and count as one.
ROUNDING = 1e-8
# The typical sizes that are tried, as shares of the median. Discounts begin this far below the one
# that is chosen: so most samples of like size need none, and yet none is much better off smaller.
_LADDER, _SMALL = 2 ** (-np.arange(400) / 4), 0.6
# A few nearly empty samples must not cost all later small ones their discount. So below this share
# of the median, what a discount costs counts for only a part.
_STRAY, _STRAY_PART = 1e-4, 0.2


class Round(TypedDict):
    """A round of the encoder. Models store it: keep it plain."""

    search: bool
    prices: Array  # the multipliers
    assured: Array  # the components in which a sample's best entry stays at any penalty
    cutoffs: Array


def towards(penalties: Array, cutoffs: Array) -> Array:
    """Move the components' penalties towards their cutoffs; a whole step overshoots."""
    if not cutoffs.any():
        return penalties
    cutoffs = np.maximum(cutoffs, np.full_like(penalties, 1e-3 * cutoffs.mean()))
    return penalties**0.75 * cutoffs**0.25 if penalties.any() else cutoffs


def relative(penalties: Array) -> Array:
    """The penalties, scaled to a mean of 1. All 0 means all alike."""
    return np.maximum(penalties / penalties.mean(), ROUNDING) if penalties.any() else penalties + 1


def in_order(round_: Round, order: Array) -> Round:
    penalties, assured, cutoffs = (
        np.broadcast_to(each, len(order))[order]
        for each in (round_["prices"], round_["assured"], round_["cutoffs"])
    )
    return Round(search=round_["search"], prices=penalties, assured=assured, cutoffs=cutoffs)


def next_round(
    saliency: Factor, budget: SharedCount, search: bool, penalties: Array
) -> tuple[Factor, Round]:
    """The round after which these samples meet the budget; and `saliency`, made to suit it."""
    # A background is a code already, and may be the true one.
    assured = (budget.spare(total(_count_best, *sliced(saliency))) >= 0) & (
        not budget.domain.background
    )
    assured = np.broadcast_to(assured, len(penalties)).copy()
    saliency = in_place(_assure, saliency, assured)
    # Just above the cutoffs, yet too far from any entry for rounding to tell.
    low = budget.cutoffs(saliency) * (1 + ROUNDING)
    high = np.min(gather(_next_above, *sliced(saliency), low), axis=0)
    cutoffs = (low + np.minimum(high, 1.01 * low)) / 2
    return saliency, Round(search=search, prices=penalties, assured=assured, cutoffs=cutoffs)


def kept_in(saliency: Array, round_: Round) -> Array:
    """Zero, in place, the saliencies of the entries that this round drops."""
    return np.multiply(
        _assure(saliency, round_["assured"]), saliency > round_["cutoffs"], out=saliency
    )


def small_sizes(
    saliency: Factor, sizes: Factor, budget: SharedCount, allowance: float
) -> tuple[float, float, float]:
    """The size below which samples pay as if they had the typical one; that; and the cost.

    The typical size is the median, or as near to it as the allowance pays for. An entry that only
    a discount keeps displaces one whose saliency is about the cutoff.
    """
    middle = median(sizes)
    costs = total(_discount_costs, *sliced(saliency, sizes), budget.cutoffs(saliency), middle)
    costs = costs[::-1].cumsum()[::-1]
    step = np.count_nonzero(costs > allowance)
    typical = middle * np.append(_LADDER, 0)[step]
    return _SMALL * typical, typical, np.append(costs, 0)[step]


def median(sizes: Factor) -> float:
    """The median of the sizes that are not 0."""
    positive = apply(lambda sizes: [sizes[sizes > 0]], sizes)
    return float(selection.cutoffs(positive, total(np.size, positive) // 2)[0])


def discounts(sizes: Array, least: float, typical: float) -> Array:
    """The share of the penalty that each sample pays."""
    is_small = (sizes > 0) & (sizes < least)
    return np.divide(sizes, typical, np.ones_like(sizes), where=is_small)[:, None]


def _discount_costs(saliency: Array, sizes: Array, cutoffs: Array, median: float) -> Array:
    """What discounts cost, by the last step of the ladder at which each entry would stay."""
    rows, columns = np.nonzero(
        (saliency > 0) & (saliency <= cutoffs) & (sizes < _SMALL * median)[:, None]
    )
    saliencies, bars = saliency[rows, columns], np.broadcast_to(cutoffs, saliency.shape[1])[columns]
    n_steps = np.searchsorted(
        -_LADDER, -sizes[rows] / median / np.minimum(saliencies / bars, _SMALL)
    )
    costs = (bars - saliencies) * np.where(sizes[rows] < _STRAY * median, _STRAY_PART, 1)
    return np.bincount(n_steps, costs, len(_LADDER) + 1)[1:]


def _best(saliency: Array) -> tuple[Array, Array]:
    """The samples that have an entry, and for each the first that ties for the best."""
    highest = saliency.max(axis=1)
    rows = np.flatnonzero(highest)
    return rows, (saliency * (1 + ROUNDING) > highest[:, None]).argmax(axis=1)[rows]


def _count_best(saliency: Array) -> Array:
    return np.bincount(_best(saliency)[1], minlength=saliency.shape[1])


def _assure(saliency: Array, assured: Array) -> Array:
    """Raise, in place, each sample's best saliency above any real one; but keep it finite."""
    if assured.any():
        rows, columns = _best(saliency)
        saliency[rows[assured[columns]], columns[assured[columns]]] = 1e300
    return saliency


def _next_above(saliency: Array, bounds: Array) -> Array:
    axis = 0 if len(bounds) > 1 else None
    return np.atleast_1d(saliency.min(axis=axis, where=saliency > bounds, initial=np.inf))
