"""Puts an array in the order of another's axes, by their names, and of their labels."""

from collections.abc import Sequence
from typing import Any

from scipy import sparse

from skggbpl._checks import warn
from skggbpl._data.local import as_coo, is_sparse
from skggbpl._input.containers import as_array
from skggbpl._input.labels import Axis


def order_of_dims(name: str, axes: Sequence[Axis], wanted: Sequence[Axis]) -> list[int]:
    """Where each wanted axis is. Those that no name matches keep their order."""
    positions, known = list(range(len(axes))), [axis.dim for axis in wanted]
    dims = {axis.dim: place for place, axis in enumerate(axes) if axis.dim is not None}
    if all(dim in (n, f"dim_{n}") for n, dim in enumerate(dims)):  # as for no names at all
        return positions
    rest = (place for place in positions if axes[place].dim not in dims.keys() & known)
    order = [dims[dim] if dim in dims else next(rest) for dim in known]

    def fits(order: list[int]) -> bool:
        pairs = zip((axes[place] for place in order), wanted, strict=True)
        return all(a.is_long or b.size in (None, a.size) or a == Axis(1) for a, b in pairs)

    # The dims that xarray makes up may have come in any order.
    are_made_up = dims.keys() <= {f"dim_{n}" for n in positions}
    order = positions if fits(positions) and (are_made_up or not fits(order)) else order
    for place, axis in zip(order, wanted, strict=True):
        if axis.size and axis.dim is not None and axes[place].dim not in (None, axis.dim):
            warn(
                f"The dim {axes[place].dim!r} of {name} is matched by position to {axis.dim!r}. "
                "If that is right, rename it.",
                UserWarning,
            )
    return order


def orders_of_labels(
    name: str, axes: Sequence[Axis], wanted: Sequence[Axis], is_strict: bool = False
) -> dict[int, list[int]]:
    """Where the wanted labels are, on each axis that has them in another order.

    Other labels get a warning. Between tables, which `is_strict` says these are, they are refused.
    """
    orders = {}
    for mode, (axis, target) in enumerate(zip(axes, wanted, strict=True)):
        if axis.keys is None or target.size is None:
            continue
        if target.keys is None and not (is_strict or axis.is_long):  # a bare array's axis
            continue
        present, labels = axis.labels, target.labels
        if (axis.size, present) == (target.size, labels):
            continue
        order, is_labelled = order_of(target, axis), present and (labels or axis.is_long)
        is_reindexed = axis.is_long and (labels or axis.size != target.size)
        if is_reindexed:
            _warn_of_unseen(name, axis, order)
        # A library may have more labels, as long as each is there once.
        has_more = labels and -1 not in order and target.size < len({*(present or [])}) == axis.size
        if is_reindexed or has_more or have_same_labels(target, axis):
            orders[mode] = order
        elif not is_labelled or axis.size == 1 != target.size:
            continue
        elif is_strict and labels:
            raise _refusal(name, axes[1 - mode], target, order)
        elif axis.size == target.size:
            other = "in fit" if name == "X" else "X"
            warn(
                f"On axis {mode}, {name} has other labels than {other}, so they are matched by "
                f"position. Relabel them, or pass {name}.to_numpy() if that is right.",
                UserWarning,
            )
    return orders


def order_of(wanted: Axis, present: Axis) -> list[int]:
    """Where each wanted label is, or -1. An axis with no labels has its positions as labels."""
    places = {each: place for place, each in enumerate(present.labels or range(present.size or 0))}
    return [places.get(label, -1) for label in wanted.labels or range(wanted.size or 0)]


def have_same_labels(a: Axis, b: Axis) -> bool:
    return a.size == b.size and (a.labels == b.labels or len({*order_of(a, b), -1}) - 1 == a.size)


def _warn_of_unseen(name: str, axis: Axis, order: list[int]) -> None:
    if unseen := sorted(set(range(axis.size or 0)) - set(order)):
        warn(
            f"The level {axis.dim!r} of {name} has labels that the fit's X lacks, so their entries "
            f"are dropped: {len(unseen)} in all, such as {axis.keys[unseen[:3]].tolist()}. To use "
            "them, fit on data that has them.",
            UserWarning,
        )


def _refusal(name: str, other: Axis, wanted: Axis, order: list[int]) -> ValueError:
    labels = wanted.labels or []
    if set(other.labels or []) >= set(labels):
        return ValueError(
            f"{name} is transposed: its other axis has the labels of X. Pass {name}.T."
        )
    strays = [label for label, place in zip(labels, order, strict=True) if place < 0][:3]
    return ValueError(
        f"The labels of {name} must be those of X, or more, each once"
        f"{f'; it lacks {strays}' if strays else ''}. To match by position, pass {name}.to_numpy()."
    )


def transposed(array: Any, order: list[int]) -> Any:
    if array is None or order == sorted(order):
        return array
    return as_array((as_coo(array) if is_sparse(array) else array).transpose(order))


def taken(array: Any, orders: dict[int, list[int]]) -> Any:
    """Those indices of each axis, unless it is broadcast. In a sparse array, -1 gives zeros."""
    for axis, order in orders.items() if array is not None else ():
        if is_sparse(array := as_array(array)):
            array, size = as_coo(array), array.shape[axis]
            picks = sparse.eye_array(size + 1, size, format="csr")[order]
            places, entries = picks[:, array.coords[axis]].tocoo().coords
            coords = [places if m == axis else c[entries] for m, c in enumerate(array.coords)]
            shape = (*array.shape[:axis], len(order), *array.shape[axis + 1 :])
            array = sparse.coo_array((array.data[entries], tuple(coords)), shape)
        elif array.shape[axis] > 1:
            array = as_array(array[(slice(None),) * axis + (order,)])
    return array
