"""How closely each component recurs in fits from other starts."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from skggbpl._data.algebra import ROUNDING, unit_columns
from skggbpl._typing import Array


def stability(features: Sequence[Array], others: Sequence[Sequence[Array]]) -> Array:
    """Each component's mean cosine with its match in each of the `others`; NaN with none.

    What the components share is taken out first, since that is alike in any start.
    """
    rank = features[0].shape[1]
    shared = [
        unit_columns(f.astype(float)).sum(axis=1, keepdims=True) * (rank > 1) for f in features
    ]
    matches = []
    for other in others:
        a, b = congruence(features, shared), congruence(shared, other)
        apart = np.sqrt(np.maximum((1 - a * a) * (1 - b * b), ROUNDING**2))
        cosines = (congruence(features, other) - a * b) / apart
        matches.append(cosines[linear_sum_assignment(cosines, maximize=True)].clip(0, 1))
    return np.mean(matches, axis=0) if matches else np.full(rank, np.nan)


def congruence(these: Sequence[Array], those: Sequence[Array]) -> Array:
    """The cosine of each of these components with each of those: a product over the modes."""
    these, those = ([unit_columns(f.astype(float)) for f in fit] for fit in (these, those))
    return np.prod([a.T @ b for a, b in zip(these, those, strict=True)], axis=0)
