"""J = loss(X, [[A_1 .. A_N]]) + sum of alpha_n |A_n|^2 / 2, within the budgets."""

import math
from collections.abc import Sequence

import numpy as np

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.base import Held, Loss, RowProblems
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._parallel.shards import local
from skggbpl._solver.iteration import State
from skggbpl._solver.proximal import Linearisation
from skggbpl._typing import Array, Factors, Rows


class CPProblem:
    """A block is a factor, with 0 in place of the columns that are `held`."""

    def __init__(
        self,
        loss: Loss,
        budgets: Sequence[Budget],
        alphas: Sequence[float],
        held: dict[int, Held] | None = None,
    ) -> None:
        self.loss, self.data, self.alphas, self.held = loss, loss.data, alphas, held or {}
        self.budgets = list(budgets)
        for mode, fixed in self.held.items():
            self.budgets[mode] = budgets[mode].beside(fixed.values)
        self._whole: dict[int, tuple[Rows, Array]] = {}
        self._half_digits = math.sqrt(np.finfo(self.data.dtype).eps)
        self._largest_term = 0.0

    @property
    def free_modes(self) -> list[int]:
        modes = range(len(self.budgets))
        return [m for m in modes if m not in self.held or not self.held[m].columns.all()]

    @property
    def resolution(self) -> float:
        """An objective that has lost half its digits to cancellation."""
        return self._half_digits * self.loss.null_value

    @property
    def noise(self) -> float:
        return self._half_digits * self._largest_term

    def factors(self, blocks: Factors) -> list[Rows]:
        factors = list(blocks)
        for mode, fixed in self.held.items():
            # The data knows factors by identity, so a block always gives the same one.
            if mode not in self._whole or self._whole[mode][0] is not blocks[mode]:
                self._whole[mode] = blocks[mode], local(blocks[mode]) + fixed.values
            factors[mode] = self._whole[mode][1]
        return factors

    def features(self, blocks: Factors) -> list[Array]:
        return [local(factor) for factor in self.factors(blocks)[1:]]

    def ridge(self, factors: Factors) -> float:
        return sum(
            alpha / 2 * float(np.trace(self.data.factor_gram(factor)))
            for factor, alpha in zip(factors, self.alphas, strict=True)
            if alpha
        )

    def objective(self, blocks: Factors) -> float:
        factors = self.factors(blocks)
        objective = self.loss.value(factors) + self.ridge(factors)
        self._largest_term = max(self._largest_term, objective, self.loss.largest_term(factors))
        return objective

    def relative_error(self, loss: float) -> float:
        if not self.loss.null_value:
            return 0.0 if loss <= 0 else 1.0
        return math.sqrt(max(loss, 0.0) / self.loss.null_value)

    def relative_error_at(self, state: State) -> float:
        return self.relative_error(state.objective - self.ridge(self.factors(state.blocks)))

    def restrict(self, blocks: Factors, index: int) -> "FactorBlock":
        return FactorBlock(self, blocks, index)


class FactorBlock:
    """The problem in one factor, the others held."""

    def __init__(self, problem: CPProblem, blocks: Factors, index: int) -> None:
        self._problem, self.index = problem, index
        self.term = problem.budgets[index]
        self.current = blocks[index]
        self.blocks = problem.factors(blocks)
        self.blocks[index] = self.current

    def rows(self, point: Rows) -> RowProblems:
        """Where these only majorise J, they touch it at `point`."""
        return self._problem.loss.rows(*self._at(point))

    def quadratic(self, point: Rows) -> QuadraticRows:
        """For the paper's metrics and the public ones, which need one Hessian for all rows."""
        assert isinstance(self._problem.loss, Frobenius)
        return self._problem.loss.majoriser(*self._at(point))

    def _at(self, point: Rows) -> tuple[Factors, int, float, int, Held | None]:
        mode, factors, held = self.index, list(self.blocks), self._problem.held.get(self.index)
        factors[mode] = local(point) + held.values if held else point
        return factors, mode, self._problem.alphas[mode], self.term.exempt, held

    def linearise(self, point: Array) -> Linearisation:
        rows = self.quadratic(point)

        def excess(x: Array) -> float:
            return float(np.vdot((x - point) @ rows.hessian, x - point)) / 2

        return Linearisation(point @ rows.hessian - local(rows.target), excess, 0.0)
