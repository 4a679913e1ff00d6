"""Names the features that stand out in each component, without building the components."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import rel_entr

from skggbpl._data.algebra import inverse
from skggbpl._input.labels import Labels
from skggbpl._typing import Array


def relevance(sums: Array, masses: Array, entries: Array) -> Array:
    """Each feature's term in the divergence of a component, of those `sums`, from the model."""
    p = entries * inverse(sums)[:, None]
    whole = masses @ p / (masses.sum() or 1)
    return rel_entr(p, np.maximum(whole, np.finfo(float).tiny))


def contrast(n_features: int, sums: Array, masses: Array, entries: Array) -> Array:
    """The log of each feature's share in a component over that in the others together.

    Both are raised by the mean share, or the rarest features would lead by chance.
    """
    p, others = entries * inverse(sums)[:, None], masses * (1 - np.eye(len(masses)))
    q = others @ p * inverse(others.sum(axis=1, keepdims=True))
    return np.log1p(n_features * p) - np.log1p(n_features * q)


def top_entries(
    features: Sequence[Array], score: Callable[[Array], Array] | None, n: int, names: Labels
) -> list[dict[Any, float]]:
    """The nonzeros of each component that score highest, by name or else by index.

    `score` maps some features' entries, a row a component, to their scores. None keeps them.
    """
    shape = tuple(map(len, features))
    if names is not None and len(names) != math.prod(shape):
        raise ValueError(
            f"feature_names must hold {math.prod(shape)} names, one a feature, in "
            f"the order of X; got {len(names)}."
        )

    def name(index: int) -> Any:
        if names is not None:
            return names[index]
        return index if len(shape) == 1 else tuple(map(int, np.unravel_index(index, shape)))

    rows = [np.flatnonzero(factor.any(axis=1)) for factor in features]
    if score is None and all(factor.min() >= 0 for factor in features):
        # The n largest products are of entries that are among their columns' n largest.
        rows = [np.unique(_highest(f.T, n)) for f in features]
    best = np.empty((features[0].shape[1], 0))
    indices = best.astype(int)
    for cells, entries in _blocks(features, rows):
        scores = np.where(entries != 0, score(entries) if score else entries, -np.inf)
        is_rival = (scores > (best[:, -1:] if best.shape[1] == n else -np.inf)).any(axis=0)
        best = np.hstack([best, scores[:, is_rival]])
        indices = np.hstack([indices, np.tile(cells[is_rival], (len(best), 1))])
        kept = _highest(best, n)
        best, indices = (np.take_along_axis(each, kept, axis=1) for each in (best, indices))

    tops: list[dict[Any, float]] = [{} for _ in best]
    for j, place in np.argwhere(best > -np.inf):
        tops[j].setdefault(name(int(indices[j, place])), float(best[j, place]))
    return tops


def _highest(scores: Array, n: int) -> Array:
    return np.argsort(-scores, axis=1, kind="stable")[:, :n]


def _blocks(features: Sequence[Array], rows: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
    """The cells in those rows, as flat indices with their entries, a factor's worth at a time."""
    shape, sizes = [*map(len, features)], [*map(len, rows)]
    count = math.prod(sizes)
    step = max(sum(shape), math.isqrt(count))  # many short modes would give too many blocks
    for first in range(0, count, step):
        places = np.unravel_index(np.arange(first, min(first + step, count)), sizes)
        coords = [own[place] for own, place in zip(rows, places, strict=True)]
        parts = (f[index] for f, index in zip(features, coords, strict=True))
        yield np.ravel_multi_index(coords, shape), np.transpose(math.prod(parts))
