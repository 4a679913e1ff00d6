"""The loss |X - model|^2 / 2 over the observed cells, by way of Gram matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import Data, in_float64
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.losses.observed import Hessians, ObservedRows
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._kernels.families import Family
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factor, Factors

# A sample counts as showing at least this share of each component's squared norm. One that
# it barely shows would otherwise get an absurd weight.
_LEAST_SEEN = 1e-6


@dataclass
class Frobenius:
    data: Data[Factor]
    family: Family

    @property
    def weight(self) -> float:
        return self.data.n_observed / math.prod(self.data.shape)

    @property
    def null_value(self) -> float:
        return self.data.squared_norm / 2

    def value(self, factors: Factors, exactly: bool = False) -> float:
        return (self.data.exact_squared_error if exactly else self.data.squared_error)(factors) / 2

    def largest_term(self, factors: Factors) -> float:
        return max(self.data.squared_norm, self.data.gram(factors).sum())

    def contributions(self, factors: Factors) -> Array:
        return self.data.gram(factors).sum(axis=1)

    def rows(self, factors: Factors, mode: int, alpha: float, on: Constraint) -> QuadraticRows:
        """Where most cells are missing, a row has its own curvature, and a proximal term."""
        if not self.data.is_mostly_missing:
            return self.majoriser(factors, mode, alpha, on)
        data, others = self.data, without(factors, mode)
        gram, damping = data.gram(others), self.damping(others, mode) * on.learnt
        if on.fixed:  # the fills then cancel the fixed columns at the missing cells
            target = data.filled_mttkrp([*factors[:mode], on.fixed.values, *others[mode:]], mode)
            target = on.fixed.taken_from(local(target), gram)
        else:
            target = data.mttkrp(others, mode)
        target = apply(pulled_to, target, factors[mode], damping)
        own = Hessians(mode, alpha + damping, fixed=on.fixed).on(data, others)
        typical = self.weight * gram + np.diag(alpha + damping)
        return ObservedRows(target, typical, on.background, own=own)

    def damping(self, others: Factors, mode: int) -> Array:
        """The proximal term's weights: the curvature of one average cell.

        A row with fewer cells than components would otherwise jump to any of its exact fits.
        """
        return self.data.gram(others).diagonal() / math.prod(without(self.data.shape, mode))

    def majoriser(self, factors: Factors, mode: int, alpha: float, on: Constraint) -> QuadraticRows:
        """With one Hessian for all rows: missing cells take the model's values."""
        target, gram = (
            self.data.filled_mttkrp(factors, mode),
            self.data.gram(without(factors, mode)),
        )
        return self.shared_rows(target, gram, mode, alpha, on)

    def shared_rows(
        self, target: Factor, gram: Array, mode: int, alpha: float, on: Constraint
    ) -> QuadraticRows:
        if on.fixed:
            target, gram = on.fixed.taken_from(local(target), gram), gram * on.fixed.mask
        hessian = gram + alpha * np.eye(len(gram)) if alpha else gram
        row_work = self.data.n_nonzero / self.data.shape[mode]
        return QuadraticRows(target, hessian, on.background, row_work, self.data.factor_gram)

    def sample_rows(
        self, features: Sequence[Array], alpha: float, background: int
    ) -> QuadraticRows:
        data, features = self.data, in_float64(features)
        target, gram = data.sample_targets(features), data.gram(features)
        ridge = np.full(len(gram), alpha)
        if data.complete:
            return QuadraticRows(target, gram + np.diag(ridge), background, 0, data.factor_gram)
        own = Hessians(0, ridge, _LEAST_SEEN * gram.diagonal()).on(data, features)
        return ObservedRows(target, self.weight * gram + np.diag(ridge), background, own=own)


def pulled_to(target: Array, point: Array, weights: Array) -> Array:
    return target + point * weights.astype(point.dtype)
