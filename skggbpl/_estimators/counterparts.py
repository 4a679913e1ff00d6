"""What to use in place of those of scikit-learn's parameters that we do not have."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_PENALTY = (
    "For sparse factors, set sparsity or max_nonzeros, or sparsity='auto'. For a ridge, set "
    "alpha=(alpha_W * n_features, alpha_H * n_samples)."
)
_EXACT_CODES = "Each sample's code is always solved anew, and to the end, so leave it out."
_INSTEAD = {
    "alpha_W": _PENALTY,
    "alpha_H": _PENALTY,
    "l1_ratio": _PENALTY,
    "shuffle": "Components are always updated in order, so leave it out; n_init varies the start.",
    "batch_size": "Pass each batch to partial_fit, or all the samples at once to fit.",
    "max_no_improvement": "Use tol, max_iter or t_max; or stop your own loop over partial_fit.",
    "forget_factor": "Leave it out: in partial_fit, recent samples always weigh most.",
    "fresh_restarts": _EXACT_CODES,
    "fresh_restarts_max_iter": _EXACT_CODES,
    "transform_max_iter": _EXACT_CODES,
    "sample_weight": (
        "Pass weights to fit instead, as a column: weights=sample_weight[:, None] for a matrix."
    ),
}


def refuse_foreign(estimator: Any, names: Iterable[str], error: type[Exception]) -> None:
    for name in names:
        if name in _INSTEAD:
            raise error(f"{type(estimator).__name__} has no parameter {name!r}. {_INSTEAD[name]}")


def naming_counterparts(method: F) -> F:
    """Make a method refuse those parameters with advice, though its signature lacks them."""

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **params: Any) -> Any:
        refuse_foreign(self, params, TypeError)
        return method(self, *args, **params)

    return cast(F, checked)
