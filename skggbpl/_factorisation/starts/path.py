"""Chooses budgets: the tightest at which the error stays within a tolerance of a free fit's.

From the free fit, a price on nonzeros rises step by step. At each price, every factor on
"auto" gets the budget that drops the entries not worth it, and the solver adapts. The step
at which the error passes the allowance is then narrowed down by bisection.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skggbpl._data import nonzeros
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.starts.revival import Revival
from skggbpl._factorisation.steps.coordinate import CoordinateStepper, descent
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._parallel.shards import local, total
from skggbpl._solver.driver import Stopping, drive
from skggbpl._typing import Array, Factors, Rows

# A free fit with a relative error below this counts as exact, and as having this error.
_EXACT = 1e-3
_PRICE_STEP, _BISECTIONS = 3.0, 2
# A budget is given up when this many more pairs of iterations like its last would not do.
_HORIZON, _MOST_PAIRS = 4, 12


class Point(NamedTuple):
    budgets: list[Budget]
    blocks: Factors
    error: float


class Choice(NamedTuple):
    budgets: list[Budget]
    blocks: Factors
    path: dict[str, Array]


class Path:
    """`problem` has no budget on the factors that `settings.automatic` lists."""

    def __init__(
        self,
        problem: CPProblem,
        settings: Settings,
        rng: np.random.Generator,
        clock: Callable[[], float],
    ) -> None:
        self._problem, self._settings, self._rng, self._clock = problem, settings, rng, clock
        self._records: list[tuple[list[float], float]] = []

    def choose(self, starts: list[Factors]) -> Choice:
        fits = [self._free_fit(start) for start in starts]
        starts.clear()
        best, automatic = min(fit.error for fit in fits), self._settings.automatic
        allowed = (1 + self._settings.sparsity_tol) * max(best, _EXACT)
        # At this price, even dropping every entry would use only about the allowance.
        count = sum(total(nonzeros.count_all, fits[0].blocks[m]) for m in automatic) or 1
        price = max(allowed**2 - best**2, 1e-12) * self._problem.loss.null_value / count

        good, worths = self._sparsest([f for f in fits if f.error <= (allowed + best) / 2], price)
        if good.error > best:
            self._record(min(fits, key=lambda fit: fit.error))
        del fits
        chosen, low, high, bisections = self._record(good), 0.0, math.inf, 0
        refused: list[list[int]] = []
        while bisections <= _BISECTIONS and self._time_spent() < 0.75 and price > 0:
            budgets = self._budgets_at(price, good, worths)
            limits = [budget.limit for budget in budgets]
            if limits == [budget.limit for budget in good.budgets]:
                low = price
                if all(limits[m] <= self._least(m) for m in self._settings.automatic):
                    break
            elif limits in refused:
                high = price
            elif (trial := self._adapt(good.blocks, budgets, allowed)).error <= allowed:
                good, low, chosen, worths = trial, price, self._record(trial), self._worths(trial)
            else:
                high = price
                refused.append(limits)
                self._record(trial)
            if low and high < math.inf:
                price, bisections = math.sqrt(low * high), bisections + 1
            else:
                price = low * _PRICE_STEP or high / _PRICE_STEP
        return Choice(good.budgets, good.blocks, self._table(chosen, allowed))

    def _sparsest(self, fits: list[Point], price: float) -> tuple[Point, dict[int, Rows]]:
        """Many rotations of the factors fit about equally well. The sparsest has furthest to go."""
        return min(
            ((fit, self._worths(fit)) for fit in fits),
            key=lambda pair: sum(b.room for b in self._budgets_at(_PRICE_STEP * price, *pair)),
        )

    def _time_spent(self) -> float:
        return self._settings.stopping.time_spent(self._clock())

    def _free_fit(self, start: Factors) -> Point:
        """To within a small part of the allowance, whatever `max_iter` and `tol` are."""
        problem, given = self._problem, self._settings.stopping
        tol = min(self._settings.sparsity_tol / 200, 1e-3) or 1e-5
        stopping = Stopping(500, tol, given.t_max and given.t_max / 2, given.window)
        floor = _EXACT**2 * problem.loss.null_value
        schedule, gamma = Schedule(given.tol), self._settings.gamma
        states = descent(
            problem, start, gamma, schedule, Revival(problem, schedule, gamma, self._rng)
        )
        state = drive(states, stopping, self._clock, {}, floor).state
        return Point(self._settings.budgets, state.blocks, problem.relative_error_at(state))

    def _worths(self, point: Point) -> dict[int, Rows]:
        """Of the entries of the factors on "auto". Those that are held are beyond price."""
        worths, free = {}, np.zeros(self._settings.rank)
        for mode in self._settings.automatic:
            block = point.blocks[mode]
            worth = self._problem.restrict(point.blocks, mode).rows(block).appraise(block, 0, free)
            if held := self._problem.held.get(mode):
                worth = np.where(held.values > 0, np.inf, local(worth))
                worth[:, : point.budgets[mode].exempt] = 0
            worths[mode] = worth
        return worths

    def _least(self, mode: int) -> int:
        """A budget must hold what is fixed, and leave each sample and component an entry."""
        budget, held = self._settings.budgets[mode], self._problem.held.get(mode)
        n_rows, rank = budget.shape
        entries = max(n_rows if mode == 0 else 0, rank - budget.exempt)
        least = -(-entries // budget.n_groups)
        return min(max(least, budget.usage(held.values) if held else 0), budget.limit)

    def _budgets_at(self, price: float, point: Point, worths: dict[int, Rows]) -> list[Budget]:
        budgets = list(point.budgets)
        for mode, worth in worths.items():
            limit = max(budgets[mode].limit_at(worth, price), self._least(mode))
            budgets[mode] = replace(budgets[mode], limit=min(limit, budgets[mode].limit))
        return budgets

    def _adapt(self, blocks: Factors, budgets: list[Budget], allowed: float) -> Point:
        """Cut to the budgets, and iterate until it is clear whether the error is allowed."""
        free, blocks, settings = self._problem, list(blocks), self._settings
        problem = CPProblem(free.loss, budgets, free.alphas, free.held)
        for mode in problem.free_modes:
            stepper = CoordinateStepper(settings.gamma, settings.rank, Schedule(0))
            blocks[mode] = stepper.step(problem.restrict(blocks, mode), 0.0).block
        objective = problem.objective(blocks)
        error = problem.relative_error(objective - problem.ridge(problem.factors(blocks)))
        if error > allowed:
            states = descent(problem, blocks, settings.gamma, Schedule(settings.stopping.tol))
            for state in itertools.islice(states, 1, 2 * _MOST_PAIRS, 2):
                last, error, blocks = error, problem.relative_error_at(state), state.blocks
                if not 0 < error - allowed < _HORIZON * (last - error) or self._time_spent() > 0.75:
                    break
        return Point(budgets, blocks, error)

    def _record(self, point: Point) -> int:
        factors = self._problem.factors(point.blocks)
        counts = [total(nonzeros.count_all, factor) for factor in factors]
        sizes = [math.prod(budget.shape) for budget in point.budgets]
        self._records.append((list(np.divide(counts, sizes)), point.error))
        return len(self._records) - 1

    def _table(self, chosen: int, allowed: float) -> dict[str, Array]:
        """The accepted points come in order; the refused ones follow, loosest first."""
        densities, errors = map(np.array, zip(*self._records, strict=True))
        steps = np.arange(len(errors))
        refused = errors > allowed
        order = np.concatenate([steps[~refused], steps[refused][::-1]])
        return {
            "density": densities[order],
            "relative_error": errors[order],
            "chosen": order == chosen,
        }
