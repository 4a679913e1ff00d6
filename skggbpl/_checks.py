"""Checks of single arguments, and the way that errors and warnings reach the user."""

import inspect
import math
import operator
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    integer: bool = False,
    hint: str = "",
) -> None:
    """Require a finite number within the bounds that are given."""
    bounds = [
        (words, holds, bound)
        for words, holds, bound in [
            ("at least", operator.ge, at_least),
            ("above", operator.gt, above),
            ("at most", operator.le, at_most),
            ("below", operator.lt, below),
        ]
        if bound is not None
    ]
    if not (
        isinstance(value, Integral if integer else Real)
        and not isinstance(value, bool)
        and math.isfinite(value)
        and all(holds(value, bound) for _, holds, bound in bounds)
    ):
        kind = "an integer" if integer else "a finite number"
        limits = " and ".join(f"{words} {bound}" for words, _, bound in bounds)
        raise ValueError(f"{name} must be {kind}, {limits}; got {value!r}.{hint}")


def check_option(name: str, value: Any, options: Collection[str], otherwise: str = "") -> None:
    if not (isinstance(value, str) and value in options):
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}{otherwise}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def one_each(name: str, value: Any, count: int, unit: str) -> list[Any]:
    """Expand one value for all, or a sequence, to a list of `count` values."""
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim else value[()]
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} must be one value, or one for each of the {count} {unit}; "
            f"got {len(value)} values."
        )
    return list(value)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's line: the nearest outside this package, Pipelines and searches."""
    frame, level, between = inspect.currentframe(), 1, ("skggbpl.", "sklearn.", "joblib.")
    while frame and frame.f_globals.get("__name__", "").startswith(between):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
