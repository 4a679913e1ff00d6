"""The layout of a stored model, and the migrations from earlier layouts."""

from collections.abc import Callable
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]


def _from_1(state: State) -> None:
    tariff = state.pop("_tariff")
    rounds = [
        {"search": old["search"], "prices": old["charges"], "cutoffs": old["prices"]}
        for old in tariff["rounds"]
    ]
    state["_encoding"] = {**tariff, "rounds": rounds}


# Each takes a fitted model's state to the next format.
_MIGRATIONS: list[Callable[[State], None]] = [_from_1]

FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrated(state: State) -> State:
    """`state` as this release lays it out. An estimator that was never fitted has no version."""
    state = dict(state)
    if version := state.get("_format_version"):
        for migrate in _MIGRATIONS[version - 1 :]:
            migrate(state)
        state["_format_version"] = max(version, FORMAT_VERSION)
    return state
