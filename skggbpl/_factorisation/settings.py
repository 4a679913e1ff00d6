"""What a fit is asked to do."""

from dataclasses import dataclass

from skggbpl._factorisation.constraints.base import Constraint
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

    @property
    def rank(self) -> int:
        return self.constraints[0].shape[1]
