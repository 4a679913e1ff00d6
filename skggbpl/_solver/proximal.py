"""The proximal linearised step under a public metric, with backtracking."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from skggbpl._solver.iteration import Blocks, Step
from skggbpl._solver.metrics import Geometry, Metric
from skggbpl._typing import Array

# Each search begins a little below the last constant, which can therefore fall too.
_EASE = 0.9
_MAX_TRIALS = 200


class Linearisation(NamedTuple):
    gradient: Array
    # How far H at a point lies above the linearisation, and the rounding in that.
    excess: Callable[[Array], float]
    noise: float


class Restricted(Protocol):
    """A problem in one block, the others held."""

    blocks: Blocks
    index: int
    term: Any

    def linearise(self, point: Array) -> Linearisation: ...


class ProximalStepper:
    """The steps of one block. It holds the state of a run, which the metric must not."""

    window = 10  # for `tol`: inertia makes these steps erratic

    def __init__(self, metric: Metric, gamma: float) -> None:
        self._metric, self._gamma = metric, gamma
        self._found: float | None = None
        self._previous = np.zeros(())

    def step(self, restricted: Restricted, beta: float) -> Step:
        blocks, index = restricted.blocks, restricted.index
        current = blocks[index]
        y = np.asarray(current + beta * (current - self._previous)) if beta else np.array(current)
        self._previous = current
        geometry = self._metric._geometry(blocks, index)
        linear = restricted.linearise(y)

        @functools.lru_cache(maxsize=2)
        def reach(constant: float) -> Array:
            length = 1 / (self._gamma * constant)
            x = np.array(geometry.step(restricted.term, y, linear.gradient, length))
            if x.shape != y.shape or not np.isfinite(x).all():
                raise ValueError(
                    f"The proximal step of block {index} must return finite values of "
                    f"shape {y.shape}; got shape {x.shape}, with "
                    f"{np.count_nonzero(~np.isfinite(x))} that are not finite."
                )
            return x.astype(y.dtype, order="C", copy=False)

        constant = self._metric._constant(blocks, index)
        if constant is None:
            constant = self._found = self._backtrack(reach, geometry, linear, y, index)
        x = reach(constant)
        self._last = geometry, linear.gradient, x, y, 1 / (self._gamma * constant)
        return Step(x, geometry.squared_distance(x, current))

    def residual(self, gradient: Array) -> float:
        """This block's part of the stationarity residual, given its present gradient."""
        geometry, used, x, y, length = self._last
        return geometry.residual(gradient - used, x, y, length)

    def _backtrack(
        self,
        reach: Callable[[float], Array],
        geometry: Geometry,
        linear: Linearisation,
        y: Array,
        index: int,
    ) -> float:
        """A constant at which the step's own model of H majorises H."""

        def excess_and_allowance(constant: float) -> tuple[float, float]:
            x = reach(constant)
            return linear.excess(x), constant * geometry.squared_distance(x, y) / 2

        constant = 1.0 if self._found is None else _EASE * self._found
        if self._found is None:  # the first guess may be far too cautious
            for _ in range(_MAX_TRIALS):
                excess, allowance = excess_and_allowance(constant)
                if not (allowance > 0 and 0 <= excess + linear.noise <= allowance / 2):
                    break
                constant /= 2

        failures: list[float] = []
        for _ in range(_MAX_TRIALS):
            excess, allowance = excess_and_allowance(constant)
            if allowance == 0 or excess <= allowance + linear.noise:
                # With the true gradient, halving the step halves the ratio. With a
                # false one the ratio stays, until rounding hides it.
                late = failures[-10:]
                if len(late) < 10 or not max(late) < 1.5 * min(late):
                    return constant
                break
            failures.append(excess / allowance)
            constant *= 2
        raise ValueError(
            f"No step on block {index}, however short, lowers the objective as its "
            "gradient predicts. Check that jac is the gradient of fun, and that the "
            "proximal step is exact."
        )
