"""Order statistics of groups of nonnegative float64 scores, exact across shards."""

from typing import TypeAlias

import numpy as np

from skggbpl._parallel.shards import Sharded, gather, total
from skggbpl._typing import Array

# A round's histograms, and the candidates at the end, hold about this many numbers.
_SUMMARY = 4096

Groups: TypeAlias = list[Array]
AnyGroups: TypeAlias = Groups | Sharded[Groups]


def cutoffs(groups: AnyGroups, keep: int) -> Array:
    """Each group's largest score after its `keep` largest, or 0 if there is none."""
    if not isinstance(groups, Sharded):
        return np.array([_largest(group, keep) for group in groups])

    # Positive floats sort as their bit patterns do. Histograms narrow a range of
    # those, [low, low + 2**bits), until few enough scores are in it to fetch them.
    counts = total(lambda groups: np.array([*map(np.count_nonzero, groups)]), groups)
    binding = counts > keep
    low, skip, bits = np.ones_like(counts), np.full_like(counts, keep), 63
    while bits and counts[binding].sum() > _SUMMARY:
        finer = max(bits - max((_SUMMARY // len(counts)).bit_length() - 1, 8), 0)
        histograms = total(_histograms, groups, low, bits, finer)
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
    parts = gather(_candidates, groups, low, bits, binding)
    pools = (np.concatenate(pool) for pool in zip(*parts, strict=True))
    return np.array([_largest(pool, k) for pool, k in zip(pools, skip, strict=True)])


def _largest(values: Array, skip: int) -> float:
    position = len(values) - 1 - skip
    if position < 0:
        return 0.0
    values = values.copy()
    values.partition(position)
    return float(values[position])


def _offsets(group: Array, low: int, bits: int) -> Array:
    """How far above `low` the bit patterns lie, of the scores that are in range."""
    offsets = group.view(np.int64) - low
    return offsets[(offsets >> bits == 0) & (group > 0)]


def _histograms(groups: Groups, low: Array, bits: int, finer: int) -> Array:
    return np.array(
        [
            np.bincount(_offsets(group, lo, bits) >> finer, minlength=1 << bits - finer)
            for group, lo in zip(groups, low, strict=True)
        ]
    )


def _candidates(groups: Groups, low: Array, bits: int, wanted: Array) -> list[Array]:
    return [
        (_offsets(group if want else group[:0], lo, bits) + lo).view(float)
        for group, lo, want in zip(groups, low, wanted, strict=True)
    ]
