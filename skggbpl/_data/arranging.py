"""Arranges a list of cells by the indices of one mode, as the kernels read them."""

import itertools
from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._kernels import cells as kernels
from skggbpl._kernels.cells import Arranged
from skggbpl._parallel.threads import n_sharing, split
from skggbpl._typing import Array


def arrange(
    shape: tuple[int, ...],
    starts: Array,
    indices: Sequence[Array],
    values: Array,
    weights: Array,
    mode: int,
) -> Arranged:
    """Arrange the arrays of `Cells` for this mode. `weights` may be empty."""
    if mode:
        payloads = [values, weights, *without(indices, mode - 1)]
        starts, samples, moved = _sorted(starts, indices[mode - 1], shape[mode], payloads)
        values, weights, *rest = moved
        indices = [samples, *rest]
    *middle, leaves = indices
    if not middle:
        branches = np.empty((0, 0), np.uint32)
        return Arranged(np.arange(len(starts)), starts, branches, leaves, values, weights)

    begins_fibre = np.zeros(len(leaves) + 1, bool)
    begins_fibre[starts] = True
    for index in middle:
        begins_fibre[1:-1] |= index[1:] != index[:-1]
    fibres = np.flatnonzero(begins_fibre)

    branches = np.empty((len(fibres) - 1, len(middle)), np.uint32)
    offsets = np.cumsum([0, *without(shape, mode)])
    for m, index in enumerate(middle):
        branches[:, m] = index[fibres[:-1]] + offsets[m]
    return Arranged(np.searchsorted(fibres, starts), fibres, branches, leaves, values, weights)


def _sorted(
    by_sample: Array, index: Array, size: int, payloads: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """Sort by an index below `size`. Returns the starts, the samples, and the payloads.

    It is a stable counting sort, in which each thread has places of its own. SciPy's runs on one
    thread, and would be most of a large fit's serial share.
    """
    work = 50.0 * len(index)
    n_parts = n_sharing(len(index) // (4 * size), work)
    bounds = np.arange(n_parts + 1) * (len(by_sample) - 1) // n_parts
    counts, samples = np.zeros((n_parts, size), np.int64), np.empty(len(index), np.uint32)
    outs = [np.empty_like(payload) for payload in payloads]

    def count(parts: slice) -> None:
        for k in range(parts.start, parts.stop):
            kernels.tally(index[slice(*by_sample[bounds[k : k + 2]])], counts[k])

    def move(parts: slice) -> None:
        for k, (payload, out) in itertools.product(range(parts.start, parts.stop), pairs):
            source = by_sample[: bounds[k + 1] + 1], index, payload
            kernels.transpose(source, bounds[k], places[k].copy(), samples, out)

    split(count, n_parts, work)
    starts = np.concatenate([[0], counts.sum(axis=0).cumsum()])
    places = starts[:-1] + counts.cumsum(axis=0) - counts
    pairs = [pair for pair in zip(payloads, outs, strict=True) if len(pair[0])]
    split(move, n_parts, work)
    return starts, samples, outs
