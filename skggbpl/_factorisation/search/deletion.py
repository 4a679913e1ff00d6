"""From too many components, deletes the cheapest for as long as the priced fit is no worse off.

This finds rare components, which stay under the noise edge of the whole of X.
"""

import math

import numpy as np

from skggbpl._factorisation.constraints.evidence import Evidence
from skggbpl._factorisation.encoder import searched
from skggbpl._factorisation.losses.quadratic import mixtures
from skggbpl._factorisation.search import pricing
from skggbpl._factorisation.search.base import Search, Starts
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Factor, Factors

# The search begins at this multiple of the rank at the noise edge, and at least so many more.
_SURPLUS, _LEAST_SURPLUS = 1.4, 2
# It goes back down to the edge, and until this many deletions have not paid.
_PATIENCE = 2


def first_rank(rank: int) -> int:
    return max(math.ceil(_SURPLUS * rank), rank + _LEAST_SURPLUS)


def delete_components(search: Search, starts: Starts) -> Starts:
    blocks = _polished(search, starts[0])
    search.scores = {search.problem.rank: (record := _score(search, blocks))}
    best, least = (search.settings, search.problem, blocks), 1 + search.problem.background
    edge = search.problem.rank / _SURPLUS
    while search.problem.rank > max(min(best[1].rank - _PATIENCE, edge), least):
        if search.time_spent >= 1:
            break
        blocks = _without_cheapest(search, blocks)
        search.settings = search.settings.at_rank(search.problem.rank - 1)
        smaller = pricing.for_noise(search.problem.under(search.settings.constraints), search.unit)
        search.problem = pricing.for_usage(smaller, blocks)
        blocks = _polished(search, blocks)
        search.scores[search.problem.rank] = score = _score(search, blocks)
        if score < record:
            best, record = (search.settings, search.problem, blocks), score
    search.settings, search.problem, blocks = best
    return [blocks]


def _polished(search: Search, blocks: list[Factor]) -> list[Factor]:
    for _ in range(2):
        problem = search.problem
        rows, prices = problem.restrict(blocks, 0).rows(blocks[0]), problem.constraints[0].prices
        codes = apply(np.asarray, searched(rows, blocks[0], prices), problem.data.dtype)
        blocks = pricing.settled(search, [codes, *blocks[1:]])
    return blocks


def _score(search: Search, blocks: Factors) -> float:
    """The description length. Any entry with no price pays Schwarz's, for the samples behind it."""
    problem = search.problem
    score = problem.loss.value(blocks) + problem.ridge(blocks)
    users = total(np.count_nonzero, blocks[0], 0)
    schwarz = float(np.maximum(np.log(np.maximum(users, 1)) / 2, 1).sum())
    for constraint, block in zip(problem.constraints, blocks, strict=True):
        if isinstance(constraint, Evidence):
            score += constraint.description_length(block)
        else:
            score += search.unit * constraint.shape[0] * schwarz
    return score


def _without_cheapest(search: Search, blocks: Factors) -> list[Factor]:
    """Its samples go to the mixture of the others that is most like it."""
    problem = search.problem
    nearest, _ = mixtures(problem.data.gram(blocks[1:]))
    rows, trials = problem.restrict(blocks, 0).rows(blocks[0]), {}
    for k in range(problem.background, problem.rank):
        mixing = np.eye(problem.rank)
        mixing[k] = nearest[k]
        codes = apply(np.matmul, blocks[0], mixing.astype(problem.data.dtype))
        for _ in range(2):
            codes = rows.descend(codes, search.solver.gamma, keep_zeros=True, exactly=True)
        column = apply(np.multiply, blocks[0], np.arange(problem.rank) == k)
        saved = problem.constraints[0].bill(column)
        trials[k] = rows.value(codes) - saved, codes
    k = min(trials, key=lambda k: trials[k][0])
    return [apply(np.delete, block, k, 1) for block in (trials[k][1], *blocks[1:])]
