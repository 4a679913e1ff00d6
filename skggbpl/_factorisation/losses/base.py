"""All that steps, starts and the encoder may ask of a loss."""

from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from skggbpl._data.base import Data
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.constraints.prices import relative
from skggbpl._kernels.families import Family
from skggbpl._kernels.supports import Appraisal
from skggbpl._parallel.shards import Sharded
from skggbpl._typing import Array, Factor, Factors

# How many entries a row takes in before a cut to the budget.
NEWCOMERS = 4


def in_full(entries: int, prices: Array) -> Appraisal:
    """With no shortcut. A row gives up first what is worth least for its component's price."""
    outsiders, floors = len(prices) * bool(entries), np.zeros(len(prices))
    return Appraisal(entries, outsiders, floors, np.inf, relative(prices), min_size=0, tries=2)


class RowProblems(Protocol):
    """With the other factors held, each row of a factor has a problem of its own.

    A background is in every support. It has no price, no worth and no part in a row's size.
    """

    @property
    def target(self) -> Factor:
        """X times the other factors: a row's fingerprint, of the factor's shape."""

    @property
    def curvature(self) -> Array:
        """One weight a component, in which the length of a step is measured."""

    def pulled(self, pull: Array) -> Self:
        """With each row's problem less its product with `pull`. For the squared loss alone."""

    def value(self, point: Factor) -> float:
        """The sum over the rows, up to a constant."""

    def descend(self, start: Factor, gamma: float, keep_zeros: bool, exactly: bool) -> Factor:
        """A cheap improvement, which may go all the way only if `exactly`."""

    def overshoot(self, new: Factor, old: Factor, beta: float) -> float | Sharded[float]:
        """Carry the step to `new` further, in place. Each shard returns its squared length."""

    def prune(self, point: Factor, constraint: Constraint) -> Factor:
        """Cut to the budget in place, by what each entry costs to drop with no refit."""

    def sizes(self, minimisers: Factor) -> Factor:
        """How much of each row of X is explained. It grows with that row's scale as worths do."""

    def minimise(self) -> Factor:
        """The minimisers, from no start."""

    def outline(self, floor: float, share: float) -> Factor:
        """Near those, and sooner. Entries may be left out that gain under both `floor`, and `share`
        of their row's size.
        """

    def solve(self, start: Factor) -> Factor:
        """The minimisers on the supports of `start`, which may be overwritten."""

    def search(self, start: Factor, prices: Factor, max_size: int) -> Factor:
        """Better supports of at most `max_size`, where each entry costs its price."""

    def appraise(self, start: Factor, options: Appraisal) -> Factor:
        """The worth of each entry, and of the new ones that `options` let in."""


class Loss(Protocol):
    """How far a model is from X."""

    data: Data[Factor]
    family: Family

    @property
    def null_value(self) -> float:
        """Of the model that explains nothing."""

    @property
    def weight(self) -> float:
        """Roughly, the loss of a small change to the model, over half its squared norm."""

    def value(self, factors: Factors, exactly: bool = False) -> float:
        """In float64 throughout; or else from the products that the last step left at hand."""

    def largest_term(self, factors: Factors) -> float:
        """Of those that cancel in `value`."""

    def contributions(self, factors: Factors) -> Array:
        """Each component's part of the sum of m^beta over the cells."""

    def rows(self, factors: Factors, mode: int, alpha: float, on: Constraint) -> RowProblems:
        """For a step, in the columns that are not fixed. They may majorise the loss."""

    def sample_rows(
        self, features: Sequence[Array], alpha: float, background: int, tie_ridge: float = 0.0
    ) -> RowProblems:
        """For the encoder: exact, and in float64.

        `tie_ridge`, for the squared loss alone, is a further ridge as a share of the curvature.
        """
