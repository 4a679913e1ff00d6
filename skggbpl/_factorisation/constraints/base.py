"""All that steps, starts and the encoder may ask about what a factor may hold."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from skggbpl._parallel.shards import local
from skggbpl._solver.terms import project_nonnegative
from skggbpl._typing import Array, Factor

UNWEIGHTED = np.empty(0)


@dataclass(frozen=True, eq=False)
class Fixed:
    """The columns of a factor that the user holds as they are. `values` is 0 in the others."""

    columns: Array
    values: Array

    @property
    def mask(self) -> Array:
        """For a Hessian. Uncoupled from the rest, and with no target, these columns stay at 0."""
        return np.outer(~self.columns, ~self.columns)

    def taken_from(self, target: Array, hessian: Array) -> Array:
        """What is left for the other columns. The Hessian is one for all rows, or one for each."""
        explained = (
            (self.values[:, None] @ hessian)[:, 0] if hessian.ndim > 2 else self.values @ hessian
        )
        return np.where(self.columns, 0, target - explained).astype(target.dtype, copy=False)


class Guess(NamedTuple):
    """What a shared budget came to in the start. Worths far from that need not be exact."""

    cutoffs: Array
    size: float  # of the median sample


@dataclass(frozen=True, eq=False)
class Constraint:
    """A nonnegative factor with any number of nonzeros. Subclasses limit them.

    The first `background` columns stand outside any limit. Methods take a *block*: the factor
    with 0 in its `fixed` columns, whose nonzeros the constraint allows for.
    """

    shape: tuple[int, int]
    max_nonzeros: int
    background: int = 0
    fixed: Fixed | None = None
    guess: Guess | None = field(default=None, kw_only=True)

    is_shared = False  # whether rows compete for nonzeros, which then have a price
    has_many_prices = False  # one a component, which must settle against each other

    @property
    def is_free(self) -> bool:
        return True

    @property
    def prices(self) -> Array:
        """What an entry of each column adds to the objective."""
        return np.zeros(self.shape[1])

    @property
    def is_priced(self) -> bool:
        return False

    @property
    def room(self) -> int:
        """The most nonzeros in the whole factor, besides the background."""
        return self.shape[0] * (self.shape[1] - self.background)

    @property
    def density(self) -> float:
        """The share of the entries that it allows, besides the background."""
        return self.room / (self.shape[0] * (self.shape[1] - self.background) or 1)

    @property
    def per_row(self) -> int:
        """The most nonzeros in a row, or the rank."""
        return self.shape[1]

    @property
    def learnt(self) -> Array:
        """Which columns are not fixed."""
        return ~self.fixed.columns if self.fixed else np.ones(self.shape[1], bool)

    def whole(self, block: Factor) -> Factor:
        return local(block) + self.fixed.values if self.fixed else block

    def block(self, factor: Factor) -> Factor:
        return local(factor) - self.fixed.values if self.fixed else factor

    def lifted(self) -> "Constraint":
        return Constraint(self.shape, math.prod(self.shape), self.background, self.fixed)

    def loosened(self, ratio: float) -> Self:
        """For the warm-up: with this many times the nonzeros."""
        return self

    def for_rows(self, n_rows: int) -> Self:
        """As dense, for another number of samples."""
        return replace(self, shape=(n_rows, self.shape[1]))

    def at_price(self, worth: Factor, price: float) -> Self:
        """As tight as drops just the entries that are not worth the price; but no looser."""
        return self

    def in_order(self, order: Array) -> Self:
        """For the components in this order."""
        return self

    def bill(self, block: Factor) -> float:
        """What its entries add to the objective."""
        return 0.0

    def reported(self, block: Factor) -> int:
        """`max_nonzeros`, as the user is told it for this block."""
        return self.max_nonzeros

    def load(self, block: Factor) -> float:
        """The nonzeros in use, over those allowed, where that is highest."""
        return 0.0

    def holds(self, block: Factor) -> bool:
        return self.is_free or self.load(block) <= 1

    def cut(self, block: Factor, weights: Array = UNWEIGHTED) -> tuple[Factor, Array]:
        """Zero, in place, all entries but those that score highest. Ties go in order.

        An entry is its own score or, given `weights`, its weighted square is. Also returns
        the cutoff of each column, which is 0 unless rows compete.
        """
        return block, np.zeros(self.shape[1])

    def keep_best(self, block: Factor, scores: Factor) -> Factor:
        """As `cut`, by scores that are given, and which it overwrites."""
        return block

    def project(self, point: Factor, weights: Array) -> Factor:
        """Project a nonnegative point, in place, under a diagonal metric."""
        return point if self.holds(point) and not self.is_priced else self.cut(point, weights)[0]

    # What a public metric asks of a term.

    def value(self, x: Array) -> float:
        x = self._checked(x)
        return self.bill(x) if x.min() >= 0 and self.holds(x) else math.inf

    def prox(self, point: Array, weights: Array) -> Array:
        point = np.maximum(self._checked(point), 0)
        return local(self.keep_best(point, self._checked(np.square(point, dtype=float) * weights)))

    _project = staticmethod(project_nonnegative)  # the estimators require `is_free`

    def _checked(self, x: Array) -> Array:
        if np.shape(x) != self.shape:
            raise ValueError(f"This term takes a block of shape {self.shape}; got {np.shape(x)}.")
        return np.ascontiguousarray(x)
