"""The layout of a stored model, and the migrations from earlier layouts."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from skggbpl._factorisation.constraints.penalties import in_order
from skggbpl._input.factors import as_matrix, marks_of

State: TypeAlias = dict[str, Any]

# A factor with fewer entries is stored as it is.
_LARGE = 2**12


def _from_1(state: State) -> None:
    tariff = state.pop("_tariff")
    rounds = [
        {"search": old["search"], "prices": old["charges"], "cutoffs": old["prices"]}
        for old in tariff["rounds"]
    ]
    state["_encoding"] = {**tariff, "rounds": rounds}


def _from_2(state: State) -> None:
    """Such a model knows nothing of its training sizes, and encodes as it always did."""
    encoding, rank = state["_encoding"], state["n_components_"]
    rounds = [{**old, "assured": np.zeros(rank, bool)} for old in encoding["rounds"]]
    added = {"least_size": 0.0, "typical_size": 0.0, "positions": np.arange(rank)}
    state["_encoding"] = {**encoding, "rounds": rounds, **added}
    names = state.get("feature_names_in_")
    state["_labels"] = None if names is None else names.tolist()


def _from_3(state: State) -> None:
    state["_encoding"] = {**state["_encoding"], "loss": "frobenius", "exempt": 0}
    state["background_"] = False


def _from_4(state: State) -> None:
    state["_summary"] = state["_stream"] = None


def _from_5(state: State) -> None:
    """Rounds go into the order of `components_`, and sizes onto the scale of the loss."""
    encoding = dict(state["_encoding"])
    beta, order = (
        {"frobenius": 2.0, "kullback-leibler": 1.0}[encoding.pop("loss")],
        encoding["positions"],
    )
    encoding |= {"beta": beta, "background": encoding.pop("exempt")}
    encoding |= {name: encoding[name] ** (beta / 2) for name in ("least_size", "typical_size")}
    state["_encoding"] = encoding | {
        "rounds": [in_order(each, order) for each in encoding["rounds"]]
    }
    if stream := state["_stream"]:
        window = stream["window"] | {"sizes": stream["window"]["sizes"] ** (beta / 2)}
        state["_stream"] = stream | {"window": window}


def _from_6(state: State) -> None:
    state["_encoding"] = state["_encoding"] | {"dispersion": 0.0}
    state |= {"dispersion_": 0.0, "_pearson_sums": None, "_spike_bar": np.inf}
    if summary := state["_summary"]:
        state["_summary"] = summary | {"seen": [summary["seen"]] * len(summary["fixed"])}
    if stream := state["_stream"]:
        state["_stream"] = stream | {"summary": state["_summary"]}


def _from_7(state: State) -> None:
    state["_encoding"] = state["_encoding"] | {"prices": None}


def _from_8(state: State) -> None:
    state["_encoding"] = state["_encoding"] | {"centre": None}
    if stream := state["_stream"]:
        added = {"error": state["relative_error_"] ** 2, "overall": stream["summary"]}
        state["_stream"] = stream | added


def _from_9(state: State) -> None:
    state["_encoding"] = state["_encoding"] | {"shortcut": (0.0, 0.0, np.inf)}


def _from_10(state: State) -> None:
    state["_encoding"] = state["_encoding"] | {"tie_ridge": 0.0}


def _from_11(state: State) -> None:
    """Only the samples' ridge was kept. The parameter has the others', unless it was changed."""
    n_modes = len(state["factors_"]) if "factors_" in state else 2
    alphas = np.resize(np.asarray(state["alpha"], float), n_modes)
    state["alpha_"] = state["_encoding"]["alpha"], *alphas[1:].tolist()


def _from_12(state: State) -> None:
    bar = state.pop("_spike_bar", np.inf)
    features = state["factors_"][1:] if "factors_" in state else [state["components_"].T]
    state["_screen"] = bar if bar < np.inf else None
    state["_marks"] = marks_of([*map(as_matrix, features)])
    state["_encoding"] = state["_encoding"] | {"caps_slope": False}
    state |= {"_needs_weights": False, "_usual_weight": 1.0}


def _from_13(state: State) -> None:
    """Only the columns of a matrix had labels."""
    shape, labels = state["_input_shape"], state.pop("_labels", None)
    keys = (labels or []) if len(shape) == 1 else None
    state["_axes"] = [(None, None, None, None), *((size, None, keys, None) for size in shape)]
    state["_names"] = {}


# Each takes a fitted model's state to the next format.
_MIGRATIONS: list[Callable[[State], None]] = [
    _from_1,
    _from_2,
    _from_3,
    _from_4,
    _from_5,
    _from_6,
    _from_7,
    _from_8,
    _from_9,
    _from_10,
    _from_11,
    _from_12,
    _from_13,
]

FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrated(state: State, estimator: type) -> State:
    """`state` as this release lays it out, with new parameters at their defaults."""
    parameters = inspect.signature(estimator).parameters.values()
    state = {
        each.name: each.default for each in parameters if each.default is not each.empty
    } | state
    if version := state.get("_format_version"):  # none, if it was never fitted
        for migrate in _MIGRATIONS[version - 1 :]:
            migrate(state)
        state["_format_version"] = max(version, FORMAT_VERSION)
    return state


def packed(state: State) -> State:
    """The state, with each large factor that is mostly zeros as its nonzeros and a bit mask."""
    return _with_factors(_packed, state)


def unpacked(state: State) -> State:
    return _with_factors(_unpacked, state)


def _with_factors(function: Callable[[Any], Any], state: State) -> State:
    state = dict(state)
    if "components_" in state:
        state["components_"] = function(state["components_"])
    if type(state.get("factors_")) is list:
        state["factors_"] = [*map(function, state["factors_"])]
    return state


def _packed(factor: Any) -> Any:
    if type(factor) is not np.ndarray or factor.dtype.kind != "f" or factor.size < _LARGE:
        return factor
    if 2 * np.count_nonzero(is_nonzero := factor != 0) > factor.size:
        return factor
    return {"shape": factor.shape, "bits": np.packbits(is_nonzero), "values": factor[is_nonzero]}


def _unpacked(stored: Any) -> Any:
    if type(stored) is not dict:
        return stored
    factor = np.zeros(stored["shape"], stored["values"].dtype)
    is_nonzero = np.unpackbits(stored["bits"], count=factor.size).view(bool)
    factor.reshape(-1)[is_nonzero] = stored["values"]
    return factor
