"""The public door to the solver, for users' own problems."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skggbpl._checks import check_number, check_option, one_each
from skggbpl._parallel.clock import Clock, Deadline
from skggbpl._solver.driver import SOLVERS, Stopping, check_stopping, drive, warn_if_unconverged
from skggbpl._solver.iteration import Blocks, States, iterate
from skggbpl._solver.metrics import Metric, ScalarMetric
from skggbpl._solver.proximal import Linearisation, ProximalStepper
from skggbpl._solver.terms import Free
from skggbpl._typing import Array

_MESSAGES = {
    "tol": "The objective's relative decrease fell below tol.",
    "max_iter": "The limit on iterations was reached.",
    "t_max": "The limit on time was reached.",
    "callback": "The callback asked to stop.",
}


def minimize_blocks(
    fun: Callable[[Blocks], float],
    x0: Sequence[ArrayLike],
    *,
    jac: Callable[[Blocks, int], ArrayLike],
    terms: Any = None,
    metrics: Metric | Sequence[Metric | None] | None = None,
    solver: str = "iggbpl",
    max_iter: int = 500,
    tol: float = 1e-4,
    t_max: float | None = None,
    gamma: float = 1.01,
    callback: Callable[[OptimizeResult], bool | None] | None = None,
) -> OptimizeResult:
    """Minimise a smooth function plus a term on each block, block by block.

    The objective is ``H(x_1, ..., x_N) + F_1(x_1) + ... + F_N(x_N)``. H is smooth;
    neither H nor the terms F need be convex. With d the block's metric and L
    its majorisation constant, a block steps from
    ``y = x + beta * (x - previous x)`` to the minimiser of::

        F(x) + <gradient of H at y, x - y> + gamma * L * d(x, y)**2 / 2

    An iteration that does not lower the objective is done again with ``beta = 0``.

    Parameters
    ----------
    fun : callable
        ``fun(blocks)`` returns H. It must be defined everywhere, feasible or not.
    x0 : list or tuple of array-like
        The start, one array a block. Every term must be finite there.
    jac : callable
        ``jac(blocks, index)`` returns the gradient of H in that block.
    terms : term or sequence of terms, default=None
        One for all blocks, or one each: None, :class:`NonNegative`, :class:`Box`,
        :class:`L1Penalty`, :class:`L0Penalty`, :class:`L0Budget`, or your own object.
        That has ``value(x)``, and ``prox(point, weights)``, which returns the x that
        minimises ``value(x) + sum(weights * (x - point)**2) / 2``.
    metrics : metric or sequence of metrics, default=None
        One for all blocks, or one each: :class:`ScalarMetric`, :class:`DiagonalMetric`,
        :class:`MatrixMetric` or :class:`CustomMetric`. None is ``ScalarMetric()``.
    solver : {"iggbpl", "ggbpl", "palm"}, default="iggbpl"
        Only "iggbpl" has inertia. "palm" takes only :class:`ScalarMetric`.
    max_iter : int, default=500
        The most iterations.
    tol : float, default=1e-4
        Stop when the objective's relative decrease in an iteration, averaged over the
        last ten, is at most `tol` and is not growing. 0 turns this off.
    t_max : float or None, default=None
        The most wall seconds; the iteration under way is finished.
    gamma : float, default=1.01
        The step is ``1 / (gamma * L)``. Above 1.
    callback : callable or None, default=None
        Called after each iteration with a result that holds ``x``, ``fun`` and ``nit``.
        To stop, it returns True or raises ``StopIteration``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x`` (the list of blocks), ``fun`` (the whole objective), ``nit``,
        ``stop_reason`` ("tol", "max_iter", "t_max" or "callback"), ``success`` (whether
        that is "tol"), ``message``, ``history`` (arrays "objective", "time" and
        "restarted") and ``stationarity``: the norm of the subgradient of the objective
        that the last iteration exhibits, which is 0 at a critical point. Under a
        :class:`CustomMetric` it bounds that norm, up to the distance's Lipschitz
        constant.

    Examples
    --------
    >>> import numpy as np
    >>> from skggbpl import L0Budget, minimize_blocks
    >>> target = np.array([3.0, -0.5, -2.0])
    >>> result = minimize_blocks(
    ...     lambda blocks: np.sum((blocks[0] - target) ** 2) / 2,
    ...     [np.zeros(3)],
    ...     jac=lambda blocks, index: blocks[0] - target,
    ...     terms=L0Budget(2),
    ... )
    >>> result.x[0].round(3)
    array([ 3.,  0., -2.])
    """
    check_stopping(max_iter, tol, t_max)
    stopping = Stopping(Deadline(Clock(), t_max or math.inf), tol, max_iter, ProximalStepper.window)
    check_option("solver", solver, SOLVERS)
    check_number("gamma", gamma, above=1)
    if not callable(fun) or not callable(jac):
        raise ValueError("fun and jac must be functions: fun(blocks), jac(blocks, index).")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function or None; got {callback!r}.")
    start = _check_start(x0)
    problem = _UserProblem(fun, jac, _check_terms(terms, start), start)
    steppers = {
        index: ProximalStepper(_check_metric(metric, solver), gamma)
        for index, metric in enumerate(one_each("metrics", metrics, len(start), "blocks"))
    }

    states = iterate(problem, steppers, start, float(solver == "iggbpl"))
    run = drive(_reported(states, callback) if callback else states, stopping, {})
    warn_if_unconverged(run.stop_reason, max_iter, tol)
    blocks = run.state.blocks
    residuals = [s.residual(problem.gradient(blocks, i)) for i, s in steppers.items()]
    return OptimizeResult(
        x=list(blocks),
        fun=run.state.objective,
        nit=len(run.history["objective"]),
        stop_reason=run.stop_reason,
        success=run.stop_reason == "tol",
        message=_MESSAGES[run.stop_reason],
        history=run.history,
        stationarity=math.hypot(*residuals),
    )


def _check_start(x0: Sequence[ArrayLike]) -> list[Array]:
    if not isinstance(x0, list | tuple) or not x0:
        raise ValueError("x0 must be a list of blocks. For a single block, pass [x0].")
    blocks = [np.asarray(block) for block in x0]
    for index, block in enumerate(blocks):
        if block.dtype.kind not in "biuf" or not np.isfinite(block).all():
            raise ValueError(f"Block {index} of x0 must hold finite real numbers.")
    return [b.astype(b.dtype if b.dtype == np.float32 else float) for b in blocks]


def _check_terms(terms: Any, start: Blocks) -> list[Any]:
    terms = one_each("terms", terms, len(start), "blocks")
    terms = [Free() if term is None else term for term in terms]
    for index, (term, block) in enumerate(zip(terms, start, strict=True)):
        methods = [getattr(term, name, None) for name in ("value", "prox")]
        if isinstance(term, type) or not all(map(callable, methods)):
            raise ValueError(
                "terms must be None or objects with the methods value and prox, such "
                f"as NonNegative(); got {term!r}."
            )
        if not math.isfinite(term.value(block)):
            raise ValueError(
                f"Block {index} of x0 is infeasible: {term!r} is not finite there. "
                "Start from term.prox(block, np.ones_like(block)), which is feasible."
            )
    return terms


def _check_metric(metric: Metric | None, solver: str) -> Metric:
    metric = ScalarMetric() if metric is None else metric
    if not isinstance(metric, Metric):
        raise ValueError(
            "metrics must be None, or objects of ScalarMetric, DiagonalMetric, "
            f"MatrixMetric or CustomMetric; got {metric!r}."
        )
    if solver == "palm" and not isinstance(metric, ScalarMetric):
        raise ValueError(
            f"solver='palm' is Euclidean; with a {type(metric).__name__}, use "
            "solver='ggbpl' or 'iggbpl'."
        )
    return metric


def _reported(states: States, callback: Callable[[OptimizeResult], Any]) -> States:
    for nit, state in enumerate(states, start=1):
        stop = True
        with suppress(StopIteration):
            blocks = _read_only(state.blocks)
            stop = callback(OptimizeResult(x=blocks, fun=state.objective, nit=nit))
        yield state
        if stop:
            return


def _read_only(blocks: Blocks) -> list[Array]:
    views = [block.view() for block in blocks]
    for view in views:
        view.flags.writeable = False
    return views


class _UserProblem:
    def __init__(
        self,
        fun: Callable[[Blocks], float],
        jac: Callable[[Blocks, int], ArrayLike],
        terms: list[Any],
        start: Blocks,
    ) -> None:
        self._fun, self._jac, self.terms = fun, jac, terms
        self.eps = max(float(np.finfo(block.dtype).eps) for block in start)
        self._scale = 0.0

    @property
    def noise(self) -> float:
        return 1e4 * self.eps * self._scale

    def smooth(self, blocks: Blocks) -> float:
        value = np.asarray(self._fun(_read_only(blocks)))
        if value.size != 1:
            raise ValueError(f"fun must return one number; got shape {value.shape}.")
        return float(value.item())

    def finite_smooth(self, blocks: Blocks) -> float:
        value = self.smooth(blocks)
        if not math.isfinite(value):
            raise ValueError(
                f"fun returned {value}. It must be finite everywhere: put constraints "
                "in terms, and check that the objective is bounded below."
            )
        return value

    def objective(self, blocks: Blocks) -> float:
        smooth = self.finite_smooth(blocks)
        terms = sum(term.value(x) for term, x in zip(self.terms, blocks, strict=True))
        if not self._scale:
            self._scale = abs(smooth) + abs(terms)
        elif math.isfinite(terms):
            self._scale = max(self._scale, -(smooth + terms))
        return float(smooth + terms)

    def gradient(self, blocks: Blocks, index: int) -> Array:
        gradient = np.array(self._jac(_read_only(blocks), index))
        if gradient.shape != blocks[index].shape:
            raise ValueError(
                f"jac returned shape {gradient.shape} for block {index}, which has "
                f"shape {blocks[index].shape}."
            )
        if not np.isfinite(gradient).all():
            raise ValueError(f"jac returned values that are not finite for block {index}.")
        return gradient

    def restrict(self, blocks: Blocks, index: int) -> "_UserBlock":
        return _UserBlock(self, blocks, index, self.terms[index])


@dataclass
class _UserBlock:
    problem: _UserProblem
    blocks: Blocks
    index: int
    term: Any

    def linearise(self, point: Array) -> Linearisation:
        gradient = self.problem.gradient(self._with(point), self.index)
        value = self.problem.finite_smooth(self._with(point))

        def excess(x: Array) -> float:
            # A step that is too long may overflow, which only means: shorten it.
            with np.errstate(all="ignore"):
                reached = self.problem.smooth(self._with(x))
            return reached - value - float(np.vdot(gradient, x - point))

        return Linearisation(gradient, excess, 100 * self.problem.eps * abs(value))

    def _with(self, block: Array) -> Blocks:
        return [*self.blocks[: self.index], block, *self.blocks[self.index + 1 :]]
