"""Turns y into nonnegative columns, which the codes are to predict as they do those of X."""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import scale

from skggbpl._checks import warn
from skggbpl._data.local import is_sparse
from skggbpl._factorisation.supervision import Targets
from skggbpl._input.foreign import unwrapped
from skggbpl._typing import Array

# Floats with more distinct values are numbers, even if all are whole.
_MOST_CLASSES = 50


def as_targets(y: Any, n_samples: int) -> Targets | None:
    """None, if no two samples have different labels."""
    table = _as_table(y, n_samples)
    is_labelled = _is_null(table).sum(axis=1) == 0
    known = [_typed(column) for column in table[is_labelled].T]
    if not (known := [column for column in known if np.any(column != column[:1])]):
        return None
    parts = [_encoded(column, is_alone=table.shape[1] == 1) for column in known]
    to_all_samples = sparse.eye_array(n_samples, format="csr")[:, is_labelled]
    return Targets(to_all_samples @ sparse.hstack(parts, "csr"), is_labelled)


def _as_table(y: Any, n_samples: int) -> Array:
    if y is None:
        raise ValueError(
            "A target_weight above 0 requires y to be passed, but the target y is None. Call "
            "fit(X, y), or set target_weight=0."
        )
    y = y.toarray() if is_sparse(y := unwrapped(y)) else y
    y = y.tolist() if np.ma.isMaskedArray(y) else y  # with None where it is masked
    # As objects, NaN among strings is not read as "nan", nor integers among nulls as floats.
    table = np.asarray(y, object if isinstance(y, list | tuple) or hasattr(y, "iloc") else None)
    if table.ndim not in (1, 2) or len(table) != n_samples:
        raise ValueError(
            f"y must have a label, or a row of labels, for each of the {n_samples} samples of X; "
            f"got the shape {table.shape}. Give None or NaN for a sample that has none."
        )
    return table.reshape(n_samples, -1)


def _is_null(table: Array) -> Array:
    if pandas := sys.modules.get("pandas"):  # whose own null is neither None nor NaN
        return pandas.isna(table)
    return (table != table) | (table == np.array(None))


def _typed(column: Array) -> Array:
    if column.dtype.kind in "OT" and all(map(np.isscalar, column)):
        column = np.array(column.tolist())
    if column.dtype.kind not in "biufUS":
        raise ValueError(
            f"Unknown label type: y must hold numbers or strings; got {column[0]!r}. For sets of "
            "labels, use MultiLabelBinarizer."
        )
    if column.dtype.kind == "f" and np.isinf(column).any():
        raise ValueError("y contains infinity. Replace it with a number, or with NaN for no label.")
    return column


def _encoded(column: Array, is_alone: bool) -> sparse.csr_array:
    """Classes are one-hot. A number is split into its parts above and below the mean."""
    values, classes = np.unique(column, return_inverse=True)
    if column.dtype.kind == "f" and (len(values) > _MOST_CLASSES or np.any(values % 1)):
        scores = scale(column / np.abs(values).max().astype(float))  # squares could underflow
        return sparse.csr_array(np.column_stack([scores, -scores]).clip(0))
    if len(values) > max(len(column), _MOST_CLASSES) / 2:
        warn(
            f"y has {len(values)} classes among {len(column)} samples, so it says little. If its "
            "values are amounts, pass them as floats that are not whole, such as y + 0.5. If they "
            "are classes, give more samples at a time.",
            UserWarning,
        )
    one_hot = sparse.csr_array((np.ones(len(column)), (np.arange(len(column)), classes)))
    # Among several labels, the lack of one says little.
    return one_hot if is_alone or len(values) > 2 else one_hot[:, 1:]
