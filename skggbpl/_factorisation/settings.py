"""What a fit is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass

from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.constraints.schwarz import Schwarz
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.reader import Reader
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.steps.linearised import LinearisedSolver


@dataclass(frozen=True)
class Settings:
    """Checked parameters, with one entry a mode in each list."""

    reader: Reader
    dispersion: str | None  # how it is estimated, if it is
    limits: list[Limit]
    alphas: list[float]
    solver: CoordinateSolver | LinearisedSolver
    init: str
    n_init: int
    max_iter: int
    tol: float
    automatic: list[int]  # the modes whose budgets are yet to be chosen, and slack until then
    sparsity_tol: float
    is_robust: bool
    shrinks_to_mean: bool
    is_anchored: bool
    has_default_budget: bool  # for the samples
    infers_rank: bool
    limits_at: Callable[[int], list[Limit]]  # another rank

    def problem(self, loss: Loss) -> CPProblem:
        return CPProblem(loss, self.limits, self.alphas, self.shrinks_to_mean)

    @property
    def rank(self) -> int:
        return self.limits[0].domain.shape[1]

    @property
    def has_penalties(self) -> bool:
        return any(isinstance(limit, Schwarz) for limit in self.limits)

    @property
    def deletes(self) -> bool:
        """Whether penalised fits settle the rank. Only counts have the likelihood for that."""
        is_counts = self.reader.family.beta == 1
        return self.infers_rank and is_counts and isinstance(self.limits[0], Schwarz)
