"""Reads a rank off the spectra of X.

1. If the eigenvalues under the noise edge look like noise, and few are just above it, the rank is
   the count of those above. The variance of counts is known well. That of other data is not, so
   there an eigenvalue must be twice the edge.
2. Measured spectra have faint structure, far above their noise. Then the rank is the last that
   halves the squared error, before two in a row do not.
3. Otherwise there is no clear rank. It is the count of those at twice the edge, equalised or not;
   or, unless X holds counts, of those that leave only faint structure, if they are fewer.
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
from skggbpl._factorisation.rank.spectrum import STRONG, Spectrum, count_above, spectrum
from skggbpl._factorisation.rank.unfolding import unfoldings
from skggbpl._parallel.clock import Deadline
from skggbpl._progress import report
from skggbpl._typing import Array

# The most that noise departs from its law, besides the steps of one eigenvalue.
_MISFIT = 0.05
# The least ratio of two eigenvalues that is a gap; and one even where the rest is unlike noise.
_GAP, _WIDE_GAP = 1.1, 1.5
# The multiple of the edge from which an eigenvalue is beyond doubt.
_CERTAIN = 4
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
    is_at_limit: bool = False  # whether X shows more than `at_the_edge`, which cannot be higher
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
    estimate = by_spectra(problem.loss, rng, deadline)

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


def by_spectra(loss: Loss, rng: np.random.Generator, deadline: Deadline) -> RankEstimate:
    matrices = [each for each in unfoldings(loss.data, rng) if min(each.values.shape) > 1]
    if not matrices:
        return RankEstimate(1, 1, np.empty(0))
    # Filling is slow, and fails where rows are short. So only the widest is filled, if any must be.
    widest = max(matrices, key=lambda each: each.values.shape[1])
    width = min(widest.values.shape[1], _NARROW)
    matrices = [each for each in matrices if each.weights is None and each.values.shape[1] >= width]
    spectra = [spectrum(each, loss.family.beta, deadline) for each in matrices or [widest]]
    estimates = [_estimate(each, loss.family.beta == 1) for each in spectra]
    if len(spectra) == 1 and _is_at_limit(spectra[0], estimates[0], loss.data.is_mostly_missing):
        return estimates[0]._replace(is_at_limit=True)
    # A component can hide in one mode of a tensor, and faint structure can show in just one.
    if not any(estimate.halves or estimate.doubt for estimate in estimates):
        return max(estimates, key=lambda estimate: estimate.rank)
    return min(estimates, key=lambda estimate: (bool(estimate.doubt), estimate.rank))


def _is_at_limit(found: Spectrum, estimate: RankEstimate, is_mostly_missing: bool) -> bool:
    is_rest_faint = estimate.halves and estimate.rank < found.n_signal
    if not found.is_full or is_rest_faint or not (found.has_more or estimate.doubt):
        return False
    # Uneven noise fills the count too. Few cells cannot tell it from components.
    return is_mostly_missing or found.equalised[1] == found.n_signal


def _estimate(found: Spectrum, is_counts: bool) -> RankEstimate:
    evidence, count = found.evidence, max(found.n_signal, 1)
    strong, certain = (count_above(evidence, count, bar) for bar in (STRONG, _CERTAIN))
    is_noise = found.misfit < _MISFIT + 2 / (len(evidence) - found.n_signal)
    has_gap = evidence[count - 1] > (_GAP if is_noise else _WIDE_GAP) * evidence[count]
    if is_counts and (count - strong <= _FEW or has_gap):
        return RankEstimate(count, count, evidence)
    if not is_counts:
        halving = _last_halving(found.plain, count)
        if is_noise and count <= max(certain + _FEW, 2 * halving):
            return RankEstimate(strong, count, evidence)
        enough = 1 + int(np.sum(np.cumsum(found.plain) < (1 - _FAINT) * found.plain.sum()))
        # On a high baseline, all but the mean is faint.
        if halving >= enough and (halving > 1 or found.equalised[1] <= 1):
            return RankEstimate(halving, count, evidence, halves=True)
        if has_gap and certain == count:
            return RankEstimate(count, count, evidence)
        strong = min(strong, enough)
    # The noise may follow no law, as after a logarithm, and then pass for components.
    level, n_level = found.equalised
    strong = min(strong, count_above(level, n_level, STRONG))
    # The range starts one before the steepest fall past the mean: the samples' sizes may add one.
    falls = level[1:n_level] / level[2 : n_level + 1]
    least = min(certain, strong, 1 + int(np.argmax(falls)) if falls.size else 1)
    return RankEstimate(strong, count, evidence, (least, count) if least < count else None)


def _last_halving(eigenvalues: Array, most: int) -> int:
    errors, rank = np.cumsum(eigenvalues[::-1])[::-1], 1
    halves = errors[1 : most + 1] <= errors[:most] / 2
    while halves[rank : rank + 2].any():
        rank += 1
    return rank
