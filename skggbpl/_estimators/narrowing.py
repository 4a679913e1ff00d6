"""A few sparse samples need little of a wide matrix of components."""

import numpy as np
from scipy import sparse

from skggbpl._data import nonzeros
from skggbpl._data.local import check_indices
from skggbpl._kernels.families import Family
from skggbpl._parallel.threads import in_batches
from skggbpl._typing import Array

# Below this many entries, the whole matrix is soon copied.
_WIDE = 2**17


def can_narrow(X: object, components: object, family: Family) -> bool:
    """Whether narrowing pays. Under other losses, every zero of X costs something of its own."""
    return (
        type(components) is np.ndarray
        and components.size >= _WIDE
        and components.flags.carray
        and components.dtype in (np.float32, np.float64)
        and isinstance(X, sparse.csr_array | sparse.csr_matrix)
        and X.shape[1:] == components.shape[1:]
        and X.nnz < X.shape[1] / 2
        and bool(family.is_quadratic or family.zero_slope)
    )


def narrowed(
    X: sparse.csr_array, components: Array, family: Family
) -> tuple[sparse.csr_array, Array]:
    """X and the transposed components with fewer features, which give the same codes.

    Whatever is not sound in the components stays so. They are read whole, since users edit them.
    """
    check_indices(X)
    is_kept = np.zeros(X.shape[1], bool)
    is_kept[X.indices[: X.nnz]] = True
    if family.is_quadratic:
        is_kept |= nonzeros.count(components)[1] > 0
        rest = np.zeros(len(components))
    else:  # the features that X lacks count only by their sum
        rest = _sums(components, (~is_kept).astype(float))
    kept = np.flatnonzero(is_kept)
    features = np.empty((len(kept) + 1, len(components)))
    features[:-1], features[-1] = components.take(kept, axis=1).T, rest
    arrays = X.data[: X.nnz], np.searchsorted(kept, X.indices[: X.nnz]), X.indptr
    return sparse.csr_array(arrays, (X.shape[0], len(features))), features


def _sums(components: Array, mask: Array) -> Array:
    """Each component's sum under the mask; or its least entry, if that is negative."""

    def of_rows(s: slice) -> Array:
        least = components[s].min(axis=1)
        with np.errstate(invalid="ignore"):  # infinity, which the check of the result refuses
            return np.where(least < 0, least, components[s] @ mask)

    return np.concatenate(in_batches(of_rows, len(components), components.size))
