"""Quadratic rows that each count by a weight. That moves no minimiser, but sets its saliency."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skggbpl._data.algebra import inverse, scale_rows
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.losses.base import RowProblems
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._kernels.supports import Appraisal
from skggbpl._parallel.shards import Sharded, apply
from skggbpl._typing import Array, Factor


def weighted(rows: QuadraticRows, weights: Factor | None) -> RowProblems:
    return rows if weights is None else _WeightedRows(rows, weights)


def with_one_hessian(rows: RowProblems) -> QuadraticRows | None:
    """The rows without their weights, if they share a Hessian."""
    plain = rows.rows if isinstance(rows, _WeightedRows) else rows
    return plain if isinstance(plain, QuadraticRows) and not plain.own else None


@dataclass
class _WeightedRows:
    """Scaling a row and its target by the root of its weight gives it that weight."""

    rows: QuadraticRows
    weights: Factor

    def _scaled(self, factor: Factor) -> Factor:
        return apply(lambda rows, weights: scale_rows(rows, np.sqrt(weights)), factor, self.weights)

    @property
    def _scaled_rows(self) -> QuadraticRows:
        return replace(self.rows, target=self._scaled(self.target))

    @property
    def target(self) -> Factor:
        return self.rows.target

    @property
    def curvature(self) -> Array:
        return self.rows.curvature

    def pulled(self, pull: Array) -> Self:
        own = apply(lambda weights, pull: pull * inverse(weights), self.weights, pull)
        return replace(self, rows=self.rows.pulled(own))

    def plus(self, target: Factor, hessian: Array) -> Self:
        return replace(self, rows=self.rows.plus(target, hessian))

    def value(self, point: Factor) -> float:
        return self._scaled_rows.value(self._scaled(point))

    def descend(self, start: Factor, gamma: float, keep_zeros: bool, exactly: bool) -> Factor:
        return self.rows.descend(start, gamma, keep_zeros, exactly)

    def overshoot(self, new: Factor, old: Factor, beta: float) -> float | Sharded[float]:
        return self.rows.overshoot(new, old, beta)

    def prune(self, point: Factor, limit: Limit) -> Factor:
        kept = self.rows.prune(self._scaled(point), limit)
        return apply(lambda rows, kept: np.multiply(rows, kept > 0, out=rows), point, kept)

    def sizes(self, minimisers: Factor) -> Factor:
        return apply(lambda sizes, w: sizes * w[:, 0], self.rows.sizes(minimisers), self.weights)

    def minimise(self) -> Factor:
        return self.rows.minimise()

    def outline(self, floor: float, share: float) -> Factor:
        scaled = self._scaled_rows.outline(floor, share)
        return apply(lambda rows, w: scale_rows(rows, inverse(np.sqrt(w))), scaled, self.weights)

    def solve(self, start: Factor) -> Factor:
        return self.rows.solve(start)

    def search(self, start: Factor, penalties: Factor, max_size: int) -> Factor:
        own = apply(lambda penalties, w: penalties * inverse(w), penalties, self.weights)
        return self.rows.search(start, own, max_size)

    def appraise(self, start: Factor, options: Appraisal) -> Factor:
        return self._scaled_rows.appraise(self._scaled(start), options)
