"""A start from the purest rows of a matrix, by successive projection (Araújo et al., 2001).

If each component appears nearly alone in some sample, those samples are the corners of
the cone that holds the rest. NNDSVD begins from the mean instead, which a tight budget
on the samples then keeps as a component. The same holds with the features for samples.
"""

import numpy as np

from skggbpl._factorisation.search import initial, svd
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._parallel.shards import apply, gather, local
from skggbpl._typing import Array, Factor, Factors


def add_rival(search: Search, starts: Starts) -> Starts:
    """For the mode whose budget is tightest, if any binds or is yet to be chosen."""
    problem, loads = search.problem, search.problem.loads(starts[0])
    modes = [int(np.argmax(loads))] if max(loads) > 1 else search.settings.automatic
    if not modes:
        return starts
    terms = search.singular_terms or svd.singular_terms(search.evened, problem.rank, search.rng)
    return [*starts, *initial.cut(search, [_extremes(search, terms, modes[0])])]


def _extremes(search: Search, terms: Factors, mode: int) -> list[Factor]:
    """The other factor holds this mode's purest rows, as the singular `terms` denoise them."""
    problem, samples, features = search.problem, terms[0], local(terms[1])
    if mode == 0:
        other: Factor = _positive_product(features, _corners(samples, problem.rank))
    else:
        scales = np.sqrt(problem.data.factor_gram(samples).diagonal())
        corners = _corners(features * scales, problem.rank) / np.where(scales > 0, scales, 1)
        other = apply(_positive_product, samples, corners)
    blocks = [search.evened.scaled_back(other, 1 - mode)] * 2
    blocks[mode] = empty = apply(np.zeros_like, terms[mode])
    blocks[mode] = problem.restrict(blocks, mode).rows(empty).minimise()
    return blocks


def _corners(points: Factor, rank: int) -> Array:
    """As many of the rows as there are columns, each the farthest from the span of the last."""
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
