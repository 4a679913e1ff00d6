"""What a fitted model does with samples. A lazy result holds this, and not the estimator."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skggbpl._data.algebra import column_sums, inverse
from skggbpl._data.base import in_float64
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.encoder import Encoding, encode, free_codes, in_order, reordered
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.noise.screen import Screen, spikes_of
from skggbpl._factorisation.noise.spikes import above
from skggbpl._factorisation.reader import Reader
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# Sparse codes are made from this many dense entries at a time, of which the encoder holds copies.
_DENSE_AT_ONCE = 2**19
# Of a sample's cells above a bar, those with this share of the worst loss go in each round.
_OF_THE_WORST, _BAR_ROUNDS = 0.25, 10


@dataclass(frozen=True)
class Fitted:
    features: list[Array]
    encoding: Encoding
    reader: Reader
    screen: Screen | float | None  # a number is the bar of a model that was stored with one

    def spikes(self, X: Weighted) -> Array:
        """The spikes of each sample, as one row of indices a mode."""
        if isinstance(self.screen, dict):
            with replace(self.reader, pearson_sums=None).loss(X) as loss:
                return spikes_of(loss.data, self.screen)
        return self._above_stored_bar(X, self.screen or 0)

    def _above_stored_bar(self, X: Weighted, bar: float) -> Array:
        """The rule of models from before format 13. A bar of 0 is none."""
        hidden = np.empty((1 + len(self.features), 0), np.int64)
        for _ in range(_BAR_ROUNDS if bar else 0):
            with self.reader.loss(self.reader.without(X, hidden)) as loss:
                codes = free_codes(loss, self.features, self.encoding)
                coords, losses = above(loss, [codes, *self.features], bar)
            if not len(losses):
                break
            np.maximum.at(worst := np.zeros(X.shape[0]), coords[0], losses)
            coords = coords[:, losses >= _OF_THE_WORST * worst[coords[0]]]
            hidden = np.unique(np.hstack([hidden, coords]), axis=1)
        return hidden

    def loss(self, X: Weighted) -> AbstractContextManager[Loss]:
        return self.reader.loss(self.reader.without(X, self.spikes(X)))

    def encode(self, X: Weighted) -> Array:
        with self.loss(X) as loss:
            return local(encode(loss, self.features, self.encoding))

    def sparse_encoder(self) -> Callable[[Weighted], sparse.csr_array]:
        """This overwrites `features` in the row solvers' order, or each batch would copy them."""
        positions, order = self.encoding["positions"], np.argsort(self.encoding["positions"])
        for factor in self.features:
            reordered(factor, order, out=factor)
        ordered = replace(self, encoding=in_order(self.encoding, order))
        return functools.partial(ordered._encode_in_batches, positions)

    def _encode_in_batches(self, columns: Array, X: Weighted) -> sparse.csr_array:
        batches = X.batches(max(_DENSE_AT_ONCE // len(columns), 1))
        parts = [sparse.csr_array(reordered(self.encode(each), columns)) for each in batches]
        return sparse.vstack(parts, "csr")

    def proportions(self, X: Weighted) -> Array:
        with self.loss(X) as loss:
            factors = in_float64(
                [local(encode(loss, self.features, self.encoding)), *self.features]
            )
            rates = np.prod([column_sums(factor) for factor in factors[1:]], axis=0)
            if loss.family.dispersion:
                cells = local(loss.data.shards).listed_cells.unweighted()
                excess = cells.mapped(lambda x, model: x * inverse(model) - 1, factors, 0)
                rates = np.maximum(rates + excess.mttkrp(factors[1:], 0), 0)
        parts = factors[0] * rates
        return (parts * inverse(parts.sum(axis=1, keepdims=True))).astype(loss.data.dtype)
