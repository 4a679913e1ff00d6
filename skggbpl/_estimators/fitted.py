"""What a fitted model does with samples. A lazy result holds this, and not the estimator."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from skggbpl._data.weighing import Weighted
from skggbpl._estimators.robust import screen
from skggbpl._factorisation.encoder import Encoding, encode
from skggbpl._factorisation.losses.base import Loss
from skggbpl._input.reading import Reader
from skggbpl._parallel.shards import local
from skggbpl._typing import Array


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
