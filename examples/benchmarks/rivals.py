"""Runs scikit-learn's estimators as their manual advises, and sees how they ended."""

import math
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import NMF

from .common import timed

# Its default of 200 seldom lets it converge.
MAX_ITER = 1000
# The multiplicative update first checks its progress after this many iterations.
_AT_ONCE = 10


class Run(NamedTuple):
    seconds: float
    codes: np.ndarray
    model: object

    @property
    def cut_short(self):
        return self.model.n_iter_ >= self.model.max_iter


def nmf(rank, seed, **params):
    """From NNDSVD. The default fills its zeros with the mean of X, which suits only some units."""
    return NMF(rank, random_state=seed, **{"init": "nndsvd", "max_iter": MAX_ITER, **params})


def run(model, X):
    seconds, codes = timed(model.fit_transform, X)
    if model.n_iter_ <= _AT_ONCE and model.n_iter_ < model.max_iter:
        raise RuntimeError(
            f"{model} stopped after {model.n_iter_} iterations, so it would be no fair rival. "
            "Rescale X, or change its init or tol."
        )
    return Run(seconds, codes, model)


def named(name, cut_short):
    return f"{name} (not converged)" if cut_short else name


def shortest(run, patience):
    """The seconds of the shortest run that reaches its goal, to within a tenth of its length.

    `run(n_iter)` returns its seconds, and whether it did.
    """
    low, high = 0, 8
    while not (result := run(high))[1]:
        if result[0] > patience:
            return math.inf
        low, high = high, 2 * high
    while high - low > max(high // 10, 1):
        middle = (low + high) // 2
        if (trial := run(middle))[1]:
            high, result = middle, trial
        else:
            low = middle
    return result[0]
