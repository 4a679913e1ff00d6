"""The purest rows of a matrix, by successive projection (Araújo et al., 2001).

If each component appears nearly alone in some sample, those samples are the corners of
the cone that holds the rest. The same holds with the features for samples; in topic models
those are anchor words (Arora et al., 2013).
"""

import numpy as np

from skggbpl._data.base import Data
from skggbpl._parallel.shards import apply, gather, local
from skggbpl._typing import Array, Factor, Factors


def of_samples(terms: Factors) -> Array:
    """A factor of features that holds the purest samples, as the singular `terms` have them."""
    features = local(terms[1])
    return _positive_product(features, _corners(terms[0], features.shape[1]))


def of_features(data: Data[Factor], terms: Factors) -> Factor:
    """A factor of samples that holds the purest features."""
    scales = np.sqrt(data.factor_gram(terms[0]).diagonal())
    corners = _corners(local(terms[1]) * scales, len(scales)) / np.where(scales > 0, scales, 1)
    return apply(_positive_product, terms[0], corners)


def _corners(points: Factor, rank: int) -> Array:
    """`rank` of the rows, each the farthest from the span of the earlier ones."""
    corners: list[Array] = []
    projector = np.eye(rank)
    for _ in range(rank):
        corners.append(max(gather(_farthest, points, projector), key=lambda pair: pair[0])[1])
        away = projector @ corners[-1]
        projector = projector - np.outer(away, away) / (away @ away or 1)
    return np.array(corners)


def _farthest(points: Array, projector: Array) -> tuple[float, Array]:
    rest = points @ projector
    lengths = np.einsum("ij,ij->i", rest, rest)
    return lengths.max(), points[lengths.argmax()].astype(float)


def _positive_product(basis: Array, corners: Array) -> Array:
    return np.maximum(basis @ corners.T.astype(basis.dtype), 0)
