"""Checks factors from the user: a start, the parts of it to hold fixed, and edits to a model."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from skggbpl._data.local import as_coo, float_type, is_sparse
from skggbpl._factorisation.constraints.domain import Fixed
from skggbpl._factorisation.encoder import Encoding
from skggbpl._factorisation.reader import largest_square
from skggbpl._input.foreign import unwrapped
from skggbpl._input.labels import Axis, Labels, axes_of, by_mode
from skggbpl._input.matching import (
    have_same_labels,
    order_of_dims,
    orders_of_labels,
    taken,
    transposed,
)
from skggbpl._input.reading import Input
from skggbpl._kernels.families import family_of
from skggbpl._typing import Array


class Part(NamedTuple):
    """One mode's part of a start, as it was passed to `fit`."""

    name: str
    value: Any
    axis: int = 0  # along which it runs over the mode's indices
    key: Hashable = None  # in a dict: the mode's dim, or its number
    names: Labels = None  # of the components


def as_matrix(value: Any) -> Array:
    value = unwrapped(value)
    return np.asarray(as_coo(value).toarray() if is_sparse(value) else value)


def check_shapes(stored: Sequence[Array], shape: tuple[int, ...], encoding: Encoding) -> None:
    """Raise unless a model's factors of features suit the shape of the samples that `fit` saw."""
    rank, sizes = len(encoding["positions"]), tuple(len(np.atleast_1d(f)) for f in stored)
    if any(f.shape[1:] != (rank,) for f in stored) or shape not in (sizes, (math.prod(sizes),)):
        raise ValueError(
            f"components_ or factors_ no longer has the shape that was fitted: {rank} components, "
            f"for samples of shape {shape}. To use other components, pass them to the fit of a "
            "model with n_components='auto', as H or factors, with fixed_components='all'."
        )


def checked_copies(stored: Sequence[Array], encoding: Encoding) -> list[Array]:
    dtype = float_type(np.result_type(*stored))
    features = [np.array(factor, dtype, order="C") for factor in stored]
    least = -math.inf if family_of(encoding["beta"]).is_quadratic else 0
    if not all(np.isfinite(factor).all() and factor.min() >= least for factor in features):
        raise ValueError(
            "components_ or factors_ has been given NaN, infinity or a negative value. Replace "
            "those, or fit again."
        )
    for factor in features:
        _check_size("components_ or factors_", factor)
    return features


class Marks(TypedDict):
    """By which a component is known in another place, or at another scale. Models store it."""

    rows: list[Array]  # of each factor; to read them all would slow the encoding of one sample
    centres: Array  # of each component's mass in those rows


def marks_of(features: Sequence[Array]) -> Marks:
    """The rows are evenly spread, and hold every component's peak."""
    spreads = (np.arange(0, len(f), math.isqrt(len(f))) for f in features)
    rows = [np.union1d(f.argmax(axis=0), each) for f, each in zip(features, spreads, strict=True)]
    return Marks(rows=rows, centres=_centres(features, rows))


def order_by(marks: Marks, features: Sequence[Array]) -> Array:
    """Each component's fitted place. Unless they are the fitted components, that is its own."""
    centres, fitted = _centres(features, marks["rows"]), marks["centres"]
    order = np.arange(len(centres))
    if not np.allclose(centres, fitted) and np.allclose(np.sort(centres), np.sort(fitted)):
        order[np.argsort(centres)] = np.argsort(fitted)
    return order


def _centres(features: Sequence[Array], rows: Sequence[Array]) -> Array:
    centres = np.zeros(features[0].shape[1])
    for factor, index in zip(features, rows, strict=True):
        sums, moments = [np.ones(len(index)), np.sqrt(index)] @ factor[index]
        centres += moments / np.where(sums > 0, sums, 1)
    return centres


def matched_start(start: Sequence[Part], X: Input, shape: tuple[int, ...]) -> list[Part]:
    """A part a mode, in the order of X's labels, and with its components in one order."""
    axes = by_mode(X.axes, len(shape))
    if any(part.key is not None for part in start):
        keys = {axis.dim: mode for mode, axis in enumerate(axes) if axis.dim is not None}
        parts = {keys.get(part.key, part.key): part for part in start}
        if len(parts) < len(start) or not parts.keys() <= set(range(len(shape))):
            raise ValueError(
                f"The keys of factors must be dims of X, {[*keys]}, or numbers of its "
                f"{len(shape)} modes, each once; got {[part.key for part in start]}."
            )
        start = [parts.get(mode, Part("", None)) for mode in range(len(shape))]
    if len(start) != len(shape):
        raise ValueError(f"factors must be a list of {len(shape)} arrays, one for each mode of X.")
    matched, components = list(start), Axis()
    for mode in reversed(range(len(shape))):  # known components decide the order, not their codes
        part = start[mode]
        if (array := as_matrix(part.value)).ndim != 2:  # `check_start` says what is wrong
            continue
        own, wanted = axes_of(part.value, array.shape), [Axis(), Axis()]
        wanted[part.axis] = axes[mode]
        order = order_of_dims(part.name, own, wanted)
        array, own = transposed(array, order), [own[each] for each in order]
        names = own[1 - part.axis]
        if names.labels and components.labels and have_same_labels(components, names):
            wanted[1 - part.axis] = names = components  # so that they are put in that order
        components = components if components.labels else names
        array = taken(array, orders_of_labels(part.name, own, wanted, X.array.ndim == 2))
        matched[mode] = part._replace(value=array, names=names.labels)
    return matched


def rank_of(start: Sequence[Part]) -> int | None:
    ranks = (part.value.shape[1 - part.axis] for part in start if np.ndim(part.value) == 2)
    return next(ranks, None)


def check_start(
    start: Sequence[Part], X: Input, shape: tuple[int, ...], rank: int
) -> list[Array | None]:
    """Checked copies of a start that has been matched to X."""
    factors: list[Array | None] = [None] * len(shape)
    for mode, (name, value, axis, *_) in enumerate(start):
        if value is None:
            continue
        factor = np.asarray(value, X.dtype)
        if factor.shape != (wanted := (rank, shape[mode]) if axis else (shape[mode], rank)):
            is_turned = (
                factor.ndim == 2 and factor.shape[1 - axis] == shape[mode] != factor.shape[axis]
            )
            hint = f" It seems to be transposed: pass {name}.T." * is_turned
            hint += " With None in its place, the samples are encoded." * (not mode and not hint)
            raise ValueError(f"{name} must have shape {wanted}; got {factor.shape}.{hint}")
        if not np.isfinite(factor).all() or factor.min() < 0:
            raise ValueError(f"{name} must be finite, with no negative values.")
        _check_size(name, factor)
        factors[mode] = (factor.T if axis else factor).copy()
    return factors


def _check_size(name: str, factor: Array) -> None:
    if (peak := float(factor.max())) > (limit := math.sqrt(largest_square(factor.dtype))):
        raise ValueError(
            f"{name} holds {peak:.3g}, but above {limit:.0e} {factor.dtype} cannot hold the "
            "products of the factors. Rescale it."
        )


def check_fixed(
    factors: Sequence[Array | None], fixed_components: Any, fixed_modes: Any = None, *, rank: int
) -> dict[int, Fixed]:
    if isinstance(fixed_components, str) and fixed_components == "all":
        fixed_components = range(rank)
    components = _mask("fixed_components", fixed_components, rank)
    modes = _mask("fixed_modes", fixed_modes, len(factors))
    if modes[0]:
        raise ValueError(
            "fixed_modes cannot hold mode 0: the samples are always encoded anew. Move "
            "that mode to another axis of X."
        )
    fixed = {}
    for mode, factor in enumerate(factors):
        columns = components | modes[mode]
        if mode == 0 or not columns.any():
            continue
        if factor is None:
            raise ValueError(
                f"Factor {mode} has fixed columns, so the custom start must include it. Codes "
                "cannot be fixed: to hold known columns of W, transpose the problem, and fit X.T "
                "with H=W.T."
            )
        fixed[mode] = Fixed(columns, factor * columns)
    return fixed


def names_of(start: Sequence[Part], fixed: dict[int, Fixed]) -> dict[int, Hashable]:
    """The names that the known components came with, by their place."""
    named = [(start[mode].names, each.columns) for mode, each in fixed.items()]
    return {j: name for names, held in named for j, name in enumerate(names or []) if held[j]}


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
