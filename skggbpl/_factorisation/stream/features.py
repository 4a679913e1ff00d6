"""How each loss learns the features from running sums.

Frobenius (after Mairal et al., 2010)
    `first` and `second` are the target and the Hessian of the rows' problems, summed over the
    batches. Where most cells are missing, each row has a Hessian of its own.
Kullback-Leibler (online EM; Cappé and Moulines, 2009)
    `second` is the exposure: each component's sum over a row's observed cells. `first` is the
    estimate: the counts that fell to an entry, over its exposure. EM cannot move a zero, so
    the estimate has no budget, and the factor is a pruned copy of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import kl_div

from skggbpl._data import algebra
from skggbpl._data.algebra import without
from skggbpl._data.base import in_float64
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.losses.observed import ObservedRows
from skggbpl._factorisation.losses.quadratic import Batches, QuadraticRows
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateStepper
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._factorisation.stream.state import Past, Summary, Weights
from skggbpl._kernels.poisson import FLOOR
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# In EM, each entry counts as at least this share of its column's mean, so that new features enter.
_SMOOTHING = 1e-3


class Learner(Protocol):
    def recall(self, summary: Summary, features: Sequence[Array], index: int) -> Past:
        """Sums that stand for the samples of a fit, and for which its factor is the best."""

    def forget(self, past: Past, factor: Array, columns: Array) -> Past:
        """Of these components, which begin anew as `factor` has them."""

    def shares(self, past: Past, factor: Array) -> Array:
        """As `Loss.contributions`, over all the samples."""

    def learn(
        self, codes: Array, features: Sequence[Array], pasts: Sequence[Past], weights: Weights
    ) -> tuple[list[Array], list[Past]]: ...


def learner_for(problem: CPProblem, gamma: float) -> Learner:
    return _LeastSquares(problem, gamma) if problem.loss.is_quadratic else _OnlineEM(problem)


@dataclass
class _LeastSquares:
    problem: CPProblem
    gamma: float

    def recall(self, summary: Summary, features: Sequence[Array], index: int) -> Past:
        factor, grams = features[index], map(algebra.gram, without(features, index))
        hessian = summary["seen"] * np.prod([summary["gram"], *grams], axis=0)
        target = factor @ hessian + self.problem.alphas[index + 1] * factor
        return Past(first=target.astype(factor.dtype), second=hessian)

    def forget(self, past: Past, factor: Array, columns: Array) -> Past:
        return Past(
            first=past["first"] * ~columns, second=past["second"] * np.outer(~columns, ~columns)
        )

    def shares(self, past: Past, factor: Array) -> Array:
        return np.einsum("ij,ij->j", factor, past["first"], dtype=float).clip(0)

    def learn(
        self, codes: Array, features: Sequence[Array], pasts: Sequence[Past], weights: Weights
    ) -> tuple[list[Array], list[Past]]:
        factors, new = [codes, *features], []
        for mode, past in enumerate(pasts, 1):
            target, hessian = self._of_batch(factors, mode)
            target = weights.blend(past["first"], target)
            hessian = weights.blend(past["second"], hessian)
            new.append(Past(first=target, second=hessian))
            if mode in self.problem.free_modes:
                factors[mode] = self._step(factors, mode, target, hessian)
        return factors[1:], new

    def _of_batch(self, factors: Sequence[Array], mode: int) -> tuple[Array, Array]:
        data, others = self.problem.data, without(factors, mode)
        if data.is_mostly_missing:
            hessians = data.row_grams(others, mode, slice(0, data.shape[mode]))
            return local(data.mttkrp(others, mode)), hessians
        rows = Frobenius(data).majoriser(factors, mode, 0.0, 0, None)
        return local(rows.target), rows.hessian

    def _step(self, factors: Sequence[Array], mode: int, target: Array, hessian: Array) -> Array:
        problem, factor, rank = self.problem, factors[mode], hessian.shape[-1]
        budget, held = problem.budgets[mode], problem.held.get(mode)
        ridge = np.full(rank, problem.alphas[mode])
        if held:
            target, hessian = held.taken_from(target, hessian), hessian * held.mask
            factor = factor - held.values
        if hessian.ndim == 2:
            row_work = problem.data.n_nonzero / len(factor)
            rows = QuadraticRows(target, hessian + np.diag(ridge), budget.exempt, row_work)
        else:
            damping = Frobenius(problem.data).damping(without(factors, mode), mode)
            hessians = hessian + np.diag(ridge + damping)
            target = target + factor * damping.astype(factor.dtype)
            rows = ObservedRows(
                target, hessians.mean(axis=0), budget.exempt, own=(_whole, hessians)
            )
        stepper = CoordinateStepper(self.gamma, rank, Schedule(0))
        new = local(stepper.move(rows, factor, budget)[0])
        return new + held.values if held else new


@dataclass
class _OnlineEM:
    problem: CPProblem

    def recall(self, summary: Summary, features: Sequence[Array], index: int) -> Past:
        sums = map(algebra.column_sums, without(features, index))
        exposure = summary["seen"] * np.prod([summary["sums"], *sums], axis=0)
        return Past(first=features[index].astype(float), second=exposure[None])

    def forget(self, past: Past, factor: Array, columns: Array) -> Past:
        return Past(
            first=np.where(columns, factor, past["first"]), second=past["second"] * ~columns
        )

    def shares(self, past: Past, factor: Array) -> Array:
        return (factor * past["second"]).sum(axis=0)

    def learn(
        self, codes: Array, features: Sequence[Array], pasts: Sequence[Past], weights: Weights
    ) -> tuple[list[Array], list[Past]]:
        factors, new = in_float64([codes, *features]), list(pasts)
        for mode, past in enumerate(pasts, 1):
            new[mode - 1] = self._updated(past, factors, mode, weights)
            factors[mode] = self._pruned(new[mode - 1], mode)
        return [factor.astype(codes.dtype) for factor in factors[1:]], new

    def _updated(self, past: Past, factors: Sequence[Array], mode: int, weights: Weights) -> Past:
        old, alpha = past["first"], self.problem.alphas[mode]
        counts, exposure = self._of_batch(old, without(factors, mode), mode)
        counts = weights.blend(old * (past["second"] + alpha * old), counts)
        exposure = weights.blend(past["second"], exposure)
        root = np.sqrt(exposure**2 + 4 * alpha * counts) if alpha else exposure
        estimate = _ratio(2 * counts, exposure + root)
        if held := self.problem.held.get(mode):
            estimate = np.where(held.columns, held.values, estimate)
        # Codes are fitted to the pruned copy, so with no ridge the estimate's scale would drift.
        drift = _ratio(estimate.sum(axis=0), old.sum(axis=0))
        drift = np.where((drift > 0) & (not alpha), drift, 1)
        return Past(first=estimate / drift, second=exposure * drift)

    def _of_batch(self, estimate: Array, others: list[Array], mode: int) -> tuple[Array, Array]:
        """The counts that fall to each entry, and its exposure."""
        data, own = self.problem.data, np.maximum(estimate, _SMOOTHING * estimate.mean(axis=0))
        cells = local(data.shards).nonzero_cells
        model = cells.model([*others[:mode], own, *others[mode:]]) + FLOOR * cells.values
        ratios = cells.holding(cells.values / model)
        return own * ratios.mttkrp(others, mode), local(data.observed_sums(others, mode))

    def _pruned(self, past: Past, mode: int) -> Array:
        """With a background, entries compete by their excess over it, and it gets what is cut."""
        budget, held = self.problem.budgets[mode], self.problem.held.get(mode)
        estimate, exposure = past["first"], past["second"]
        free = estimate * ~held.columns if held else estimate.copy()
        if budget.holds(free):
            return estimate
        counts = free * exposure
        kept = local(budget.keep_best(free, _excess(counts, budget)))
        if budget.exempt and not (held and held.columns[0]):
            kept[:, 0] += _ratio((counts - kept * exposure).sum(axis=1), exposure[:, 0])
        return kept + held.values if held else kept


def _excess(counts: Array, budget: Budget) -> Array:
    """Over what a feature would have, were it spread over the components as all counts are."""
    if not budget.exempt:
        return counts.copy()
    even = _ratio(np.outer(counts.sum(axis=1), counts.sum(axis=0)), counts.sum())
    return kl_div(np.maximum(counts, even), even) + FLOOR * counts


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b > 0)


def _whole(hessians: Array) -> Batches:
    yield slice(None), hessians
