"""The ridge of "auto".

A ridge alpha on both factors of a matrix takes alpha off each singular value. So one that is a
share of a middling singular value spares the strong components, and damps those that fit noise.
"""

import math

import numpy as np

from skggbpl._data.base import Data
from skggbpl._data.whitened import Whitened
from skggbpl._factorisation.initialisation.svd import singular_terms
from skggbpl._factorisation.losses.base import Loss
from skggbpl._typing import Factor

# The share, and which singular value; but none past the middle one.
_SHARE, _PLACE = 0.3, 40


def from_spectrum(loss: Loss) -> float:
    """The seed is fixed, so that a fit with this number as its ridge is the same fit."""
    data = loss.data
    place = min(_PLACE, max(min(data.shape[0], math.prod(data.shape[1:])) // 2, 1))
    weighted = Whitened(data, data.mode_weights)
    coordinates = singular_terms(weighted, place, np.random.default_rng(0))[0]
    value = math.sqrt(data.factor_gram(coordinates).diagonal().min())
    return _SHARE * curvature_at(loss, value / (mean_weight(data) or 1))


def curvature_at(loss: Loss, norm: float) -> float:
    """The loss's curvature along a column of a component of this norm: the scale of a ridge."""
    data = loss.data
    return _level(data) * loss.weight * norm ** (2 - 2 / len(data.shape))


def mean_weight(data: Data[Factor]) -> float:
    return _level(data) * data.mean_weight


def _level(data: Data[Factor]) -> float:
    """The mean over the cells of the modes' weights."""
    ones = [data.ones(mode) for mode in range(len(data.shape))]
    return data.weighted_gram(ones).item() / math.prod(data.shape)
