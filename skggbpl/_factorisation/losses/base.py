"""All that budgets, steps, starts and the encoder may ask of a loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from skggbpl._data.base import Data
from skggbpl._typing import Array, Factors, Rows


@dataclass(frozen=True, eq=False)
class Held:
    """The columns of a factor that are fixed. `values` is 0 in the others."""

    columns: Array
    values: Array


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

    def solve(self, start: Rows, entries: int = 0) -> Rows:
        """The minimisers on the supports of `start`, with up to `entries` more."""

    def search(self, start: Rows, charges: Array, max_size: int) -> Rows:
        """Better supports of at most `max_size`, where entry j costs `charges[j]`."""

    def appraise(self, start: Rows, entries: int, charges: Array) -> Rows:
        """The price up to which each entry is worth keeping, `entries` new ones too.

        Rows give up first what earns least for its charge; all 0 means all alike.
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
