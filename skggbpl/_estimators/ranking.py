"""Names the features that stand out in each component."""

import math
from typing import Any

import numpy as np
from scipy.special import rel_entr

from skggbpl._data.algebra import inverse
from skggbpl._input.labels import Labels
from skggbpl._typing import Array


def relevance(components: Array, masses: Array) -> Array:
    """Each feature's term in the divergence of a component from the whole model."""
    flat = components.reshape(len(components), -1).astype(float)
    p = flat * inverse(flat.sum(axis=1, keepdims=True))
    whole = masses @ p / (masses.sum() or 1)
    return rel_entr(p, np.maximum(whole, np.finfo(float).tiny))


def top_entries(components: Array, scores: Array, n: int, names: Labels) -> list[dict[Any, float]]:
    """The nonzeros of each component that score highest, by name or else by index."""
    shape = components.shape[1:]
    if names is not None and len(names) != math.prod(shape):
        raise ValueError(
            f"feature_names must hold {math.prod(shape)} names, one a feature, in "
            f"the order of X; got {len(names)}."
        )

    def name(index: int) -> Any:
        if names is not None:
            return names[index]
        return index if len(shape) == 1 else tuple(map(int, np.unravel_index(index, shape)))

    tops = []
    for weights, own in zip(*(a.reshape(len(a), -1) for a in (components, scores)), strict=True):
        top: dict[Any, float] = {}
        nonzeros = np.flatnonzero(weights)
        for index in nonzeros[np.argsort(-own[nonzeros], kind="stable")[:n]]:
            top.setdefault(name(int(index)), float(own[index]))
        tops.append(top)
    return tops
