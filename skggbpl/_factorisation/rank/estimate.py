"""Reads a rank off the spectrum of a matrix, or off what recurs in the halves of a tensor.

1. If the eigenvalues under the noise edge look like noise, and few are just above it, the rank is
   the count of those above. The variance of counts is known well. That of other data is not, so
   there an eigenvalue must be twice the edge.
2. Measured spectra have faint structure, far above their noise. Then the rank is the last that
   halves the squared error, before two in a row do not.
3. Otherwise there is no clear rank. It is the count of those at twice the edge, equalised or not;
   or, unless X holds counts, of those that leave only faint structure, if they are fewer.

A tensor's rank is the most components that recur. It is clear if their count settles as the rank
grows, or if they all recur at that rank. Where it does not settle, the second rule overrides it,
and is clear if later ranks gain next to nothing.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from skggbpl._data.algebra import ROUNDING
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import EXACT
from skggbpl._factorisation.rank import halves
from skggbpl._factorisation.rank.spectrum import STRONG, Spectrum, count_above, spectrum
from skggbpl._factorisation.rank.unfolding import unfolded
from skggbpl._factorisation.reader import Reader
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
# Halves are fitted at so many ranks past the peak of what recurs. Well below the true rank little
# recurs, so they also go up to the low rank; and to the high one, if the rank stays in doubt.
_PATIENCE, _LOW, _HIGH = 4, 12, 30
# Unless the count of recurring components settles, the rank may be off by this factor, either way.
_OFF = 1.5


class RankEstimate(NamedTuple):
    rank: int
    at_the_edge: int
    evidence: Array
    doubt: tuple[int, int] | None = None  # the plausible range, where no rank is clear
    by_halving: bool = False  # whether the second rule gave it
    scores: Mapping[int, float] = MappingProxyType({})  # of penalised fits, by rank
    recurring: Sequence[int] = ()  # components, in halves of a tensor, by rank from 1
    is_at_limit: bool = False  # whether X shows more than `at_the_edge`, which cannot be higher
    is_cut_short: bool = False  # by the deadline

    @property
    def path(self) -> dict[str, Array]:
        length = len(self.recurring) or min(2 * self.at_the_edge + 5, len(self.evidence))
        ranks = np.arange(1, max(length, self.rank, *self.scores) + 1)
        blanks = np.full(len(ranks), np.nan)
        return {
            "n_components": ranks,
            "evidence": np.append(self.evidence, blanks)[: len(ranks)],
            "recurring": np.append(self.recurring, blanks)[: len(ranks)],
            "description_length": np.array(
                [self.scores.get(rank, np.nan) for rank in ranks.tolist()]
            ),
            "chosen": ranks == self.rank,
        }


def estimate_rank(
    X: Weighted, loss: Loss, reader: Reader, rng: np.random.Generator, deadline: Deadline
) -> RankEstimate:
    """`loss` is on X."""
    report("estimating the rank")
    if sum(n > 1 for n in reader.sample_shape) > 1:
        trials = halves.trials(X, loss.data.n_stored, reader, rng, deadline)
        estimate = _by_recurrence(trials, deadline)
    else:
        estimate = by_spectrum(loss, rng, deadline)
    return estimate._replace(is_cut_short=deadline.is_past)


def _by_recurrence(trials: Iterable[halves.Trial], deadline: Deadline) -> RankEstimate:
    losses, recurring = [1.0], []
    for rank, trial in enumerate(trials, 1):
        losses.append(max(trial.loss, EXACT))
        recurring.append(trial.recurring)
        estimate = _judged(np.array(losses), np.array(recurring))
        is_past_the_peak = rank > np.argmax(estimate.recurring) + _PATIENCE and rank >= _LOW
        is_found = is_past_the_peak and (estimate.by_halving or not estimate.doubt)
        is_in_vain = rank >= _HIGH and (is_past_the_peak or trial.loss > losses[rank // 2] / 2)
        if is_found or is_in_vain or trial.loss < EXACT or deadline.is_past:
            break
    return estimate


def _judged(losses: Array, by_split: Array) -> RankEstimate:
    """`losses` are by rank from 0, and the counts of recurring components by rank from 1."""
    recurring = by_split.max(axis=1)
    count, peak = max(int(recurring.max()), 1), int(recurring.argmax()) + 1
    gains = np.maximum(-np.diff(losses), ROUNDING)
    estimate = RankEstimate(count, count, gains / gains[-1], recurring=recurring.tolist())
    halving = _last_halving(losses, len(recurring))
    is_clean = halving > 1 and losses[halving] < _FAINT
    rank = halving if is_clean else count
    if rank == count and np.all(by_split[rank - 1] == rank):
        return estimate
    if peak <= count + _FEW and np.all(recurring[peak:] == count):
        # If they need room to recur, there is likely one more, too weak to do so in half of X.
        return estimate._replace(rank=min(peak, count + 1))
    if is_clean and gains[rank:].max(initial=0) < _FAINT * gains[rank - 1]:
        return estimate._replace(rank=rank)
    doubt = max(int(rank / _OFF), 1), max(math.ceil(rank * _OFF), count)
    return estimate._replace(rank=rank, doubt=doubt, by_halving=is_clean)


def by_spectrum(loss: Loss, rng: np.random.Generator, deadline: Deadline) -> RankEstimate:
    if min((matrix := unfolded(loss.data, rng)).values.shape) <= 1:
        return RankEstimate(1, 1, np.empty(0))
    found = spectrum(matrix, loss.family.beta, deadline)
    estimate = _estimate(found, loss.family.beta == 1)
    return estimate._replace(is_at_limit=_is_at_limit(found, estimate, loss.data.is_mostly_missing))


def _is_at_limit(found: Spectrum, estimate: RankEstimate, is_mostly_missing: bool) -> bool:
    is_rest_faint = estimate.by_halving and estimate.rank < found.n_signal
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
        halving = _last_halving(np.cumsum(found.plain[::-1])[::-1], count)
        if is_noise and count <= max(certain + _FEW, 2 * halving):
            return RankEstimate(strong, count, evidence)
        enough = 1 + int(np.sum(np.cumsum(found.plain) < (1 - _FAINT) * found.plain.sum()))
        # On a high baseline, all but the mean is faint.
        if halving >= enough and (halving > 1 or found.equalised[1] <= 1):
            return RankEstimate(halving, count, evidence, by_halving=True)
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


def _last_halving(errors: Array, most: int) -> int:
    """`errors` are by rank, from 0."""
    rank, is_halving = 1, errors[1 : most + 1] <= errors[:most] / 2
    while is_halving[rank : rank + 2].any():
        rank += 1
    return rank
