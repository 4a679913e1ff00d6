"""What a fit is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass

from skggbpl._factorisation.constraints.base import Constraint
from skggbpl._factorisation.constraints.evidence import Evidence
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.steps.linearised import LinearisedSolver
from skggbpl._kernels.families import Family
from skggbpl._solver.driver import Stopping


@dataclass(frozen=True)
class Settings:
    """Checked parameters, with one entry a mode in each list."""

    family: Family
    dispersion: str | None  # how it is estimated, if it is
    constraints: list[Constraint]
    alphas: list[float]
    solver: CoordinateSolver | LinearisedSolver
    init: str
    n_init: int
    stopping: Stopping
    automatic: list[int]  # the modes whose budgets are yet to be chosen, and slack until then
    sparsity_tol: float
    allows_negative: bool
    is_robust: bool
    shrinks_to_mean: bool
    is_anchored: bool
    has_default_budget: bool  # for the samples
    infers_rank: bool
    at_rank: Callable[[int], "Settings"]
    from_subsample: bool = False  # the start

    def problem(self, loss: Loss) -> CPProblem:
        return CPProblem(loss, self.constraints, self.alphas, self.shrinks_to_mean)

    @property
    def has_prices(self) -> bool:
        return any(isinstance(constraint, Evidence) for constraint in self.constraints)

    @property
    def deletes(self) -> bool:
        """Whether the rank is settled by priced fits, which only counts have the likelihood for."""
        return (
            self.infers_rank and self.family.beta == 1 and isinstance(self.constraints[0], Evidence)
        )

    @property
    def rank(self) -> int:
        return self.constraints[0].shape[1]
