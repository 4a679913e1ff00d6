"""The loss |X - model|^2 / 2 over the observed cells, by way of Gram matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skggbpl._data.algebra import inverse, without
from skggbpl._data.base import Data, in_float64
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.losses.base import RowProblems
from skggbpl._factorisation.losses.observed import Hessians, ObservedRows, tie_ridges
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._factorisation.losses.weighted import weighted
from skggbpl._kernels.families import Family
from skggbpl._parallel.shards import apply, gather, local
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
        return self.data.mean_weight

    @property
    def null_value(self) -> float:
        return self.data.squared_norm / 2

    def value(self, factors: Factors, exactly: bool = False) -> float:
        return self.data.squared_error(factors, digits=12 if exactly else 4) / 2

    def largest_term(self, factors: Factors) -> float:
        data = self.data
        return max(data.squared_norm, data.weighted_gram(factors).sum() * data.weights.least)

    def contributions(self, factors: Factors) -> Array:
        return self.data.weighted_gram(factors).sum(axis=1)

    def rows(self, factors: Factors, mode: int, alpha: float, on: Domain) -> RowProblems:
        """Over its own weight, a row has the ridge alpha / weight. The strongest majorises all."""
        data, others = self.data, without(factors, mode)
        weights, gram = data.mode_weights.get(mode), data.weighted_gram(others, mode)
        ridges = alpha if weights is None or not alpha else apply(_ridges, weights, alpha)
        strongest = float(max(gather(np.max, ridges)))
        if data.is_uneven or (ridges is not alpha and strongest > gram.diagonal().mean()):
            return weighted(self._own_rows(factors, mode, alpha, on), weights)
        target = data.filled_mttkrp(factors, mode)
        if ridges is not alpha:
            excess = apply(lambda own, w: (strongest - own) * (w > 0), ridges, weights)
            target = apply(pulled_to, target, factors[mode], excess)
        return weighted(self.shared_rows(target, gram, mode, strongest, on), weights)

    def _own_rows(self, factors: Factors, mode: int, alpha: float, on: Domain) -> ObservedRows:
        """Each has its own curvature, and a proximal term."""
        data, others = self.data, without(factors, mode)
        damping = self.damping(others, mode) * on.learnt
        if on.fixed:
            held = [*factors[:mode], on.fixed.values, *others[mode:]]
            target: Factor = local(data.residual_mttkrp(held, mode)) * on.learnt
        else:
            target = data.mttkrp(others, mode)
        target = apply(pulled_to, target, factors[mode], damping)
        own = Hessians(mode, alpha, damping, fixed=on.fixed).on(data, others)
        typical = self.weight * data.weighted_gram(others, mode) + np.diag(alpha + damping)
        return ObservedRows(target, typical, on.background, own=own)

    def damping(self, others: Factors, mode: int) -> Array:
        """The proximal term's weights: the curvature of one average cell, of the least weight.

        A row with fewer cells than components would otherwise jump to any of its exact fits.
        """
        curvature = self.data.weighted_gram(others, mode).diagonal() * self.data.weights.least
        return curvature / math.prod(without(self.data.shape, mode))

    def majoriser(self, factors: Factors, mode: int, alpha: float, on: Domain) -> QuadraticRows:
        """Rows with one Hessian: the weight that a cell lacks goes to the model's value."""
        data, gram = self.data, self.data.weighted_gram(without(factors, mode), mode)
        if not data.is_weighted:
            return self.shared_rows(data.filled_mttkrp(factors, mode), gram, mode, alpha, on)
        gram = gram * data.weights.largest * max(gather(np.max, data.mode_weights.get(mode, 1)))
        slope = data.weighed(data.residual_mttkrp(factors, mode), mode)
        target = apply(lambda a, g: a @ gram.astype(a.dtype) + g, factors[mode], slope)
        return self.shared_rows(target, gram, mode, alpha, on)

    def shared_rows(
        self, target: Factor, gram: Array, mode: int, alpha: float, on: Domain
    ) -> QuadraticRows:
        if on.fixed:
            target, gram = on.fixed.taken_from(local(target), gram), gram * on.fixed.mask
        hessian = gram + alpha * np.eye(len(gram)) if alpha else gram
        row_work = self.data.n_nonzero / self.data.shape[mode]
        return QuadraticRows(target, hessian, on.background, row_work, self.data.factor_gram)

    def sample_rows(
        self, features: Sequence[Array], alpha: float, background: int, tie_ridge: float = 0.0
    ) -> RowProblems:
        data, features, weights = self.data, in_float64(features), self.data.mode_weights.get(0)
        target, gram = data.sample_targets(features), data.weighted_gram(features, 0)
        typical = self.weight * gram
        typical.flat[:: len(gram) + 1] += alpha + tie_ridges(typical.diagonal(), tie_ridge)
        if data.is_even and (weights is None or not alpha):
            return weighted(
                QuadraticRows(target, typical, background, 0, data.factor_gram), weights
            )
        least = 0.0 if data.cell_weights else _LEAST_SEEN * gram.diagonal()
        own = Hessians(0, alpha, np.zeros(len(gram)), least, tie_ridge).on(data, features)
        return weighted(ObservedRows(target, typical, background, own=own), weights)


def _ridges(weights: Array, alpha: float) -> Array:
    return alpha * inverse(weights)


def pulled_to(target: Array, point: Array, weights: Array) -> Array:
    return target + point * weights.astype(point.dtype)
