"""Fits and encodes with the spikes of X left out.

A fit is repeated until no few cells dominate it. Its worst error then sets a bar, which the model
stores. From there on a spike is a cell above that bar, which each sample can tell on its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.encoder import Encoding, free_codes
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.model import Fit
from skggbpl._factorisation.noise import spikes
from skggbpl._factorisation.reader import Reader
from skggbpl._typing import Array

# The most rounds of hiding spikes from a fit, and the most times that a sample is encoded anew.
_ROUNDS = 10
# A spike bends the model, and so gives other cells a loss too. So of the cells that dominate a fit,
# only those with this share of the worst loss go at once; and of a sample's, those with that one.
_OF_THE_FIT, _OF_A_SAMPLE = 0.01, 0.25
# The bar is this many times the worst loss of a cell that the fit kept.
_MARGIN = 2


def fit_robustly(fit_without: Callable[[Array], Fit], reader: Reader, X: Weighted) -> Fit:
    """`fit_without` fits X with some cells hidden, and closes the data of its last fit."""
    fit = fit_without(hidden := _none(reader))
    for _ in range(_ROUNDS):
        found = spikes.dominating(fit.problem, fit.model.factors, fit.model.loss, bool(hidden.size))
        if found is None or fit.is_cut_short:
            break
        worst = found.coords[:, found.losses >= _OF_THE_FIT * found.losses.max()]
        fit = fit_without(hidden := _joined(hidden, worst))

    features, encoding = fit.model.features, fit.model.encoding
    least = spikes.bar(fit.problem.loss, fit.model.loss)
    kept = _above(fit.problem.loss, features, encoding, least / _MARGIN)
    bar = float(_MARGIN * kept.losses.max(initial=least / _MARGIN))
    if hidden.size and not fit.is_cut_short:  # cells that were hidden in error come back
        screened = screen(
            replace(reader, family=fit.problem.loss.family), X, features, encoding, bar
        )
        if not np.array_equal(screened, hidden):
            fit = fit_without(hidden := screened)
    return replace(fit, spikes=hidden, spike_bar=bar)


def screen(
    reader: Reader, X: Weighted, features: Sequence[Array], encoding: Encoding, bar: float
) -> Array:
    """The spikes of each sample, as one row of indices a mode."""
    hidden = _none(reader)
    for _ in range(_ROUNDS if bar < np.inf else 0):
        with reader.loss(X, hidden=hidden) as loss:
            found = _above(loss, features, encoding, bar)
        if not len(found.losses):
            break
        worst = np.zeros(X.shape[0])
        np.maximum.at(worst, found.coords[0], found.losses)
        is_among_worst = found.losses >= _OF_A_SAMPLE * worst[found.coords[0]]
        hidden = _joined(hidden, found.coords[:, is_among_worst])
    return hidden


def _above(loss: Loss, features: Sequence[Array], encoding: Encoding, bar: float) -> spikes.Spikes:
    """The cells above the bar, by codes with no budget: one would hang on the other samples."""
    return spikes.above(loss, [free_codes(loss, features, encoding), *features], bar)


def _none(reader: Reader) -> Array:
    return np.empty((1 + len(reader.sample_shape), 0), np.int64)


def _joined(cells: Array, more: Array) -> Array:
    return np.unique(np.hstack([cells, more]), axis=1)
