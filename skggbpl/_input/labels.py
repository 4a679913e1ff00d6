"""The labels of a table's rows and columns, and matching two tables by them."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

from skggbpl._input.containers import as_array

Labels: TypeAlias = list[Hashable] | None


def axes_of(table: Any) -> tuple[Any, Any]:
    """The labels of the rows and of the columns, as their library has them; or None."""
    if hasattr(table, "obs_names"):  # AnnData
        return table.obs_names, table.var_names
    if hasattr(table, "iloc"):
        return tuple(table.axes) if table.ndim == 2 else (None, None)
    if hasattr(table, "indexes") and getattr(table, "ndim", 0) == 2:  # xarray
        return table.indexes.get(table.dims[0]), table.indexes.get(table.dims[1])
    return None, getattr(table, "column_names", None) or getattr(table, "columns", None)


def plain_labels(axis: Any) -> Labels:
    """The labels as plain values; None if there are none, or they only number the positions."""
    labels = [] if axis is None else [_plain(label) for label in axis]
    return None if labels == list(range(len(labels))) else labels


def order_of(wanted: Labels, present: Labels) -> list[int] | None:
    """Where each wanted label is; None unless both are the same labels, in some order.

    A table with no labels of its own has the positions as labels.
    """
    positions: list[Hashable] = list(range(len(wanted or present or [])))
    wanted, present = wanted or positions, present or positions
    places = {label: place for place, label in enumerate(present)}
    if len(places) != len(present) or len(wanted) != len(present) or places.keys() != set(wanted):
        return None
    return [places[label] for label in wanted]


def aligned(name: str, table: Any, wanted: dict[int, tuple[Labels, str]]) -> Any:
    """The table, its rows and columns in the order of X's labels, where both have labels.

    `wanted` has those labels by the table's axis, and whether they are X's "rows" or "columns".
    """
    orders = {axis: _order(name, table, axis, *each) for axis, each in wanted.items()}
    for axis, order in orders.items():
        if order is not None:
            table = taken(as_array(table), axis, order)
    return table


def taken(array: Any, axis: int, order: list[int]) -> Any:
    array = array.tocsr() if hasattr(array, "tocsr") else array
    return array[:, order] if axis else array[order]


def _order(name: str, table: Any, axis: int, wanted: Labels, what: str) -> list[int] | None:
    present = plain_labels(axes_of(table)[axis])
    if wanted == present or len(np.shape(table)) != 2:
        return None
    if (size := np.shape(table)[axis]) != len(wanted or present or []):
        if wanted is None or present is None or size == 1:
            return None
        places = {label: place for place, label in enumerate(present)}
        if len(places) == size and places.keys() >= set(wanted):  # a library may have more
            return [places[label] for label in wanted]
    is_table = hasattr(table, "columns") or present is not None
    if is_table and (order := order_of(wanted, present)) is not None:
        return order
    if wanted is None or present is None:
        return None
    strays = [label for label in wanted if label not in set(present)][:3]
    if set(plain_labels(axes_of(table)[1 - axis]) or []) >= set(wanted):
        raise ValueError(
            f"{name} is transposed: its other axis has the labels of X's {what}. Pass {name}.T."
        )
    raise ValueError(
        f"The labels of {name} must be those of the {what} of X, or more, each once"
        f"{f'; it lacks {strays}' if strays else ''}. To match by position, pass {name}.to_numpy()."
    )


def _plain(label: Any) -> Hashable:
    """Stored models must open without the library that the label came from."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.generic) and label.dtype.kind in "biufU":
        label = label.item()
    return label if type(label) in (bool, int, float, str, bytes) else str(label)
