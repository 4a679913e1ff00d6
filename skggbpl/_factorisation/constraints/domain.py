"""Where a factor lies, whatever its nonzeros: it is nonnegative, and some columns are special."""

from dataclasses import dataclass

import numpy as np

from skggbpl._parallel.shards import local
from skggbpl._typing import Array, Factor


@dataclass(frozen=True, eq=False)
class Fixed:
    """The columns of a factor that the user holds as they are. `values` is 0 in the others."""

    columns: Array
    values: Array

    @property
    def mask(self) -> Array:
        """The mask that uncouples these columns in a Hessian. With no target, they stay at 0."""
        return np.outer(~self.columns, ~self.columns)

    def taken_from(self, target: Array, hessian: Array) -> Array:
        """What is left for the other columns. The Hessian is one for all rows, or one for each."""
        explained = (
            (self.values[:, None] @ hessian)[:, 0] if hessian.ndim > 2 else self.values @ hessian
        )
        return np.where(self.columns, 0, target - explained).astype(target.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Domain:
    """The first `background` columns stand outside any limit.

    Steps work on a *block*: the factor with 0 in its `fixed` columns.
    """

    shape: tuple[int, int]
    background: int = 0
    fixed: Fixed | None = None

    @property
    def learnt(self) -> Array:
        """Which columns are not fixed."""
        return ~self.fixed.columns if self.fixed else np.ones(self.shape[1], bool)

    @property
    def counted(self) -> Array:
        """Which columns a limit covers."""
        return np.arange(self.shape[1]) >= self.background

    @property
    def n_counted(self) -> int:
        return self.shape[1] - self.background

    def whole(self, block: Factor) -> Factor:
        return local(block) + self.fixed.values if self.fixed else block

    def block(self, factor: Factor) -> Factor:
        return local(factor) - self.fixed.values if self.fixed else factor
