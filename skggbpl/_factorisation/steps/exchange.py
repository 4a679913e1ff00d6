"""Moves nonzeros to where they are worth most, within a budget."""

import math

import numpy as np

from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.constraints.prices import relative, towards
from skggbpl._factorisation.losses.base import NEWCOMERS, RowProblems
from skggbpl._kernels.supports import Appraisal
from skggbpl._typing import Factor

# Newcomers come from this many outsiders. On images at ranks 50 to 300, 8 ended 0.6% higher
# and 32 no lower.
_SHORTLIST = 16
# The cutoff moves little between exchanges, so only worths between these multiples of the
# last one need to be exact. A floor of 0.3 ended 0.1% higher than none.
_FLOOR, _CEILING = 0.1, 3.0
# Where each component has a price, a failure means that they have not settled yet. With one
# try, small fits under that scope ended 3% higher.
_TRIES = 10


class Exchange:
    """Each row takes in its best outsiders, and the entries of least worth go.

    Serves one factor, whose last cutoffs it remembers.
    """

    def __init__(self, constraint: Constraint) -> None:
        self._prices = self._cutoffs = (
            constraint.guess.cutoffs if constraint.guess else constraint.prices
        )
        self.binds = False  # whether the budget held the last one back

    def __call__(self, rows: RowProblems, factor: Factor, budget: Constraint) -> Factor | None:
        """A factor within the budget; or None, if it was so and no exchange improves it."""
        record = rows.value(factor) + budget.bill(factor) if budget.holds(factor) else math.inf
        for _ in range(_TRIES if budget.has_many_prices else 1):
            if rows.value(new := self._try(rows, factor, budget)) + budget.bill(new) < record:
                return new
        return None

    def _try(self, rows: RowProblems, factor: Factor, budget: Constraint) -> Factor:
        weights = relative(self._prices)
        options = Appraisal(
            entries=NEWCOMERS,
            outsiders=_SHORTLIST,
            floors=_FLOOR * self._cutoffs,
            ceiling=_CEILING * float((self._cutoffs / weights).max()) or np.inf,
            weights=weights,
            min_size=0 if budget.is_shared or budget.is_priced else budget.per_row,
            tries=1,
        )
        worth = rows.appraise(factor, options)
        self.binds = budget.is_priced or options.ceiling < np.inf or not budget.holds(worth)
        worth, self._cutoffs = budget.cut(worth)
        if budget.has_many_prices:
            self._prices = towards(self._prices, self._cutoffs)
        return rows.solve(worth)


def regrown(
    rows: RowProblems, block: Factor, budget: Constraint, gamma: float, refit: bool = True
) -> Factor:
    """A cheap step that is then cut to the budget. Far from a fit, an exact one is greedy."""
    new = rows.descend(block, gamma, keep_zeros=False, exactly=False)
    if budget.holds(new) and not budget.is_priced:
        return new
    new = rows.prune(new, budget)
    return rows.descend(new, gamma, keep_zeros=True, exactly=False) if refit else new
