"""Turns codes back into samples, or into chosen cells of them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from skggbpl._data.algebra import reconstruct
from skggbpl._data.local import as_coo, as_dense, is_sparse
from skggbpl._data.weighing import Weighted
from skggbpl._parallel.threads import in_batches
from skggbpl._typing import Array


def decode(features: Sequence[Array], shape: tuple[int, ...], codes: Weighted) -> Array:
    factors = _factors(codes.array, features)
    return reconstruct(factors).reshape(len(factors[0]), *shape)


def decode_at(features: Sequence[Array], codes: Any, indices: Any) -> Array:
    factors = _factors(codes, features)
    indices = _checked(indices, [len(factor) for factor in factors])
    out = np.empty(indices[0].size, factors[0].dtype)

    def of_cells(s: slice) -> None:
        rows = (factor[index.flat[s]] for factor, index in zip(factors, indices, strict=True))
        out[s] = np.sum(math.prod(rows), axis=1)

    in_batches(of_cells, len(out), len(out) * factors[0].shape[1])
    return out.reshape(indices[0].shape)


def _factors(codes: Any, features: Sequence[Array]) -> list[Array]:
    codes = as_dense(as_coo(codes).todense() if is_sparse(codes) else codes)
    if not np.isfinite(codes).all():
        raise ValueError("The codes in X contain NaN or infinity; they must be finite.")
    return [codes, *(factor.astype(codes.dtype, copy=False) for factor in features)]


def _checked(indices: Any, shape: list[int]) -> list[Array]:
    """One array a mode, all of one shape. Two arrays index samples that are flat."""
    if not isinstance(indices, tuple | list) or len(indices) not in (2, len(shape)):
        raise ValueError(
            f"indices must be a tuple of {len(shape)} arrays, one for each mode, such as "
            "numpy.nonzero or a coo_array's coords give."
        )
    sizes = shape if len(indices) == len(shape) else [shape[0], math.prod(shape[1:])]
    arrays = [np.asarray(index) if np.size(index) else np.asarray(index, int) for index in indices]
    for mode, (index, size) in enumerate(zip(arrays, sizes, strict=True)):
        if index.dtype.kind not in "iu" or np.any((index < 0) | (index >= size)):
            raise ValueError(f"indices[{mode}] must hold integers from 0 to {size - 1}.")
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = [index.shape for index in arrays]
        raise ValueError(f"The arrays in indices must have one shape; got {shapes}.") from None
    return arrays if sizes is shape else [arrays[0], *np.unravel_index(arrays[1], shape[1:])]
