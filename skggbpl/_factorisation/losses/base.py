"""All that budgets, steps, starts and the encoder may ask of a loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from skggbpl._data.base import Data
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._parallel.shards import Sharded
from skggbpl._typing import Array, Factors, Rows

# How many entries a row takes in before a cut to the budget.
NEWCOMERS = 4


@dataclass(frozen=True, eq=False)
class Held:
    """The columns of a factor that are fixed. `values` is 0 in the others."""

    columns: Array
    values: Array

    @property
    def mask(self) -> Array:
        """For a Hessian. Uncoupled from the rest, and with no target, these columns stay at 0."""
        return np.outer(~self.columns, ~self.columns)

    def taken_from(self, target: Array, hessian: Array) -> Array:
        """What is left for the other columns. The Hessian is one for all rows, or one for each."""
        explained = (
            self.values @ hessian
            if hessian.ndim == 2
            else (hessian @ self.values[..., None])[..., 0]
        )
        return np.where(self.columns, 0, target - explained).astype(target.dtype, copy=False)


class Shortcuts(NamedTuple):
    """What an appraisal may leave out, when it is roughly known where the cut will fall."""

    outsiders: int  # newcomers come from this many, which have the steepest slopes
    floors: Array  # by component: a newcomer must be worth this much
    ceiling: float  # worth above this price may be approximate
    min_size: int  # and so may that of a row's best entries, this many


class RowProblems(Protocol):
    """With the other factors held, each row of a factor has a convex problem of its own.

    A background is in every support. It has no price, no worth and no part in a row's size.
    """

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

    def overshoot(self, new: Rows, old: Rows, beta: float) -> float | Sharded[float]:
        """Carry the step to `new` further, in place. Each shard returns its squared length."""

    def prune(self, point: Rows, budget: Budget) -> Rows:
        """Cut to the budget in place, by what each entry costs to drop with no refit."""

    def sizes(self, minimisers: Rows) -> Rows:
        """How much of each row of X is explained. It grows with the square of that row's scale."""

    def scaled(self, scales: Rows) -> "RowProblems":
        """Those of X with each row multiplied by its scale."""

    def minimise(self) -> Rows:
        """The minimisers, from no start."""

    def solve(self, start: Rows) -> Rows:
        """The minimisers on the supports of `start`, which may be overwritten."""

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

    name: ClassVar[str]
    is_quadratic: ClassVar[bool]
    data: Data[Rows]

    def __init__(self, data: Data[Any]) -> None: ...

    @staticmethod
    def of_cells(x: Array, model: Array) -> Array:
        """The loss in each cell."""

    @staticmethod
    def null_model(mean: float) -> float:
        """What the model that explains nothing has in every cell, given the mean of X."""

    @property
    def null_value(self) -> float:
        """Of that model."""

    @property
    def weight(self) -> float:
        """Roughly, the loss of a small change to the model, over half its squared norm."""

    def value(self, factors: Factors) -> float:
        """From the products that the last step left at hand."""

    def exact_value(self, factors: Factors) -> float:
        """In float64 throughout."""

    def largest_term(self, factors: Factors) -> float:
        """Of those that cancel in `value`."""

    def contributions(self, factors: Factors) -> Array:
        """How much of the model each component carries."""

    def rows(
        self, factors: Factors, mode: int, alpha: float, exempt: int, held: Held | None
    ) -> RowProblems:
        """For a step, in the columns that are not held. They may majorise the loss."""

    def sample_rows(self, features: Sequence[Array], alpha: float, exempt: int) -> RowProblems:
        """For the encoder: exact, and in float64."""
