"""Arranges a list of cells by the indices of one mode, as the kernels read them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from skggbpl._data.algebra import without
from skggbpl._kernels.cells import Arranged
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
        by_index = _transposed(starts, indices[mode - 1], shape[mode])
        starts, order = by_index.indptr.astype(np.int64), by_index.data
        values, weights = values[order], weights[order] if len(weights) else weights
        rest = (index[order] for index in without(indices, mode - 1))
        indices = [by_index.indices.astype(np.uint32), *rest]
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


def _transposed(starts: Array, index: Array, size: int) -> sparse.csc_array:
    """Each cell's place, by sample and index. SciPy's is a stable counting sort."""
    kind = sparse.get_index_dtype(maxval=max(len(index), size))
    arrays = np.arange(len(index), dtype=kind), index.astype(kind), starts.astype(kind)
    return sparse.csr_array(arrays, (len(starts) - 1, size)).tocsc()
