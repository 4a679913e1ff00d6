"""The loss |X - model|^2 / 2, over the observed cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._factorisation.losses.base import Held
from skggbpl._factorisation.losses.quadratic import Batches, QuadraticRows
from skggbpl._parallel.shards import local
from skggbpl._typing import Array, Factors, Rows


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
        return 1.0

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
        """Missing cells take the model's values, which gives a majoriser that touches here."""
        target = self.data.filled_mttkrp(factors, mode)
        gram = self.data.gram(without(factors, mode))
        if held:  # uncoupled from the rest, and with no target, these columns stay at 0
            target = local(target) - held.values @ gram.astype(self.data.dtype)
            target[:, held.columns] = 0
            gram = gram * np.outer(~held.columns, ~held.columns)
        hessian = gram + alpha * np.eye(len(gram)) if alpha else gram
        row_work = self.data.n_nonzero / self.data.shape[mode]
        return QuadraticRows(target, hessian, exempt, row_work, self.data.factor_gram)

    def sample_rows(self, features: Sequence[Array], alpha: float, exempt: int) -> QuadraticRows:
        data, features = self.data, in_float64(features)
        target, ridge = data.sample_targets(features), alpha * np.eye(features[0].shape[1])
        own = None if data.complete else (_observed_hessians, data.shards, features, ridge)
        return QuadraticRows(target, data.gram(features) + ridge, exempt, 0, data.factor_gram, own)


def _observed_hessians(data: LocalData, features: Sequence[Array], ridge: Array) -> Batches:
    for rows, grams in data.sample_grams(features):
        yield rows, grams + ridge if ridge.any() else grams
