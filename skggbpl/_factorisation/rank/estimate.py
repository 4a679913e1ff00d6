"""Reads a rank off the spectra of X.

1. If the eigenvalues under the noise edge look like noise, and few are just above it, the rank is
   the count of those above. The variance of counts is known well. That of other data is not, so
   there an eigenvalue must be twice the edge.
2. Measured spectra have faint structure, far above their noise. Then the rank is the last that
   halves the squared error, before two in a row do not.
3. Otherwise there is no clear rank. It is the count of the eigenvalues at twice the edge; or,
   unless X holds counts, of those that leave only faint structure, if they are fewer.
"""

import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.descent import Start, roughly_fitted
from skggbpl._factorisation.initialisation.continuation import fit_freely
from skggbpl._factorisation.initialisation.starts import at_random
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.rank.spectrum import Spectrum, spectrum
from skggbpl._factorisation.rank.unfolding import unfoldings
from skggbpl._parallel.clock import Deadline
from skggbpl._progress import report
from skggbpl._typing import Array

# The most that noise departs from its law, besides the steps of one eigenvalue.
_MISFIT = 0.05
# The least ratio of two eigenvalues that is a gap; and one even where the rest is unlike noise.
_GAP, _WIDE_GAP = 1.1, 1.5
# Multiples of the edge: of an eigenvalue that is plain to see, and of one beyond doubt.
_STRONG, _CERTAIN = 2, 4
# So many eigenvalues just above the edge leave the rank clear enough.
_FEW = 2
# Structure is faint if it has under this share of the sum of squares.
_FAINT = 0.01
# A mode with fewer indices cannot show the rank of a tensor.
_NARROW = 16


class RankEstimate(NamedTuple):
    rank: int
    at_the_edge: int
    evidence: Array
    doubt: tuple[int, int] | None = None  # the plausible range, where no rank is clear
    halves: bool = False  # whether the second rule gave it
    scores: Mapping[int, float] = MappingProxyType({})  # of penalised fits, by rank
    is_cut_short: bool = False  # by the deadline

    @property
    def path(self) -> dict[str, Array]:
        length = max(min(2 * self.at_the_edge + 5, len(self.evidence)), self.rank, *self.scores)
        ranks = np.arange(1, length + 1)
        return {
            "n_components": ranks,
            "evidence": np.append(self.evidence, np.full(length, np.nan))[:length],
            "description_length": np.array(
                [self.scores.get(rank, np.nan) for rank in ranks.tolist()]
            ),
            "chosen": ranks == self.rank,
        }


def estimate_rank(
    problem: CPProblem,
    limits_at: Callable[[int], list[Limit]],
    rng: np.random.Generator,
    deadline: Deadline,
) -> RankEstimate:
    report("estimating the rank")
    estimate = _by_spectra(problem.loss, rng, deadline)

    @functools.cache
    def loss_at(rank: int) -> float:
        """The loss of the better of two rough fits with no limit."""
        free = problem.under(limits_at(rank)).unlimited()
        starts = (fit_freely(free, at_random(free, rng, deadline), rng, deadline) for _ in range(2))
        fits = (roughly_fitted(Start(free, start), rng, deadline) for start in starts)
        return min(problem.loss.value(fit.blocks) for fit in fits)

    # An unfolding is freer than a tensor's model, which must halve the error too.
    while len(problem.limits) > 2 and estimate.halves and estimate.rank > 1:
        if loss_at(estimate.rank) <= loss_at(estimate.rank - 1) / 2 or deadline.is_past:
            break
        estimate = estimate._replace(rank=estimate.rank - 1)
    return estimate._replace(is_cut_short=deadline.is_past)


def _by_spectra(loss: Loss, rng: np.random.Generator, deadline: Deadline) -> RankEstimate:
    matrices = [each for each in unfoldings(loss.data, rng) if min(each.values.shape) > 1]
    if not matrices:
        return RankEstimate(1, 1, np.empty(0))
    # Filling is slow, and fails where rows are short. So only the widest is filled, if any must be.
    widest = max(matrices, key=lambda each: each.values.shape[1])
    width = min(widest.values.shape[1], _NARROW)
    matrices = [each for each in matrices if each.weights is None and each.values.shape[1] >= width]
    spectra = [spectrum(each, loss.family.beta, deadline) for each in matrices or [widest]]
    estimates = [_estimate(each, loss.family.beta == 1) for each in spectra]
    if loss.data.is_mostly_missing and spectra[0].misfit == np.inf:
        return estimates[0]._replace(doubt=(1, max(estimates[0].at_the_edge, 2)))
    # A component can hide in one mode of a tensor, and faint structure can show in just one.
    if not any(estimate.halves or estimate.doubt for estimate in estimates):
        return max(estimates, key=lambda estimate: estimate.rank)
    return min(estimates, key=lambda estimate: (bool(estimate.doubt), estimate.rank))


def _estimate(found: Spectrum, is_counts: bool) -> RankEstimate:
    evidence, count = found.evidence, max(found.n_signal, 1)
    strong, certain = (max(int(np.sum(evidence[:count] > bar)), 1) for bar in (_STRONG, _CERTAIN))
    is_noise = found.misfit < _MISFIT + 2 / (len(evidence) - found.n_signal)
    has_gap = evidence[count - 1] > (_GAP if is_noise else _WIDE_GAP) * evidence[count]
    if is_counts and (count - strong <= _FEW or has_gap):
        return RankEstimate(count, count, evidence)
    if not is_counts:
        halving = _last_halving(found.plain, count)
        if is_noise and count <= max(certain + _FEW, 2 * halving):
            return RankEstimate(strong, count, evidence)
        enough = 1 + int(np.sum(np.cumsum(found.plain) < (1 - _FAINT) * found.plain.sum()))
        if halving >= enough:
            return RankEstimate(halving, count, evidence, halves=True)
        strong, certain = min(strong, enough), min(certain, enough)
    return RankEstimate(strong, count, evidence, (certain, count) if certain < count else None)


def _last_halving(eigenvalues: Array, most: int) -> int:
    errors, rank = np.cumsum(eigenvalues[::-1])[::-1], 1
    halves = errors[1 : most + 1] <= errors[:most] / 2
    while halves[rank : rank + 2].any():
        rank += 1
    return rank
