"""What a fit is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.base import Held, Loss
from skggbpl._solver.driver import Stopping
from skggbpl._solver.metrics import Metric
from skggbpl._typing import Array


@dataclass(frozen=True)
class Settings:
    """Checked parameters, with one entry a mode in each list."""

    loss: type[Loss]
    budgets: list[Budget]
    alphas: list[float]
    metrics: list[str | Metric]
    inertial: bool
    gamma: float
    init: str
    n_init: int
    stopping: Stopping
    automatic: list[int]  # the modes whose budgets are yet to be chosen, and void until then
    sparsity_tol: float

    @property
    def rank(self) -> int:
        return self.budgets[0].shape[1]


@dataclass(frozen=True)
class Given:
    """A start from the user, in which None stands for a factor that is left open."""

    factors: Sequence[Array | None]
    held: dict[int, Held] = field(default_factory=dict)
