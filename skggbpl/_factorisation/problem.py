"""J = loss(X, [[A_1 .. A_N]]) + the ridge + any L0 terms + any term for y, within the limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skggbpl._data.algebra import column_sums
from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.losses.base import Loss, RowProblems
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._factorisation.supervision import Supervision
from skggbpl._parallel.shards import local, total
from skggbpl._solver.iteration import State
from skggbpl._solver.proximal import Linearisation
from skggbpl._solver.terms import project_nonnegative
from skggbpl._typing import Array, Factor, Factors

# A loss below the first share of the null model's harms no fit, and one below the second counts as
# exact. Those are relative errors of 0.01 and 0.001.
NEGLIGIBLE, EXACT = 1e-4, 1e-6


@dataclass(eq=False)
class CPProblem:
    """One limit and one ridge a mode. Stages do not change a problem: they make another."""

    loss: Loss
    limits: Sequence[Limit]
    alphas: Sequence[float]
    shrinks_to_mean: bool = False  # the ridge is then on each row less the mean row
    supervision: Supervision | None = None
    _whole: dict[int, tuple[Factor, Factor]] = field(default_factory=dict, init=False)
    _largest_term: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        self.data, self.domains = self.loss.data, [limit.domain for limit in self.limits]
        self.rank, self.background = self.domains[0].shape[1], self.domains[0].background
        self.free_modes = [mode for mode, each in enumerate(self.domains) if each.learnt.any()]
        self._half_digits = math.sqrt(np.finfo(self.data.dtype).eps)

    def under(self, limits: Sequence[Limit]) -> "CPProblem":
        return replace(self, limits=limits)

    def unlimited(self) -> "CPProblem":
        return self.under([Limit(domain) for domain in self.domains])

    @property
    def learnt(self) -> Array:
        """Which components are not fixed in every mode of features."""
        return np.any([domain.learnt for domain in self.domains[1:]], axis=0)

    @property
    def replaceable(self) -> Array:
        """Which components are no background, and are learnt in every mode that any is."""
        learnt = np.all([self.domains[mode].learnt for mode in self.free_modes], axis=0)
        return learnt & self.learnt & self.domains[0].counted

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
        """The least objective that `tol` is a share of. An overcomplete one falls for ever."""
        return max(self.resolution, self.is_overcomplete * NEGLIGIBLE * self.loss.null_value)

    @property
    def noise(self) -> float:
        return self._half_digits * self._largest_term

    def factors(self, blocks: Factors) -> list[Factor]:
        factors = list(blocks)
        for mode, (block, domain) in enumerate(zip(blocks, self.domains, strict=True)):
            if domain.fixed:
                # The data knows factors by identity, so a block always gives the same one.
                if mode not in self._whole or self._whole[mode][0] is not block:
                    self._whole[mode] = block, domain.whole(block)
                factors[mode] = self._whole[mode][1]
        return factors

    def features(self, blocks: Factors) -> list[Array]:
        return [*map(local, self.factors(blocks)[1:])]

    def blocks(self, factors: Factors) -> list[Factor]:
        return [each.block(factor) for each, factor in zip(self.domains, factors, strict=True)]

    def loads(self, blocks: Factors) -> list[float]:
        return [limit.load(block) for limit, block in zip(self.limits, blocks, strict=True)]

    def squares(self, factor: Factor, mode: int) -> Array:
        """Each column's sum of squares about the `centre`."""
        squares, centre = self.data.factor_gram(factor).diagonal(), self.centre(factor, mode)
        return squares if centre is None else squares - (self.data.shape[mode] + 1) * centre**2

    def ridge(self, factors: Factors) -> float:
        ridged = ((mode, alpha) for mode, alpha in enumerate(self.alphas) if alpha)
        return sum(alpha / 2 * float(self.squares(factors[m], m).sum()) for m, alpha in ridged)

    def centre(self, factor: Factor, mode: int) -> Array | None:
        """What the ridge pulls the rows towards, unless that is 0.

        A further row of zeros counts too. A level column could else grow for ever at no cost.
        """
        n_rows = self.data.shape[mode] + 1
        return total(column_sums, factor) / n_rows if self.shrinks_to_mean else None

    def regularisation(self, blocks: Factors) -> float:
        """All of the objective but the loss."""
        l0_terms = (limit.l0_term(block) for limit, block in zip(self.limits, blocks, strict=True))
        y_term = self.supervision.value(blocks[0]) if self.supervision else 0.0
        return self.ridge(self.factors(blocks)) + sum(l0_terms) + y_term

    def objective(self, blocks: Factors) -> float:
        factors = self.factors(blocks)
        objective = self.loss.value(factors) + self.regularisation(blocks)
        self._largest_term = max(self._largest_term, objective, self.loss.largest_term(factors))
        return objective

    def state(self, blocks: Factors) -> State:
        return State(blocks, self.objective(blocks))

    def densities(self, blocks: Factors) -> Array:
        counts = [total(count_all, factor) for factor in self.factors(blocks)]
        return np.divide(counts, self.data.shape) / self.rank

    def relative_error(self, loss: float) -> float:
        if not self.loss.null_value:
            return 0.0 if loss <= 0 else 1.0
        return math.sqrt(max(loss, 0.0) / self.loss.null_value)

    def relative_error_at(self, state: State) -> float:
        return self.relative_error(state.objective - self.regularisation(state.blocks))

    def describe(self, state: State) -> str:
        density = "/".join(f"{each:.0%}" for each in self.densities(state.blocks))
        return f"error={self.relative_error_at(state):.4g}, density={density}"

    def restrict(self, blocks: Factors, index: int) -> "FactorBlock":
        return FactorBlock(self, blocks, index)

    def rows(self, blocks: Factors, mode: int) -> RowProblems:
        return self.restrict(blocks, mode).rows()

    def sample_rows(self, features: Sequence[Array]) -> RowProblems:
        return self.loss.sample_rows(features, self.alphas[0], self.background)


class FactorBlock:
    """The problem in one factor, the others held."""

    def __init__(self, problem: CPProblem, blocks: Factors, index: int) -> None:
        self._problem, self.index = problem, index
        self.limit, self.current = problem.limits[index], blocks[index]
        self.term = _Term(self.limit)
        self._supervision = problem.supervision if index == 0 else None
        self.blocks = problem.factors(blocks)
        self.blocks[index] = self.current

    def rows(self) -> RowProblems:
        """The rows' problems. Where these only majorise J, they touch it at the current block."""
        rows, pull = self._problem.loss.rows(*self._at(self.current)), self._pull(self.current)
        rows = rows if pull is None else rows.pulled(pull)
        return self._supervision.added_to(rows, self.current) if self._supervision else rows

    def read_ahead(self, new: Factor) -> None:
        """Prepare the next block's step, if this one ends at `new`."""
        problem = self._problem
        if self.index == 0 and problem.free_modes[1:] and problem.loss.family.is_quadratic:
            problem.data.read_ahead(new)

    def quadratic(self, point: Factor) -> QuadraticRows:
        """A majoriser with one Hessian for all rows, as the paper's and the public metrics need."""
        assert isinstance(self._problem.loss, Frobenius)
        rows, pull = self._problem.loss.majoriser(*self._at(point)), self._pull(point)
        rows = rows if pull is None else rows.pulled(pull)
        return self._supervision.added_to_majoriser(rows, point) if self._supervision else rows

    def _pull(self, point: Factor) -> Array | None:
        centre = self._problem.centre(point, self.index)
        return None if centre is None else self._problem.alphas[self.index] * centre

    def _at(self, point: Factor) -> tuple[Factors, int, float, Domain]:
        mode, domain = self.index, self.limit.domain
        factors = [*self.blocks[:mode], domain.whole(point), *self.blocks[mode + 1 :]]
        return factors, mode, self._problem.alphas[mode], domain

    def linearise(self, point: Array) -> Linearisation:
        rows = self.quadratic(point)

        def excess(x: Array) -> float:
            return float(np.vdot((x - point) @ rows.hessian, x - point)) / 2

        return Linearisation(point @ rows.hessian - local(rows.target), excess, 0.0)


@dataclass
class _Term:
    """A domain and its limit, as a public metric sees them."""

    limit: Limit

    def value(self, x: Array) -> float:
        x = self._checked(x)
        return self.limit.l0_term(x) if x.min() >= 0 and self.limit.holds(x) else math.inf

    def prox(self, point: Array, weights: Array) -> Array:
        point = np.maximum(self._checked(point), 0)
        costs = self._checked(np.square(point, dtype=float) * weights / 2)
        return local(self.limit.keep_best(point, costs))

    _project = staticmethod(project_nonnegative)  # the estimators require that there be no limit

    def _checked(self, x: Array) -> Array:
        if np.shape(x) != (shape := self.limit.domain.shape):
            raise ValueError(f"This term takes a block of shape {shape}; got {np.shape(x)}.")
        return np.ascontiguousarray(x)
