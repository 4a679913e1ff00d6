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

import numpy as np

from skggbpl._typing import Array


def towards(prices: Array, cutoffs: Array) -> Array:
    """Move the components' prices towards their cutoffs; a whole step overshoots."""
    if not cutoffs.any():
        return prices
    cutoffs = np.maximum(cutoffs, np.full_like(prices, 1e-3 * cutoffs.mean()))
    return prices**0.75 * cutoffs**0.25 if prices.any() else cutoffs


def relative(prices: Array) -> Array:
    """Scaled to a mean of 1. All 0 means all alike."""
    return prices / prices.mean() if np.count_nonzero(prices) else prices + 1
