"""A start from the purest rows of a matrix, by successive projection (Araújo et al., 2001).

If each component appears nearly alone in some sample, those samples are the corners of
the cone that holds the rest. NNDSVD begins from the mean instead, which a tight budget
on the samples then keeps as a component. The same holds with the features for samples.
"""

import numpy as np

from skggbpl._factorisation.problem import CPProblem
from skggbpl._parallel.shards import apply, gather, local
from skggbpl._typing import Array, Factors, Rows


def extremes(problem: CPProblem, terms: Factors, mode: int) -> list[Rows]:
    """The other factor holds this mode's purest rows, as the singular `terms` denoise them."""
    samples, features = terms[0], local(terms[1])
    if mode == 0:
        other: Rows = _positive_product(features, _corners(samples))
    else:
        scales = np.sqrt(problem.data.factor_gram(samples).diagonal())
        corners = _corners(features * scales) / np.where(scales > 0, scales, 1)
        other = apply(_positive_product, samples, corners)
    blocks = [other, other]
    blocks[mode] = empty = apply(np.zeros_like, terms[mode])
    blocks[mode] = problem.restrict(blocks, mode).rows(empty).minimise()
    return blocks


def _corners(points: Rows) -> Array:
    """As many of the rows as there are columns, each the farthest from the span of the last."""
    first = max(gather(_farthest, points, None), key=_first)[1]
    corners, projector = [first], np.eye(len(first))
    while len(corners) < len(first):
        away = projector @ corners[-1]
        projector = projector - np.outer(away, away) / (away @ away or 1)
        corners.append(max(gather(_farthest, points, projector), key=_first)[1])
    return np.array(corners)


def _first(pair: tuple[float, Array]) -> float:
    return pair[0]


def _farthest(points: Array, projector: Array | None) -> tuple[float, Array]:
    rest = points if projector is None else points @ projector
    lengths = np.einsum("ij,ij->i", rest, rest, dtype=float)
    return lengths.max(), points[lengths.argmax()].astype(float)


def _positive_product(basis: Array, corners: Array) -> Array:
    return np.maximum(basis @ corners.T.astype(basis.dtype), 0)
