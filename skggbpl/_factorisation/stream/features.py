"""How each loss learns the features from running sums.

Frobenius (after Mairal et al., 2010)
    `first` and `second` are the target and the Hessian of the rows' problems, summed over the
    batches. Where most cells are missing, or weights differ between the rows, each has a Hessian
    of its own.
Any other (online EM for Kullback-Leibler; Cappé and Moulines, 2009)
    `second` is the exposure, and `first` the estimate: what of X fell to an entry, over its
    exposure. This multiplicative update cannot move a zero, so the estimate has no budget, and the
    factor is a pruned copy of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div

from skggbpl._data import algebra
from skggbpl._data.algebra import without
from skggbpl._data.base import in_float64
from skggbpl._factorisation.losses.frobenius import Frobenius, pulled_to
from skggbpl._factorisation.losses.newton import exposure, least_model, pulls
from skggbpl._factorisation.losses.observed import ObservedRows
from skggbpl._factorisation.losses.quadratic import at_once
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.stream.state import Past, Summary, Weights, has_unlike_rows
from skggbpl._kernels.rows import FLOOR
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# In EM, each entry counts as at least this share of its column's mean, so that new features enter.
_SMOOTHING = 1e-3


def learner_for(problem: CPProblem, gamma: float = 1.0) -> "_LeastSquares | _OnlineEM":
    if isinstance(problem.loss, Frobenius):
        return _LeastSquares(problem, problem.loss, gamma)
    return _OnlineEM(problem)


@dataclass
class _LeastSquares:
    problem: CPProblem
    loss: Frobenius
    gamma: float

    def recall(self, summary: Summary, features: Sequence[Array], index: int) -> Past:
        """Sums that stand for the samples of a fit, and for which its factor is the best."""
        factor, grams = features[index], map(algebra.gram, without(features, index))
        gram, seen = np.prod([summary["gram"], *grams], axis=0), summary["seen"][index]
        centre = self.problem.centre(factor, index + 1)
        shrunk = factor if centre is None else factor - centre
        target = seen * (factor @ gram) + self.problem.alphas[index + 1] * shrunk
        hessian = np.expand_dims(seen, -1) * gram
        return Past(first=target.astype(factor.dtype), second=hessian)

    def forget(self, past: Past, factor: Array, columns: Array) -> Past:
        """The sums without these components, which begin anew as `factor` has them."""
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
        if has_unlike_rows(data, mode):
            hessians = data.row_grams(others, mode, slice(0, data.shape[mode]))
            target = local(data.weighed(data.mttkrp(others, mode), mode))
            return target, hessians * np.expand_dims(self._own_weights(mode), -1)
        return local(data.filled_mttkrp(factors, mode)), data.weighted_gram(others, mode)

    def _own_weights(self, mode: int) -> Array | float:
        weights = self.problem.data.mode_weights.get(mode)
        return 1.0 if weights is None else local(weights)

    def _step(self, factors: Sequence[Array], mode: int, target: Array, hessian: Array) -> Array:
        domain, alpha = self.problem.domains[mode], self.problem.alphas[mode]
        if (centre := self.problem.centre(factors[mode], mode)) is not None:
            target = target + (alpha * centre).astype(target.dtype)
        if hessian.ndim == 2:
            rows = self.loss.shared_rows(target, hessian, mode, alpha, domain)
        else:
            if fixed := domain.fixed:
                target, hessian = fixed.taken_from(target, hessian), hessian * fixed.mask
            damping = self.loss.damping(without(factors, mode), mode) * domain.learnt
            damping = damping * self._own_weights(mode)
            target = pulled_to(target, factors[mode], damping)
            own = hessian + (alpha + damping)[..., None] * np.eye(target.shape[1])
            rows = ObservedRows(target, own.mean(axis=0), domain.background, own=(at_once, own))
        new = CoordinateSolver(self.gamma).move(
            rows, domain.block(factors[mode]), self.problem.limits[mode]
        )
        return local(domain.whole(new))


@dataclass
class _OnlineEM:
    problem: CPProblem

    def recall(self, summary: Summary, features: Sequence[Array], index: int) -> Past:
        others = map(algebra.column_sums, without(features, index))
        family, factor = self.problem.loss.family, features[index].astype(float)
        sums = np.prod([summary["sums"], *others], axis=0)
        # The slope at each row's mean stands for that at its cells.
        n_cells = summary["n_samples"] * math.prod(map(len, without(features, index)))
        slopes = family.zero_slope or family.slope(
            0.0, factor @ sums[:, None] / n_cells + least_model(float)
        )
        return Past(first=factor, second=summary["seen"][index] * slopes * sums[None])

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
        counts, rates = self._of_batch(old, without(factors, mode), mode)
        counts = weights.blend(old * (past["second"] + alpha * old), counts)
        rates = weights.blend(past["second"], rates)
        root = np.hypot(rates, np.sqrt(4 * alpha * counts)) if alpha else rates
        estimate = _ratio(2 * counts, rates + root)
        if fixed := self.problem.domains[mode].fixed:
            estimate = np.where(fixed.columns, fixed.values, estimate)
        # Codes are fitted to the pruned copy, so with no ridge the estimate's scale would drift.
        drift = _ratio(estimate.sum(axis=0), old.sum(axis=0))
        drift = np.where((drift > 0) & (not alpha), drift, 1)
        return Past(first=estimate / drift, second=rates * drift)

    def _of_batch(self, estimate: Array, others: list[Array], mode: int) -> tuple[Array, Array]:
        """What of X falls to each entry, and its exposure."""
        data, family = local(self.problem.data.shards), self.problem.loss.family
        own = np.maximum(estimate, _SMOOTHING * estimate.mean(axis=0))
        first, rest = others[0], [*others[1:mode], own, *others[mode:]]
        counts = own * pulls(data, family, first, rest, mode).mttkrp(others, mode)
        return counts, exposure(data, family, first, rest, mode)

    def _pruned(self, past: Past, mode: int) -> Array:
        """With a background, entries compete by their excess over it, and it gets what is cut."""
        limit, estimate, rates = self.problem.limits[mode], past["first"], past["second"]
        if limit.is_slack(block := estimate * (domain := limit.domain).learnt):
            return estimate
        counts = block * rates
        scores = _excess(counts) if domain.background else counts.copy()
        kept = local(limit.keep_best(block, scores))
        if domain.background and domain.learnt[0]:
            kept[:, 0] += _ratio((counts - kept * rates).sum(axis=1), rates[:, 0])
        return local(domain.whole(kept))


def _excess(counts: Array) -> Array:
    """The excess over what a feature would have, were it spread as all the counts are."""
    even = _ratio(np.outer(counts.sum(axis=1), counts.sum(axis=0)), counts.sum())
    return kl_div(np.maximum(counts, even), even) + FLOOR * counts


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b > 0)
