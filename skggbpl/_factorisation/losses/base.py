"""All that budgets, steps, starts and the encoder may ask of a loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from skggbpl._data.base import Data
from skggbpl._typing import Array, Factors, Rows

# How many entries a row takes in before a cut to the budget.
NEWCOMERS = 4


@dataclass(frozen=True, eq=False)
class Held:
    """The columns of a factor that are fixed. `values` is 0 in the others."""

    columns: Array
    values: Array


class Shortcuts(NamedTuple):
    """What an appraisal may leave out, when it is roughly known where the cut will fall."""

    outsiders: int  # newcomers come from this many, which have the steepest slopes
    floors: Array  # by component: a newcomer must be worth this much
    ceiling: float  # worth above this price may be approximate
    min_size: int  # and so may that of a row's best entries, this many


class RowProblems(Protocol):
    """With the other factors held, each row of a factor has a convex problem of its own."""

    @property
    def target(self) -> Rows:
        """X times the other factors: a row's fingerprint, of the factor's shape."""

    @property
    def curvature(self) -> Array:
        """One weight a component, in which the length of a step is measured."""

    def value(self, point: Rows) -> float:
        """The sum over the rows, up to a constant."""

    def descend(self, start: Rows, gamma: float, keep_zeros: bool, exactly: bool) -> Rows:
        """A cheap improvement, which may go all the way only if `exactly`."""

    def scaled(self, scales: Rows) -> "RowProblems":
        """Those of X with each row multiplied by its scale."""

    def minimise(self) -> Rows:
        """The minimisers, from no start."""

    def solve(self, start: Rows, entries: int = 0, overwrite: bool = False) -> Rows:
        """The minimisers on the supports of `start`, with up to `entries` more."""

    def search(self, start: Rows, prices: Array, max_size: int) -> Rows:
        """Better supports of at most `max_size`, where entry j costs `prices[j]`."""

    def appraise(
        self, start: Rows, entries: int, prices: Array, shortcuts: Shortcuts | None = None
    ) -> Rows:
        """The worth of each entry, and of up to `entries` new ones.

        A row gives up first what is worth least for its component's price.
        """


class Loss(Protocol):
    """How far a model is from X."""

    data: Data[Rows]

    @property
    def null_value(self) -> float:
        """Of the model that explains nothing."""

    def value(self, factors: Factors) -> float:
        """From the products that the last step left at hand."""

    def exact_value(self, factors: Factors) -> float:
        """In float64 throughout."""

    def largest_term(self, factors: Factors) -> float:
        """Of those that cancel in `value`."""

    def rows(self, factors: Factors, mode: int, alpha: float, held: Held | None) -> RowProblems:
        """For a step, in the columns that are not held. They may majorise the loss."""

    def sample_rows(self, features: Sequence[Array], alpha: float) -> RowProblems:
        """For the encoder: exact, and in float64."""
