"""From spectra to a rank.

1. If the eigenvalues under the noise edge look like noise, and few are just above it, the rank is
   the count of those above. The variance of counts is known well. That of other data is not, so
   there an eigenvalue must be twice the edge.
2. Measured spectra have faint structure, far above their noise. Then the rank is the last that
   halves the squared error, before two in a row do not.
3. Otherwise there is no clear rank. It is the count of the eigenvalues at twice the edge; or,
   unless X holds counts, of those that leave only faint structure, if they are fewer.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.rank.spectrum import Spectrum, spectrum
from skggbpl._factorisation.rank.unfolding import unfoldings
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


class Verdict(NamedTuple):
    rank: int
    at_the_edge: int
    evidence: Array
    doubt: tuple[int, int] | None = None  # the plausible range, where no rank is clear
    halves: bool = False  # whether the second rule gave it
    scores: Mapping[int, float] = MappingProxyType({})  # of priced fits, by rank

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


def infer_rank(loss: Loss, rng: np.random.Generator, loss_at: Callable[[int], float]) -> Verdict:
    """`loss_at` makes a rough fit of a given rank."""
    matrices = [each for each in unfoldings(loss.data, rng) if min(each.values.shape) > 1]
    if not matrices:
        return Verdict(1, 1, np.empty(0))
    # Filling is slow, and fails where rows are short. So only the widest is filled, if any must be.
    widest = max(matrices, key=lambda each: each.values.shape[1])
    width = min(widest.values.shape[1], _NARROW)
    matrices = [each for each in matrices if each.weights is None and each.values.shape[1] >= width]
    spectra = [spectrum(each, loss.family.beta) for each in matrices or [widest]]
    verdicts = [_verdict(each, loss.family.beta == 1) for each in spectra]
    if loss.data.is_mostly_missing and spectra[0].misfit == np.inf:
        return verdicts[0]._replace(doubt=(1, max(verdicts[0].at_the_edge, 2)))
    # A component can hide in one mode of a tensor, and faint structure can show in just one.
    if not any(verdict.halves or verdict.doubt for verdict in verdicts):
        return max(verdicts, key=lambda verdict: verdict.rank)
    verdict = min(verdicts, key=lambda verdict: (bool(verdict.doubt), verdict.rank))
    if len(loss.data.shape) > 2 and verdict.halves:
        # An unfolding is freer than the model, which must halve the error too.
        while verdict.rank > 1 and loss_at(verdict.rank) > loss_at(verdict.rank - 1) / 2:
            verdict = verdict._replace(rank=verdict.rank - 1)
    return verdict


def _verdict(found: Spectrum, is_counts: bool) -> Verdict:
    evidence, count = found.evidence, max(found.n_signal, 1)
    strong, certain = (max(int(np.sum(evidence[:count] > bar)), 1) for bar in (_STRONG, _CERTAIN))
    is_noise = found.misfit < _MISFIT + 2 / (len(evidence) - found.n_signal)
    has_gap = evidence[count - 1] > (_GAP if is_noise else _WIDE_GAP) * evidence[count]
    if is_counts and (count - strong <= _FEW or has_gap):
        return Verdict(count, count, evidence)
    if not is_counts:
        halving = _last_halving(found.plain, count)
        if is_noise and count <= max(certain + _FEW, 2 * halving):
            return Verdict(strong, count, evidence)
        enough = 1 + int(np.sum(np.cumsum(found.plain) < (1 - _FAINT) * found.plain.sum()))
        if halving >= enough:
            return Verdict(halving, count, evidence, halves=True)
        strong, certain = min(strong, enough), min(certain, enough)
    return Verdict(strong, count, evidence, (certain, count) if certain < count else None)


def _last_halving(eigenvalues: Array, most: int) -> int:
    errors, rank = np.cumsum(eigenvalues[::-1])[::-1], 1
    halves = errors[1 : most + 1] <= errors[:most] / 2
    while halves[rank : rank + 2].any():
        rank += 1
    return rank
