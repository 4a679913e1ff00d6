"""The names and the labels of a container's axes."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skggbpl._input.foreign import is_long, levels_of
from skggbpl._typing import Array

Labels: TypeAlias = list[Hashable] | None


class Axis(NamedTuple):
    """Models store these as plain tuples, so a change of the fields is a change of format."""

    size: int | None = None  # None takes any size, and any labels
    dim: Hashable = None
    # The labels, as an index or a list. [] makes labels of the positions; None matches any labels.
    keys: Any = None
    typed: Array | None = None  # the same, if they are dates or flags, which plain labels blur
    is_long: bool = False  # a level of a Series: it lists the labels that occur, and others are 0

    @property
    def labels(self) -> Labels:
        """As plain values; None if there are none, or they only number the positions."""
        labels = [] if self.keys is None else self.keys
        if not isinstance(labels, list):
            labels = labels.tolist() if _holds(labels, "biuf") else [*map(_plain, labels)]
        return None if labels == list(range(len(labels))) else labels

    @property
    def shown(self) -> Any:
        return self.labels if self.typed is None else self.typed.copy()


def axes_of(X: Any, shape: Sequence[int]) -> list[Axis]:
    """One for each axis of the array that X holds, which has that shape."""
    dims = dims_of(X) or [None] * len(shape)
    indexes: Sequence[Any] = [None] * len(shape)
    if hasattr(X, "obs_names"):  # AnnData
        indexes = X.obs_names, X.var_names
    elif is_long(X):
        indexes = levels_of(X)[1]
    elif hasattr(X, "iloc"):
        indexes = X.axes
    elif hasattr(X, "indexes"):  # xarray
        indexes = [X.indexes.get(dim) for dim in X.dims]
    elif len(shape) == 2:
        indexes = None, getattr(X, "column_names", None) or getattr(X, "columns", None)
    return [
        Axis(size, dim, index, _typed(index), is_long(X))
        for size, dim, index in zip(shape, dims, indexes, strict=True)
    ]


def dims_of(X: Any) -> list[Hashable]:
    """The names of a DataArray's axes or a long Series' levels; numbers if absent or repeated."""
    names = X.index.names if is_long(X) else X.dims if hasattr(X, "indexes") else []
    return [
        place if name is None or names.count(name) > 1 else _plain(name)
        for place, name in enumerate(names)
    ]


def by_mode(axes: Sequence[Axis], ndim: int) -> list[Axis]:
    """Samples that are read in another shape lose their labels."""
    return [*axes] if len(axes) == ndim else [axes[0], *[Axis()] * (ndim - 1)]


def stored(axes: Sequence[Axis], with_samples: bool) -> list[tuple[Any, ...]]:
    """An empty list stands for positions that are labels too, as those of any matrix are."""
    plain = []
    for axis in axes if with_samples else [Axis(dim=axes[0].dim), *axes[1:]]:
        keys = None if axis.keys is None and len(axes) > 2 else list(axis.labels or [])
        plain.append((axis.size, axis.dim, keys, axis.typed))
    return plain


def _typed(index: Any) -> Array | None:
    return np.array(index) if _holds(index, "mMb") else None


def _holds(index: Any, kinds: str) -> bool:
    """Whether it is of these kinds of NumPy's, which has none for periods or a time zone."""
    return isinstance(getattr(index, "dtype", None), np.dtype) and index.dtype.kind in kinds


def _plain(label: Any) -> Hashable:
    """Stored models must open without the library that the label came from."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.generic) and label.dtype.kind in "biufU":
        label = label.item()
    return label if type(label) in (bool, int, float, str, bytes) else str(label)
