"""All that steps, starts and the encoder may ask about a factor's nonzeros."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._typing import Array, Factor

UNWEIGHTED = np.empty(0)


class Guess(NamedTuple):
    """What a shared budget came to in the start. Saliencies far from that need not be exact."""

    cutoffs: Array
    size: float  # of the median sample


@dataclass(frozen=True, eq=False)
class Limit:
    """This limit is none. Its subclasses are a count of the nonzeros, and an L0 penalty on each.

    Methods take a block, and allow for the nonzeros of the fixed columns themselves.
    """

    domain: Domain
    max_nonzeros: int = 0
    guess: Guess | None = field(default=None, kw_only=True)

    is_shared = False  # whether rows compete for nonzeros, which then have a multiplier
    is_by_component = False  # whether each component has one, and these must settle together

    @property
    def is_free(self) -> bool:
        return True

    @property
    def penalties(self) -> Array:
        """What an entry of each column adds to the objective."""
        return np.zeros(self.domain.shape[1])

    @property
    def is_penalised(self) -> bool:
        return False

    @property
    def room(self) -> int:
        """The most nonzeros in all the counted columns."""
        return self.domain.shape[0] * self.domain.n_counted

    @property
    def density(self) -> float:
        """The share of the counted entries that may be nonzero."""
        return self.room / (self.domain.shape[0] * self.domain.n_counted or 1)

    @property
    def per_row(self) -> int:
        """The most nonzeros in a row, or the rank."""
        return self.domain.shape[1]

    def loosened(self, ratio: float) -> Self:
        """The limit that a start passes through, with this many times the nonzeros."""
        return self

    def for_rows(self, n_rows: int) -> Self:
        """A limit that is as dense, for another number of samples."""
        return replace(self, domain=replace(self.domain, shape=(n_rows, self.domain.shape[1])))

    def l0_term(self, block: Factor) -> float:
        """What the block's entries add to the objective."""
        return 0.0

    def reported(self, block: Factor) -> int:
        """`max_nonzeros`, as the user is told it for this block."""
        return self.max_nonzeros

    def load(self, block: Factor) -> float:
        """The nonzeros in use, over those allowed, where that is highest."""
        return 0.0

    def holds(self, block: Factor) -> bool:
        return self.is_free or self.load(block) <= 1

    def is_slack(self, block: Factor) -> bool:
        """Whether a cut is sure to keep every entry."""
        return not self.is_penalised and self.holds(block)

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        """Zero, in place, all entries but those that score highest. Ties go in order.

        An entry is its own score or, given `weights`, its weighted square is. Also returns
        the cutoff of each column, which is 0 unless rows compete.
        """
        return block, np.zeros(self.domain.shape[1])

    def keep_best(self, block: Factor, scores: Factor) -> Factor:
        """Cut by scores that are given, and which it overwrites."""
        return block

    def project(self, point: Factor, weights: Array) -> Factor:
        """Project a nonnegative point, in place, under a diagonal metric."""
        return point if self.is_slack(point) else self.cut(point, weights)[0]
