"""The paper's step: a gradient step in a diagonal metric, then the projection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.problem import CPProblem, FactorBlock
from skggbpl._parallel.shards import apply, total
from skggbpl._solver.iteration import States, Step, Stepper, iterate
from skggbpl._solver.metrics import Metric
from skggbpl._solver.proximal import ProximalStepper
from skggbpl._typing import Array, Factor, Factors


def euclidean(hessian: Array) -> Array:
    return np.full(len(hessian), np.linalg.eigvalsh(hessian)[-1])


def row_sum(hessian: Array) -> Array:
    return hessian.sum(axis=1)


DIAGONALS = {"euclidean": euclidean, "row_sum": row_sum}


@dataclass(frozen=True)
class LinearisedSolver:
    """The solver for the paper's metrics or the user's own, one a mode."""

    gamma: float
    inertial: bool
    metrics: list[str | Metric]
    window = ProximalStepper.window

    def states(self, problem: CPProblem, start: Factors, tol: float, rng: object) -> States:
        steppers = {mode: self._stepper(self.metrics[mode]) for mode in problem.free_modes}
        return iterate(problem, steppers, start, float(self.inertial))

    def tidied(self, problem: CPProblem, blocks: Factors) -> Factors:
        return blocks

    def _stepper(self, metric: str | Metric) -> Stepper:
        if isinstance(metric, Metric):
            return ProximalStepper(metric, self.gamma)
        return MajorisingStepper(DIAGONALS[metric], self.gamma)


@dataclass
class MajorisingStepper:
    """`diagonal` gives one weight a component, together bounding the Hessian."""

    diagonal: Callable[[Array], Array]
    gamma: float
    _previous: Factor | None = None

    def step(self, block: FactorBlock, beta: float) -> Step:
        x = block.current
        y = apply(rowwise.extrapolate, x, self._previous, beta) if beta else x
        self._previous = x
        rows = block.quadratic(y)
        weights = self.diagonal(rows.hessian)
        # The paper's epsilon, made relative so that it cannot swamp small data.
        weights += np.finfo(float).eps * weights.max() + np.finfo(float).tiny
        length = 1 / (self.gamma * weights)
        new = apply(rowwise.gradient_step, y, rows.target, rows.hessian, length)
        new = block.limit.project(new, self.gamma * weights)
        return Step(new, total(rowwise.squared_distance, new, x, weights))
