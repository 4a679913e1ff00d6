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
from skggbpl._factorisation.encoder import Encoding, encode, in_order, reordered
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.noise.robust import screen
from skggbpl._factorisation.reader import Reader
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# Sparse codes are made from this many dense entries at a time, of which the encoder holds copies.
_DENSE_AT_ONCE = 2**19


@dataclass(frozen=True)
class Fitted:
    features: list[Array]
    encoding: Encoding
    reader: Reader
    spike_bar: float

    def spikes(self, X: Weighted) -> Array:
        return screen(self.reader, X, self.features, self.encoding, self.spike_bar)

    def loss(self, X: Weighted) -> AbstractContextManager[Loss]:
        return self.reader.loss(X, hidden=self.spikes(X))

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
