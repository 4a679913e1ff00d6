"""Moves nonzeros to where they are most salient, within a budget."""

import math

import numpy as np

from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.constraints.penalties import relative, towards
from skggbpl._factorisation.losses.base import NEWCOMERS, RowProblems
from skggbpl._kernels.supports import Appraisal
from skggbpl._typing import Factor

# Newcomers come from this many outsiders.
_SHORTLIST = 16
# The cutoff moves little between exchanges, so only saliencies between these multiples of the
# last one need to be exact.
_FLOOR, _CEILING = 0.1, 3.0
# Where each component has a multiplier, a failure only means that these have yet to settle.
_TRIES = 10


class Exchange:
    """Each row takes in its best outsiders, and the entries of least saliency go.

    It serves one factor, whose last cutoffs it remembers.
    """

    def __init__(self, limit: Limit) -> None:
        self._limit = limit
        self._penalties = self._cutoffs = limit.guess.cutoffs if limit.guess else limit.penalties
        self.binds = False  # whether the budget held the last one back

    def __call__(self, rows: RowProblems, factor: Factor) -> Factor | None:
        """A factor within the budget; or None, if it was so and no exchange improves it."""
        budget = self._limit
        record = rows.value(factor) + budget.l0_term(factor) if budget.holds(factor) else math.inf
        for _ in range(_TRIES if budget.is_by_component else 1):
            if rows.value(new := self._try(rows, factor)) + budget.l0_term(new) < record:
                return new
        return None

    def _try(self, rows: RowProblems, factor: Factor) -> Factor:
        budget, weights = self._limit, relative(self._penalties)
        options = Appraisal(
            entries=NEWCOMERS,
            outsiders=_SHORTLIST,
            floors=_FLOOR * self._cutoffs,
            ceiling=_CEILING * float((self._cutoffs / weights).max()) or np.inf,
            weights=weights,
            min_size=0 if budget.is_shared or budget.is_penalised else budget.per_row,
            tries=1,
        )
        saliency = rows.appraise(factor, options)
        self.binds = budget.is_penalised or options.ceiling < np.inf or not budget.holds(saliency)
        saliency, self._cutoffs = budget.cut(saliency)
        if budget.is_by_component:
            self._penalties = towards(self._penalties, self._cutoffs)
        return rows.solve(saliency)
