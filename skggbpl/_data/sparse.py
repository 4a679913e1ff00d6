"""A sparse matrix or tensor, which is never made dense."""

from collections.abc import Sequence

import numpy as np

from skggbpl._data.base import LocalData
from skggbpl._data.cells import Cells
from skggbpl._data.totals import checked_totals
from skggbpl._typing import Array


class SparseData(LocalData):
    def __init__(self, cells: Cells, dtype: np.dtype, squared_norm: float) -> None:
        super().__init__(cells.shape, dtype, squared_norm, cells.count)
        self._cells = cells

    @classmethod
    def of(cls, cells: Cells, dtype: np.dtype) -> "SparseData":
        """The data of cells whose values are known to be sound."""
        squared_norm, n_nonzero = checked_totals(cells.values, None, cells.weights)
        data = cls(cells, dtype, squared_norm)
        data.n_nonzero = n_nonzero
        return data

    def _mttkrp(self, others: Sequence[Array], mode: int) -> Array:
        return self._cells.mttkrp(others, mode)

    @property
    def listed_cells(self) -> Cells:
        return self._cells

    def subsample(self, rows: Array) -> "SparseData":
        return SparseData.of(self._cells.subsample(rows), self.dtype)

    def largest(self) -> float:
        return float(np.max(self._cells.values, initial=0))

    def sample_targets(self, features: Sequence[Array]) -> Array:
        return self.mttkrp(features, 0)
