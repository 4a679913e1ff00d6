"""The loss |X - model|^2 / 2, over the observed cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import Data, in_float64
from skggbpl._factorisation.losses.base import Held
from skggbpl._factorisation.losses.observed import Hessians, ObservedRows
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factors, Rows

# A sample counts as showing at least this share of each component's squared norm. One that
# it barely shows would otherwise get an absurd weight.
_LEAST_SEEN = 1e-6
# A step is held back by the curvature of this many average cells. A row with fewer cells than
# components would otherwise jump to any of its exact fits.
_DAMPING = 1.0


@dataclass
class Frobenius:
    name: ClassVar[str] = "frobenius"
    is_quadratic: ClassVar[bool] = True
    data: Data[Rows]

    @staticmethod
    def of_cells(x: Array, model: Array) -> Array:
        return (x - model) ** 2 / 2

    @staticmethod
    def null_model(mean: float) -> float:
        return 0.0

    @property
    def weight(self) -> float:
        return self.data.n_observed / math.prod(self.data.shape)

    @property
    def null_value(self) -> float:
        return self.data.squared_norm / 2

    def value(self, factors: Factors) -> float:
        return self.data.squared_error(factors) / 2

    def exact_value(self, factors: Factors) -> float:
        return self.data.exact_squared_error(factors) / 2

    def largest_term(self, factors: Factors) -> float:
        return max(self.data.squared_norm, self.data.gram(factors).sum())

    def contributions(self, factors: Factors) -> Array:
        return self.data.gram(factors).sum(axis=1)

    def rows(
        self, factors: Factors, mode: int, alpha: float, exempt: int, held: Held | None
    ) -> QuadraticRows:
        """Where most cells are missing, a row has its own curvature, and a proximal term."""
        if not self.data.is_mostly_missing:
            return self.majoriser(factors, mode, alpha, exempt, held)
        data, others = self.data, without(factors, mode)
        gram, mask = data.gram(others), None
        damping = self.damping(others, mode)
        if held:  # the fills then cancel the held columns at the missing cells
            target = data.filled_mttkrp([*factors[:mode], held.values, *others[mode:]], mode)
            target, mask = held.taken_from(local(target), gram), held.mask
            damping = damping * ~held.columns
        else:
            target = data.mttkrp(others, mode)
        target = apply(_pulled_to, target, factors[mode], damping)
        own = Hessians(mode, alpha + damping, mask=mask).on(data, others)
        return ObservedRows(target, self.weight * gram + np.diag(alpha + damping), exempt, own=own)

    def damping(self, others: Factors, mode: int) -> Array:
        """The weights of the proximal term, one a component."""
        n_cells = math.prod(without(self.data.shape, mode))
        return _DAMPING * self.data.gram(others).diagonal() / n_cells

    def majoriser(
        self, factors: Factors, mode: int, alpha: float, exempt: int, held: Held | None
    ) -> QuadraticRows:
        """With one Hessian for all rows: missing cells take the model's values."""
        target = self.data.filled_mttkrp(factors, mode)
        gram = self.data.gram(without(factors, mode))
        if held:
            target, gram = held.taken_from(local(target), gram), gram * held.mask
        hessian = gram + alpha * np.eye(len(gram)) if alpha else gram
        row_work = self.data.n_nonzero / self.data.shape[mode]
        return QuadraticRows(target, hessian, exempt, row_work, self.data.factor_gram)

    def sample_rows(self, features: Sequence[Array], alpha: float, exempt: int) -> QuadraticRows:
        data, features = self.data, in_float64(features)
        target, gram = data.sample_targets(features), data.gram(features)
        ridge = np.full(len(gram), alpha)
        if data.complete:
            return QuadraticRows(target, gram + np.diag(ridge), exempt, 0, data.factor_gram)
        own = Hessians(0, ridge, _LEAST_SEEN * gram.diagonal()).on(data, features)
        return ObservedRows(target, self.weight * gram + np.diag(ridge), exempt, own=own)


def _pulled_to(target: Array, point: Array, weights: Array) -> Array:
    return target + point * weights.astype(point.dtype)
