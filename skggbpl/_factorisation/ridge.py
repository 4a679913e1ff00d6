"""The ridge of "auto".

A ridge alpha on both factors of a matrix takes alpha off each singular value. So one that is a
share of a middling singular value spares the strong components, and damps those that fit noise.
"""

import math

import numpy as np
from scipy.linalg import svdvals

from skggbpl._data.base import Data
from skggbpl._data.whitened import Whitened
from skggbpl._factorisation.initialisation.svd import singular_terms
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.rank.unfolding import unfolded
from skggbpl._typing import Factor

# The share, and which singular value; but none past the middle one.
_SHARE, _PLACE = 0.3, 40


def from_spectrum(loss: Loss) -> float:
    """A tensor spends several components on one singular vector, so each mode lowers the share."""
    share = _SHARE ** (len(loss.data.shape) - 1)
    return share * curvature_at(loss, _singular_value(loss.data)) if loss.data.squared_norm else 0.0


def n_spared(data: Data[Factor]) -> int:
    """How many singular values of the samples, as rows, stand well above the ridge."""
    return min(_PLACE, int(min(data.tally.n_samples, math.prod(data.shape[1:])) + 1) // 2)


def curvature_at(loss: Loss, norm: float) -> float:
    """The loss's curvature along a column of a component of this norm: the scale of a ridge."""
    return loss.data.mean_mode_weight * loss.weight * norm ** (2 - 2 / len(loss.data.shape))


def _singular_value(data: Data[Factor]) -> float:
    """The last that is spared. The seed is fixed, so that `alpha=alpha_` repeats the fit."""
    place, rng = n_spared(data), np.random.default_rng(0)
    if len(data.shape) > 2:  # a tensor has no more singular terms than its shortest side
        values = svdvals(unfolded(data, rng).values)
        return data.plain_norm * values[:place].min() / np.linalg.norm(values) if len(values) else 0
    coordinates = singular_terms(Whitened(data, data.mode_weights), place, rng)[0]
    value = math.sqrt(data.factor_gram(coordinates).diagonal().min())
    return value / (data.mean_mode_weight * data.mean_weight)
