"""What a fit is asked to do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from skggbpl._factorisation.constraints.counts import Count
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.constraints.schwarz import Schwarz
from skggbpl._factorisation.descent import Solver
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.reader import Reader
from skggbpl._factorisation.supervision import Supervision, Targets


@dataclass(frozen=True)
class Settings:
    """Checked parameters, with one entry a mode in each list."""

    reader: Reader
    dispersion: str | None  # how it is estimated, if it is
    limits: list[Limit]
    has_background: bool  # at rank 1 too, where the limits are merely lifted
    alphas: list[float]
    auto_ridges: list[int]  # the modes whose ridge is on "auto", and is 0 until that is known
    target_weight: float
    targets: Targets | None
    solver: Solver
    init: str
    n_init: int
    max_iter: int
    tol: float
    auto_modes: list[int]  # whose budgets are yet to be chosen, and are slack until then
    sparsity_tol: float
    is_robust: bool
    shrinks_to_mean: bool
    is_anchored: bool
    has_default_budget: bool  # for the samples
    infers_rank: bool
    limits_at: Callable[[int], list[Limit]]  # another rank

    def at_rank(self, rank: int) -> "Settings":
        """A model that is all background has no budget to choose, and no penalty."""
        limits = self.limits_at(rank)
        auto_modes = [mode for mode in self.auto_modes if isinstance(limits[mode], Count)]
        return replace(self, limits=limits, auto_modes=auto_modes)

    def problem(self, loss: Loss) -> CPProblem:
        weight, alpha = self.target_weight, self.alphas[-1]
        supervision = self.targets and Supervision.of(loss, self.targets, weight, alpha)
        return CPProblem(loss, self.limits, self.alphas, self.shrinks_to_mean, supervision)

    def with_ridges(self, found: Sequence[float]) -> "Settings":
        """The modes on "auto" take theirs from `found`."""
        alphas = [found[m] if m in self.auto_ridges else own for m, own in enumerate(self.alphas)]
        return replace(self, alphas=alphas)

    @property
    def rank(self) -> int:
        return self.limits[0].domain.shape[1]

    @property
    def has_penalties(self) -> bool:
        return any(isinstance(limit, Schwarz) for limit in self.limits)

    @property
    def deletes_components(self) -> bool:
        """Whether penalised fits settle the rank. Only counts have the likelihood for that."""
        is_counts = self.reader.family.beta == 1
        return self.infers_rank and is_counts and isinstance(self.limits[0], Schwarz)
