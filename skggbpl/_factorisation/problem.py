"""J = loss(X, [[A_1 .. A_N]]) + sum of alpha_n |A_n|^2 / 2 + any prices, within the constraints."""

import math
from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import column_sums
from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.losses.base import Loss, RowProblems
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._parallel.shards import local, total
from skggbpl._solver.iteration import State
from skggbpl._solver.proximal import Linearisation
from skggbpl._typing import Array, Factor, Factors

# An overcomplete model's error falls steadily for ever. Below this, that says nothing about X.
_CLOSE = 0.01


class CPProblem:
    """A block is a factor, with 0 in place of the columns that are fixed."""

    def __init__(
        self,
        loss: Loss,
        constraints: Sequence[Constraint],
        alphas: Sequence[float],
        shrinks_to_mean: bool = False,
    ) -> None:
        self.shrinks_to_mean = shrinks_to_mean  # the ridge is then on each row less the mean row
        self.loss, self.data, self.constraints, self.alphas = loss, loss.data, constraints, alphas
        self.rank, self.background = constraints[0].shape[1], constraints[0].background
        self.free_modes = [mode for mode, each in enumerate(constraints) if each.learnt.any()]
        self._whole: dict[int, tuple[Factor, Factor]] = {}
        self._half_digits = math.sqrt(np.finfo(self.data.dtype).eps)
        self._largest_term = 0.0

    def under(self, constraints: Sequence[Constraint]) -> "CPProblem":
        return CPProblem(self.loss, constraints, self.alphas, self.shrinks_to_mean)

    @property
    def learnt(self) -> Array:
        """Which components are not fixed in every mode of features."""
        return np.any([constraint.learnt for constraint in self.constraints[1:]], axis=0)

    @property
    def resolution(self) -> float:
        """An objective that has lost half its digits to cancellation."""
        return self._half_digits * self.loss.null_value

    @property
    def is_overcomplete(self) -> bool:
        """Whether there are more components than features, so that many models fit X exactly."""
        return self.rank > math.prod(self.data.shape[1:])

    @property
    def floor(self) -> float:
        """For `tol`, a lower objective counts as this one."""
        return max(self.resolution, self.is_overcomplete * _CLOSE**2 * self.loss.null_value)

    @property
    def noise(self) -> float:
        return self._half_digits * self._largest_term

    def factors(self, blocks: Factors) -> list[Factor]:
        factors = list(blocks)
        for mode, (block, constraint) in enumerate(zip(blocks, self.constraints, strict=True)):
            if constraint.fixed:
                # The data knows factors by identity, so a block always gives the same one.
                if mode not in self._whole or self._whole[mode][0] is not block:
                    self._whole[mode] = block, constraint.whole(block)
                factors[mode] = self._whole[mode][1]
        return factors

    def loads(self, blocks: Factors) -> list[float]:
        return [each.load(block) for each, block in zip(self.constraints, blocks, strict=True)]

    def ridge(self, factors: Factors) -> float:
        ridge = 0.0
        for mode, (factor, alpha) in enumerate(zip(factors, self.alphas, strict=True)):
            if alpha:
                centre, n_rows = self.centre(factor, mode), self.data.shape[mode]
                pulled = 0.0 if centre is None else n_rows * float(centre @ centre)
                ridge += alpha / 2 * (float(np.trace(self.data.factor_gram(factor))) - pulled)
        return ridge

    def centre(self, factor: Factor, mode: int) -> Array | None:
        """What the ridge pulls the rows towards, unless that is 0."""
        return total(column_sums, factor) / self.data.shape[mode] if self.shrinks_to_mean else None

    def penalty(self, blocks: Factors) -> float:
        """All of the objective but the loss."""
        bills = (each.bill(block) for each, block in zip(self.constraints, blocks, strict=True))
        return self.ridge(self.factors(blocks)) + sum(bills)

    def blocks(self, factors: Factors) -> list[Factor]:
        return [each.block(factor) for each, factor in zip(self.constraints, factors, strict=True)]

    def objective(self, blocks: Factors) -> float:
        factors = self.factors(blocks)
        objective = self.loss.value(factors) + self.penalty(blocks)
        self._largest_term = max(self._largest_term, objective, self.loss.largest_term(factors))
        return objective

    def densities(self, blocks: Factors) -> Array:
        counts = [total(count_all, factor) for factor in self.factors(blocks)]
        return np.divide(counts, self.data.shape) / self.rank

    def relative_error(self, loss: float) -> float:
        if not self.loss.null_value:
            return 0.0 if loss <= 0 else 1.0
        return math.sqrt(max(loss, 0.0) / self.loss.null_value)

    def relative_error_at(self, state: State) -> float:
        return self.relative_error(state.objective - self.penalty(state.blocks))

    def restrict(self, blocks: Factors, index: int) -> "FactorBlock":
        return FactorBlock(self, blocks, index)


class FactorBlock:
    """The problem in one factor, the others held."""

    def __init__(self, problem: CPProblem, blocks: Factors, index: int) -> None:
        self._problem, self.index = problem, index
        self.term = problem.constraints[index]
        self.current = blocks[index]
        self.blocks = problem.factors(blocks)
        self.blocks[index] = self.current

    def rows(self, point: Factor) -> RowProblems:
        """Where these only majorise J, they touch it at `point`."""
        rows, pull = self._problem.loss.rows(*self._at(point)), self._pull(point)
        return rows if pull is None else rows.pulled(pull)

    def read_ahead(self, new: Factor) -> None:
        """For the next block's step, if this one ends at `new`."""
        problem = self._problem
        if self.index == 0 and problem.free_modes[1:] and problem.loss.family.is_quadratic:
            problem.data.read_ahead(new)

    def quadratic(self, point: Factor) -> QuadraticRows:
        """For the paper's metrics and the public ones, which need one Hessian for all rows."""
        assert isinstance(self._problem.loss, Frobenius)
        rows, pull = self._problem.loss.majoriser(*self._at(point)), self._pull(point)
        return rows if pull is None else rows.pulled(pull)

    def _pull(self, point: Factor) -> Array | None:
        centre = self._problem.centre(point, self.index)
        return None if centre is None else self._problem.alphas[self.index] * centre

    def _at(self, point: Factor) -> tuple[Factors, int, float, Constraint]:
        mode = self.index
        factors = [*self.blocks[:mode], self.term.whole(point), *self.blocks[mode + 1 :]]
        return factors, mode, self._problem.alphas[mode], self.term

    def linearise(self, point: Array) -> Linearisation:
        rows = self.quadratic(point)

        def excess(x: Array) -> float:
            return float(np.vdot((x - point) @ rows.hessian, x - point)) / 2

        return Linearisation(point @ rows.hessian - local(rows.target), excess, 0.0)
