"""Order statistics of nonnegative float64 scores, exact across shards.

A group is each column of the scores or, if not `by_column`, all of them.
"""

import numpy as np

from skggbpl._parallel.shards import Sharded, gather, total
from skggbpl._typing import Array, Rows

# A round's histograms, and the candidates at the end, hold about this many numbers.
_SUMMARY = 4096


def cutoffs(scores: Rows, by_column: bool, keep: int) -> Array:
    """Each group's largest score after its `keep` largest, or 0 if there is none."""
    if not isinstance(scores, Sharded):
        groups = _groups(scores, by_column)
        return np.array([_largest(group[group > 0], keep) for group in groups])

    # Positive floats sort as their bit patterns do. Histograms narrow a range of
    # those, [low, low + 2**bits), until few enough scores are in it to fetch them.
    counts = total(_count_positive, scores, by_column)
    binding = counts > keep
    low, skip, bits = np.ones_like(counts), np.full_like(counts, keep), 63
    while bits and counts[binding].sum() > _SUMMARY:
        finer = max(bits - max((_SUMMARY // len(counts)).bit_length() - 1, 8), 0)
        histograms = total(_histograms, scores, by_column, low, bits, finer)
        for g in np.flatnonzero(binding):
            from_top = np.cumsum(histograms[g, ::-1])
            passed = np.searchsorted(from_top, skip[g], side="right")
            bucket = len(from_top) - 1 - passed
            counts[g] = histograms[g, bucket]
            skip[g] -= from_top[passed] - counts[g]
            low[g] += bucket << finer
        bits = finer
    if not bits or not binding.any():
        return np.where(binding, low.view(float), 0.0)
    parts = gather(_candidates, scores, by_column, low, bits, binding)
    pools = (np.concatenate(pool) for pool in zip(*parts, strict=True))
    return np.array([_largest(pool, k) for pool, k in zip(pools, skip, strict=True)])


def _groups(scores: Array, by_column: bool) -> Array:
    return scores.T if by_column else scores.reshape(1, -1)


def _largest(values: Array, skip: int) -> float:
    """Reorders `values`."""
    position = len(values) - 1 - skip
    if position < 0:
        return 0.0
    values.partition(position)
    return float(values[position])


def _count_positive(scores: Array, by_column: bool) -> Array:
    return np.count_nonzero(_groups(scores, by_column), axis=1).astype(np.int64)


def _offsets(group: Array, low: int, bits: int) -> Array:
    """How far above `low` the bit patterns lie, of the scores that are in range."""
    offsets = group.view(np.int64) - low
    return offsets[(offsets >> bits == 0) & (group > 0)]


def _histograms(scores: Array, by_column: bool, low: Array, bits: int, finer: int) -> Array:
    return np.array(
        [
            np.bincount(_offsets(group, lo, bits) >> finer, minlength=1 << bits - finer)
            for group, lo in zip(_groups(scores, by_column), low, strict=True)
        ]
    )


def _candidates(
    scores: Array, by_column: bool, low: Array, bits: int, wanted: Array
) -> list[Array]:
    return [
        (_offsets(group if want else group[:0], lo, bits) + lo).view(float)
        for group, lo, want in zip(_groups(scores, by_column), low, wanted, strict=True)
    ]
