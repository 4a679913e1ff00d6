"""Deletes the least needed of too many components, for as long as the penalised fit gains.

This finds rare components, which stay under the noise edge of the whole of X.
"""

import math
from collections.abc import Callable

import numpy as np

from skggbpl._data.whitened import Whitened
from skggbpl._factorisation import bic
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.constraints.schwarz import Schwarz
from skggbpl._factorisation.descent import Start
from skggbpl._factorisation.encoder import searched
from skggbpl._factorisation.initialisation.starts import cut
from skggbpl._factorisation.rank.estimate import RankEstimate
from skggbpl._factorisation.steps import replacement
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import apply, total

# Deletion begins at this multiple of the rank at the noise edge.
_SURPLUS = 1.4


def first_rank(estimate: RankEstimate) -> int:
    return math.ceil(_SURPLUS * estimate.at_the_edge)


def with_fewer_components(
    start: Start,
    estimate: RankEstimate,
    limits_at: Callable[[int], list[Limit]],
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Start, RankEstimate]:
    """The fit with the shortest description. Every rank down to the noise edge is tried."""
    best = start = _polished(start, rng, deadline)
    scores = {start.problem.rank: _description_length(start)}
    while start.problem.domains[0].n_counted > 1 and not deadline.is_past:
        if start is not best and start.problem.rank <= estimate.at_the_edge:
            break
        start = _polished(_without_a_spare(start, limits_at), rng, deadline)
        scores[start.problem.rank] = _description_length(start)
        best = start if scores[start.problem.rank] < scores[best.problem.rank] else best
    if best.problem.rank < max(scores):  # more were tried, and not needed
        estimate = estimate._replace(is_at_limit=False)
    is_cut_short = estimate.is_cut_short or deadline.is_past
    return best, estimate._replace(rank=best.problem.rank, scores=scores, is_cut_short=is_cut_short)


def _polished(start: Start, rng: np.random.Generator, deadline: Deadline) -> Start:
    if deadline.is_past:
        return start
    problem, (codes, *features) = start[:2]
    codes = searched(problem.rows(start.blocks, 0), codes, problem.limits[0].penalties)
    blocks = [apply(np.asarray, codes, problem.data.dtype), *features]
    return bic.refitted(start._replace(blocks=blocks), rng, deadline)


def _description_length(start: Start) -> float:
    """Any entry with no penalty of its own pays Schwarz's, for the samples behind it."""
    problem, blocks = start[:2]
    length = problem.loss.value(blocks) + problem.ridge(blocks)
    users = total(np.count_nonzero, blocks[0], 0)
    schwarz = float(np.maximum(np.log(np.maximum(users, 1)) / 2, 1).sum())
    for limit, block in zip(problem.limits, blocks, strict=True):
        if isinstance(limit, Schwarz):
            length += limit.description_length(block)
        else:
            length += bic.unit_of(problem) * limit.domain.shape[0] * schwarz
    return length


def _without_a_spare(start: Start, limits_at: Callable[[int], list[Limit]]) -> Start:
    problem, blocks = start[:2]
    whitened = Whitened.as_counts(problem.data)  # in which least squares is near the loss
    grams = [problem.data.factor_gram(whitened.scaled(b, mode)) for mode, b in enumerate(blocks)]
    spare = next(replacement.spares(problem, grams, problem.rank))
    merged = replacement.replace_component(problem, blocks, [spare], None)
    blocks = [apply(np.delete, block, spare.component, 1) for block in merged]
    smaller = bic.for_noise(problem.under(limits_at(problem.rank - 1)), bic.unit_of(problem))
    blocks = cut(smaller, blocks)
    return start._replace(problem=bic.for_usage(smaller, blocks), blocks=blocks)
