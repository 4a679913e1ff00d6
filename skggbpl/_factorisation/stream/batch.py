"""One step of a stream: price the batch, encode it, and learn the features from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.encoder import Encoding, encode
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.stream import prices
from skggbpl._factorisation.stream.features import learner_for
from skggbpl._factorisation.stream.state import Stream, Summary, Weights
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# A batch is encoded and learnt from once, and this many times more for its share of the weight.
_MORE_PASSES = 2
# Running sums decay, but never to 0. A component whose share is below this counts as empty.
_FADED = 1e-9


class Learnt(NamedTuple):
    """`loss` and `objective` are the batch's, with the codes that it was learnt from."""

    features: list[Array]
    encoding: Encoding
    stream: Stream
    shares: Array
    loss: float
    objective: float


def begin(problem: CPProblem, gamma: float, features: Sequence[Array], summary: Summary) -> Stream:
    learner = learner_for(problem, gamma)
    return Stream(
        summary=summary,
        n_samples=summary["n_samples"],
        pasts=[learner.recall(summary, features, index) for index in range(len(features))],
        window=prices.empty_window(len(summary["gram"])),
        uncoded=0.0,
    )


def learn(
    problem: CPProblem, gamma: float, features: list[Array], encoding: Encoding, stream: Stream
) -> Learnt:
    """No argument is changed. The budget of the samples is that of a full window."""
    loss, learner, pasts = problem.loss, learner_for(problem, gamma), stream["pasts"]
    size, rank = problem.data.shape[0], features[0].shape[1]
    weights = Weights.of(stream["n_samples"], size)
    ones = [problem.data.ones(mode) for mode in range(1, len(features) + 1)]
    sums = local(problem.data.mttkrp(ones, 0))[:, 0]
    empty = ~np.all([factor.any(axis=0) for factor in features], axis=0)
    empty |= _faded(learner.shares(pasts[-1], features[-1]))
    if empty.any():
        features = _reseeded(problem, features, empty, sums)
        pasts = [learner.forget(*pair, empty) for pair in zip(pasts, features, strict=True)]

    encoding = encoding.copy()
    encoding.update({"alpha": problem.alphas[0], "positions": np.arange(rank)})
    n_fitted = stream["summary"]["n_samples"]
    encoding, window = prices.follow(
        loss, features, encoding, stream["window"], problem.budgets[0], n_fitted
    )
    for _ in range(1 + int(_MORE_PASSES * weights.share)):
        codes = local(encode(loss, features, encoding))
        features, new_pasts = learner.learn(codes, features, pasts, weights)

    # The background alone is a fair code, unless the budget has no room for more.
    first = problem.budgets[0].exempt * (problem.budgets[0].room < prices.WINDOW)
    uncoded = float(np.mean(~codes[:, first:].any(axis=1) & (sums > 0)))
    stream = Stream(
        summary=stream["summary"],
        n_samples=stream["n_samples"] + size,
        pasts=new_pasts,
        window=window,
        uncoded=stream["uncoded"] + weights.share * (uncoded - stream["uncoded"]),
    )
    value, shares = loss.value([codes, *features]), learner.shares(new_pasts[-1], features[-1])
    shares[_faded(shares)] = 0
    objective = value + problem.ridge([codes, *features])
    return Learnt(features, encoding, stream, shares / (shares.sum() or 1), value, objective)


def _faded(shares: Array) -> Array:
    return (shares > 0) & (shares < _FADED * shares.sum())


def _reseeded(
    problem: CPProblem, features: Sequence[Array], empty: Array, sums: Array
) -> list[Array]:
    """Each empty component takes the marginal sums of a sample, while there are samples."""
    data, samples = problem.data, np.flatnonzero(sums > 0)[: np.count_nonzero(empty)]
    if not len(samples):
        return list(features)
    columns, seeded = np.flatnonzero(empty)[: len(samples)], [factor.copy() for factor in features]
    picks = [np.ones((n, len(samples)), data.dtype) for n in data.shape]
    picks[0] = np.equal.outer(np.arange(len(sums)), samples).astype(data.dtype)
    for mode, factor in enumerate(seeded, 1):
        seeds = np.abs(local(data.mttkrp(without(picks, mode), mode)))
        lengths = np.linalg.norm(factor[:, ~empty], axis=0)
        seeds /= seeds.max(axis=0)  # so that float32 can square them
        seeds *= (np.median(lengths) if len(lengths) else 1) / np.linalg.norm(seeds, axis=0)
        factor[:, columns] = seeds
        if held := problem.held.get(mode):
            factor[:, held.columns] = held.values[:, held.columns]
    return seeded
