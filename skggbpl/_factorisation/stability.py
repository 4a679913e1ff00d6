"""How closely each component recurs in fits from other starts."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from skggbpl._typing import Array


def stability(features: Sequence[Array], others: Sequence[Sequence[Array]]) -> Array:
    """Each component's mean cosine with its match in each of the `others`; NaN with none."""
    matches = []
    for other in others:
        cosines = np.prod(
            [_units(a).T @ _units(b) for a, b in zip(features, other, strict=True)], axis=0
        )
        matches.append(cosines[linear_sum_assignment(cosines, maximize=True)].clip(0, 1))
    return np.mean(matches, axis=0) if matches else np.full(features[0].shape[1], np.nan)


def _units(factor: Array) -> Array:
    factor = factor.astype(float)
    lengths = np.linalg.norm(factor, axis=0)
    return factor / np.where(lengths > 0, lengths, 1)
