"""Checks a start that the user gives, and the parts of it to hold fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skggbpl._estimators.foreign import unwrapped
from skggbpl._factorisation.losses.base import Held
from skggbpl._factorisation.settings import Given
from skggbpl._typing import Array


def check_factor(name: str, value: Any, shape: tuple[int, int], dtype: np.dtype) -> Array | None:
    """A copy of `value`, if there is one."""
    if value is None:
        return None
    value = unwrapped(value)
    factor = np.array(value.toarray() if hasattr(value, "toarray") else value, dtype, order="C")
    if factor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {factor.shape}.")
    if not np.isfinite(factor).all() or factor.min() < 0:
        raise ValueError(f"{name} must be finite, with no negative values.")
    return factor


def length_along(axis: int, factor: Any) -> int | None:
    """None if `factor` is no matrix, which `check_factor` reports."""
    shape = np.shape(factor)
    return shape[axis] if len(shape) == 2 else None


def check_given(
    factors: Sequence[Array | None], fixed_components: Any, fixed_modes: Any, rank: int
) -> Given:
    if isinstance(fixed_components, str) and fixed_components == "all":
        fixed_components = range(rank)
    components = _mask("fixed_components", fixed_components, rank)
    modes = _mask("fixed_modes", fixed_modes, len(factors))
    if modes[0]:
        raise ValueError(
            "fixed_modes cannot hold mode 0: the samples are always encoded anew. Move "
            "that mode to another axis of X."
        )
    held = {}
    for mode, factor in enumerate(factors):
        columns = components | modes[mode]
        if mode == 0 or not columns.any():
            continue
        if factor is None:
            raise ValueError(
                f"Factor {mode} has fixed columns, so the custom start must include it."
            )
        held[mode] = Held(columns, factor * columns)
    return Given(factors, held)


def _mask(name: str, indices: Any, size: int) -> Array:
    indices = np.atleast_1d([] if indices is None else indices)
    mask = np.zeros(size, bool)
    if indices.size:
        if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size:
            raise ValueError(
                f"{name} must hold integers from 0 to {size - 1}; got {indices.tolist()}."
                + " It may also be 'all'." * (name == "fixed_components")
            )
        mask[indices] = True
    return mask
