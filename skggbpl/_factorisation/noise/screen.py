"""Tells the spikes of a sample, given components that no spike has captured.

The sample is fitted by three steps of reweighted least squares, which spikes hardly bend. Residuals
are standardised by robust scales of their row and column, and a spike is one that is far out.
"""

import math
from typing import TypedDict

import numpy as np

from skggbpl._data.algebra import ENOUGH_CELLS, inverse
from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._data.cells import Cells
from skggbpl._data.weighing import observed_only
from skggbpl._factorisation.descent import ROUNDS
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.problem import EXACT
from skggbpl._kernels.families import family_of
from skggbpl._parallel.shards import gather, local
from skggbpl._typing import Array, Factor

# A spike's residual is this many times its scale. Even exponential noise seldom gets there.
FAR = 20
# In a winsorised mean, no value counts as more than this many times the mean.
_WINSOR = 3


class Screen(TypedDict):
    """What it takes to tell the spikes of any sample. Models store it: keep it plain."""

    features: list[Array]
    profile: list[Array]  # for each index of each of those modes, its scale over a sample's own
    error: float  # the median relative error of a sample


def spikes_of(data: Data[Factor], screen: Screen) -> Array:
    """The spikes, as one row of indices a mode."""
    return np.hstack(gather(_of_shard, data.shards, data.sample_ranges, screen))


def _of_shard(data: LocalData, rows: range, screen: Screen) -> Array:
    cells, found = data.listed_cells, []
    for batch in np.array_split(np.arange(len(rows)), cells.count // ENOUGH_CELLS + 1):
        residuals = Residuals(cells.subsample(batch), screen["features"])
        samples, *rest = residuals.coords[:, residuals.standardised(screen) > FAR]
        found.append([rows.start + batch[samples], *rest])
    return np.hstack(found)


class Residuals:
    """The nonzero cells of some samples, less their robust fit. Arrays have an entry a cell."""

    def __init__(self, listed: Cells, features: list[Array]) -> None:
        cells, self._features = listed.only(listed.values != 0), in_float64(features)
        self.coords, self.values = np.array(cells.coords(), np.int64), cells.values.astype(float)
        roots = np.sqrt(cells.weighed(np.ones(cells.count)))
        self._x, self._model = roots * self.values, np.zeros(cells.count)
        for weights in (self._huber, self._redescending, self._rejecting) if cells.count else ():
            cells = cells.holding(self.values)
            cells.weights = roots**2 * weights()
            loss = loss_on(observed_only(cells, None, "implicit"), family_of(2))
            codes = local(loss.sample_rows(self._features, 0.0, 0).minimise())
            self._model = roots * cells.model([codes, *self._features])

    def screen(self, shape: tuple[int, ...], n_zeros: int) -> Screen:
        """Zeros, and a few more cells, count at the usual scale: a lone spike must stand out."""
        sizes, profile, n_cells = self._sizes(), [], math.prod(shape)
        sizes /= self._by_sample(sizes)
        share = n_zeros / (n_cells - len(sizes) or 1)  # of the other cells; the rest are missing
        for index, length in zip(self.coords[1:], shape[1:], strict=True):
            zeros = share * (n_cells / length - np.bincount(index, minlength=length))
            scales = _robust_means(sizes, index, zeros + _WINSOR)
            sizes /= scales[index]
            profile.append(scales.clip(1))  # a spike must stand out in its sample too
        return Screen(features=self._features, profile=profile, error=self.median_error())

    def median_error(self) -> float:
        return float(np.median(self._relative(self._sizes()))) if len(self.values) else 0.0

    def standardised(self, screen: Screen) -> Array:
        columns = math.prod(map(np.take, screen["profile"], self.coords[1:]))
        return (self._x - self._model) / self._scales(self._sizes(screen["error"]), columns)

    def _huber(self) -> Array:
        """Weights that bound the pull of each cell."""
        return 1 / np.maximum(sizes := self._sizes(), self._by_sample(sizes))

    def _redescending(self) -> Array:
        """Weights under which that pull fades: a wide ray could else outweigh a peak."""
        return self._huber() ** 2

    def _rejecting(self) -> Array:
        """The others favour low cells. These only leave out what is halfway to being a spike."""
        scales = self._scales(self._sizes(), 1)
        return (self._x - self._model < FAR / 2 * scales) / scales

    def _scales(self, sizes: Array, columns: Array | int) -> Array:
        """Noise often grows with the signal, so a sample's relative error adds to them."""
        return columns * self._by_sample(sizes / columns) + self._relative(sizes) * self._model

    def _sizes(self, least_error: float = 0.0) -> Array:
        """The residuals' sizes. A sample with few cells is fitted exactly, however noisy it is."""
        floors = max(least_error, math.sqrt(EXACT)) * abs(self._x)
        return np.maximum(abs(self._x - self._model), floors)

    def _by_sample(self, sizes: Array) -> Array:
        return _robust_means(sizes, self.coords[0])[self.coords[0]]

    def _relative(self, sizes: Array) -> Array:
        samples, model = self.coords[0], self._model
        errors, sums = (np.bincount(samples, each) for each in (np.minimum(sizes, model), model))
        return (errors * inverse(sums.astype(float)))[samples]


def _robust_means(sizes: Array, groups: Array, ones: Array | int = 0) -> Array:
    """Huber's scale for each group, without the far sizes. Each has so many more sizes of 1."""

    def means_of(values: Array, is_kept: Array, of_one: float) -> Array:
        sums, counts = (np.bincount(groups, x, np.size(ones)) for x in (values * is_kept, is_kept))
        return (sums + of_one * ones) / (counts + ones).clip(1)

    means = np.exp(means_of(np.log(sizes), sizes > 0, 0))
    for _ in range(ROUNDS):
        own = means[groups]
        means = means_of(np.minimum(sizes, _WINSOR * own), sizes < FAR * own, 1)
    return means
