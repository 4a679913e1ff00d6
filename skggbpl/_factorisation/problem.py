"""J = |X - [[A_1 .. A_N]]|^2 / 2 + sum of alpha_n |A_n|^2 / 2, within the budgets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skggbpl._data import algebra
from skggbpl._data.base import Data
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._parallel.shards import total
from skggbpl._solver.iteration import Blocks, State
from skggbpl._solver.proximal import Linearisation
from skggbpl._typing import Array, Factors, Rows


@dataclass(frozen=True, eq=False)
class Held:
    """The columns of a factor that are fixed. `values` is 0 in the others."""

    columns: Array
    values: Array


class CPProblem:
    """A block is a factor, with 0 in place of the columns that are `held`."""

    def __init__(
        self,
        data: Data,
        budgets: Sequence[Budget],
        alphas: Sequence[float],
        held: dict[int, Held] | None = None,
    ) -> None:
        self.data, self.alphas, self.held = data, alphas, held or {}
        self.budgets = list(budgets)
        for mode, fixed in self.held.items():
            self.budgets[mode] = budgets[mode].beside(fixed.values)
        self._whole: dict[int, tuple[Array, Array]] = {}
        self._half_digits = math.sqrt(np.finfo(data.dtype).eps)
        self._largest_term = data.squared_norm

    @property
    def free_modes(self) -> list[int]:
        modes = range(len(self.budgets))
        return [m for m in modes if m not in self.held or not self.held[m].columns.all()]

    @property
    def resolution(self) -> float:
        """An objective that has lost half its digits to cancellation."""
        return self._half_digits * self.data.squared_norm / 2

    @property
    def noise(self) -> float:
        return self._half_digits * self._largest_term

    def factors(self, blocks: Blocks) -> list[Rows]:
        factors = list(blocks)
        for mode, fixed in self.held.items():
            # The data knows factors by identity, so a block always gives the same one.
            if mode not in self._whole or self._whole[mode][0] is not blocks[mode]:
                self._whole[mode] = blocks[mode], blocks[mode] + fixed.values
            factors[mode] = self._whole[mode][1]
        return factors

    def ridge(self, factors: Factors) -> float:
        return sum(
            alpha / 2 * float(np.trace(self.data.factor_gram(factor, mode)))
            for mode, (factor, alpha) in enumerate(zip(factors, self.alphas, strict=True))
            if alpha
        )

    def objective(self, blocks: Blocks) -> float:
        factors = self.factors(blocks)
        objective = self.data.squared_error(factors) / 2 + self.ridge(factors)
        self._largest_term = max(self._largest_term, objective, self.data.gram(factors).sum())
        return objective

    def relative_error(self, squared_error: float) -> float:
        if not self.data.squared_norm:
            return 0.0 if squared_error <= 0 else 1.0
        return math.sqrt(max(squared_error, 0.0) / self.data.squared_norm)

    def relative_error_at(self, state: State) -> float:
        ridge = self.ridge(self.factors(state.blocks))
        return self.relative_error(2 * (state.objective - ridge))

    def restrict(self, blocks: Blocks, index: int) -> "FactorBlock":
        return FactorBlock(self, blocks, index)


class FactorBlock:
    """The problem in one factor: each row a minimises a H a / 2 - a . target.

    With missing cells this is a majoriser, which touches J where the target was taken.
    """

    def __init__(self, problem: CPProblem, blocks: Blocks, index: int) -> None:
        self.data, self.index = problem.data, index
        self.term = problem.budgets[index]
        self.current = blocks[index]
        self.blocks = problem.factors(blocks)
        self.blocks[index] = self.current

        self._held = problem.held.get(index)
        self._gram = gram = self.data.gram(self.blocks, skip=index)
        if self._held:  # uncoupled from the rest, and with no target, they stay at 0
            free = ~self._held.columns
            gram = gram * np.outer(free, free)
        self.hessian = gram + problem.alphas[index] * np.eye(len(gram))

    def target(self, point: Rows) -> Rows:
        factors = list(self.blocks)
        factors[self.index] = point + self._held.values if self._held else point
        target = self.data.filled_mttkrp(factors, self.index)
        if self._held:
            target = target - self._held.values @ self._gram.astype(target.dtype)
            target[:, self._held.columns] = 0
        return target

    def rise(self, point: Rows, target: Rows) -> float:
        """How much higher the value is at `point` than at the current block."""
        return total(_rise, point, self.current, target, self.hessian)

    def linearise(self, point: Array) -> Linearisation:
        def excess(x: Array) -> float:
            return float(np.vdot((x - point) @ self.hessian, x - point)) / 2

        return Linearisation(point @ self.hessian - self.target(point), excess, 0.0)


def _rise(new: Array, old: Array, target: Array, hessian: Array) -> float:
    quadratic = float(np.vdot(algebra.gram(new) - algebra.gram(old), hessian)) / 2
    return quadratic - algebra.inner(new, target) + algebra.inner(old, target)
