"""All that steps, starts and the encoder may ask of a loss."""

from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from skggbpl._data.base import Data
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.constraints.penalties import relative
from skggbpl._kernels.families import Family
from skggbpl._kernels.supports import Appraisal
from skggbpl._parallel.shards import Sharded
from skggbpl._typing import Array, Factor, Factors

# How many entries a row takes in before a cut to the budget.
NEWCOMERS = 4


def in_full(entries: int, penalties: Array) -> Appraisal:
    """An appraisal with no shortcut. A row gives up first what is least salient for its penalty."""
    outsiders, floors = len(penalties) * bool(entries), np.zeros(len(penalties))
    return Appraisal(entries, outsiders, floors, np.inf, relative(penalties), min_size=0, tries=2)


class RowProblems(Protocol):
    """With the other factors held, each row of a factor has a problem of its own.

    A background is in every support. It has no penalty, no saliency and no part in a row's size.
    """

    @property
    def target(self) -> Factor:
        """X times the other factors: a row's fingerprint, of the factor's shape."""

    @property
    def curvature(self) -> Array:
        """One weight a component, in which the length of a step is measured."""

    def pulled(self, pull: Array) -> Self:
        """The rows' problems, each less its product with `pull`. For the squared loss alone."""

    def plus(self, target: Factor, hessian: Array) -> Self:
        """Each with a further quadratic, times the row's weight. For the squared loss alone."""

    def value(self, point: Factor) -> float:
        """The loss: in float64 throughout, or else from the products that are at hand."""

    def descend(self, start: Factor, gamma: float, keep_zeros: bool, exactly: bool) -> Factor:
        """A cheap improvement, which may go all the way only if `exactly`."""

    def overshoot(self, new: Factor, old: Factor, beta: float) -> float | Sharded[float]:
        """Carry the step to `new` further, in place. Each shard returns its squared length."""

    def prune(self, point: Factor, limit: Limit) -> Factor:
        """Cut to the budget in place, by what each entry costs to drop with no refit."""

    def sizes(self, minimisers: Factor) -> Factor:
        """How much of each row of X is explained. It scales with the row as saliencies do."""

    def minimise(self) -> Factor:
        """The minimisers, from no start."""

    def outline(self, floor: float, share: float) -> Factor:
        """Rough minimisers. Entries may be left out that gain under both `floor`, and `share`
        of their row's size.
        """

    def solve(self, start: Factor) -> Factor:
        """The minimisers on the supports of `start`, which may be overwritten."""

    def search(self, start: Factor, penalties: Factor, max_size: int) -> Factor:
        """Better supports of at most `max_size`, where each entry costs its penalty."""

    def appraise(self, start: Factor, options: Appraisal) -> Factor:
        """The saliency of each entry, and of the new ones that `options` let in."""


class Loss(Protocol):
    """How far a model is from X."""

    data: Data[Factor]
    family: Family

    @property
    def null_value(self) -> float:
        """The loss of the model that explains nothing."""

    @property
    def weight(self) -> float:
        """The loss of a small change to the model, roughly, over half its squared norm."""

    def value(self, factors: Factors, exactly: bool = False) -> float:
        """In float64 throughout; or else from the products that the last step left at hand."""

    def largest_term(self, factors: Factors) -> float:
        """The largest of the terms that cancel in `value`."""

    def contributions(self, factors: Factors) -> Array:
        """Each component's part of the sum of m^beta over the cells."""

    def rows(self, factors: Factors, mode: int, alpha: float, on: Domain) -> RowProblems:
        """The rows' problems for a step, in the columns that are not fixed. They may majorise."""

    def sample_rows(
        self, features: Sequence[Array], alpha: float, background: int, tie_ridge: float = 0.0
    ) -> RowProblems:
        """The samples' problems for the encoder: exact, and in float64.

        `tie_ridge`, for the squared loss alone, is a further ridge as a share of the curvature.
        """
