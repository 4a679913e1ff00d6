"""One step of a stream: set the batch's multiplier, encode it, and learn the features from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skggbpl._factorisation.constraints.penalties import ROUNDING
from skggbpl._factorisation.descent import ROUNDS
from skggbpl._factorisation.encoder import Encoding, encode
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.steps.replacement import planted, random_columns
from skggbpl._factorisation.stream.features import learner_for
from skggbpl._factorisation.stream.novelty import with_newcomers
from skggbpl._factorisation.stream.state import (
    Stream,
    Summary,
    Weights,
    extended,
    forgetting,
    summarise,
)
from skggbpl._factorisation.stream.window import empty_window, follow
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# A batch is encoded and learnt from once, and this many times more for its share of the weight.
_MORE_PASSES = 2


class Learnt(NamedTuple):
    """`loss` and `objective` are the batch's, with the codes that it was learnt from."""

    features: list[Array]
    encoding: Encoding
    stream: Stream
    shares: Array
    loss: float
    objective: float
    error: float  # its squared relative error, before it was learnt from


def begin(problem: CPProblem, features: Sequence[Array], summary: Summary, error: float) -> Stream:
    """`error` is the fit's relative error."""
    learner = learner_for(problem)
    return Stream(
        summary=summary,
        n_samples=summary["n_samples"],
        pasts=[learner.recall(summary, features, index) for index in range(len(features))],
        window=empty_window(len(summary["gram"])),
        uncoded=0.0,
        error=error**2,
        overall=summary,
    )


def learn(
    problem: CPProblem, gamma: float, features: list[Array], encoding: Encoding, stream: Stream
) -> Learnt:
    """No argument is changed."""
    loss, learner, pasts = problem.loss, learner_for(problem, gamma), stream["pasts"]
    size, samples = problem.data.shape[0], problem.limits[0]
    weights = Weights.of(stream["n_samples"], size)
    ones = [problem.data.ones(mode) for mode in range(1, len(features) + 1)]
    sums = local(problem.data.mttkrp(ones, 0))[:, 0]
    empty = ~np.all([factor.any(axis=0) for factor in features], axis=0)
    empty |= _faded(learner.shares(pasts[-1], features[-1]))
    if empty.any() and sums.any():
        # Flat seeds, since a multiplicative update is slow to raise a small entry.
        rng = np.random.default_rng(stream["n_samples"])
        features = planted(problem, features, empty, random_columns(problem, rng, peak=1))
        pasts = [learner.forget(*pair, empty) for pair in zip(pasts, features, strict=True)]

    encoding, window = follow(problem, features, encoding, stream)
    codes, overall = local(encode(loss, features, encoding)), stream["overall"]
    value, expected = loss.value([codes, *features]), stream["error"] * loss.null_value
    if not empty.any() and (
        found := with_newcomers(problem, codes, features, encoding, overall, value, expected)
    ):
        features, is_new = found
        overall = forgetting(overall, is_new)
        pasts = [learner.recall(overall, features, index) for index in range(len(features))]
        codes = local(encode(loss, features, encoding))
    error = problem.relative_error(value) ** 2
    for is_repeat in range(1 + int(_MORE_PASSES * weights.share)):
        codes = local(encode(loss, features, encoding)) if is_repeat else codes
        guided = _guided(problem, codes, features) if problem.supervision else codes
        features, new_pasts = learner.learn(guided, features, pasts, weights)
    if (centre := encoding["centre"]) is not None:
        encoding = {**encoding, "centre": centre + weights.share * (codes.mean(axis=0) - centre)}

    # The background alone is a fair code, unless the budget has no room for more.
    is_fair = samples.domain.counted | (samples.room >= samples.domain.shape[0])
    uncoded = float(np.mean(~codes[:, is_fair].any(axis=1) & (sums > 0)))
    stream = Stream(
        summary=stream["summary"],
        n_samples=stream["n_samples"] + size,
        pasts=new_pasts,
        window=window,
        uncoded=stream["uncoded"] + weights.share * (uncoded - stream["uncoded"]),
        overall=extended(overall, summarise(problem, codes, np.arange(problem.rank))),
        error=stream["error"] + weights.share * (error - stream["error"]),
    )
    value, shares = loss.value([codes, *features]), learner.shares(new_pasts[-1], features[-1])
    shares[_faded(shares)] = 0
    objective = value + problem.regularisation(problem.blocks([codes, *features]))
    return Learnt(features, encoding, stream, shares / (shares.sum() or 1), value, objective, error)


def _guided(problem: CPProblem, codes: Array, features: list[Array]) -> Array:
    """The codes of X alone, moved so that they predict the batch's y too."""
    limit, others = problem.limits[0].for_rows(len(codes)), problem.blocks([codes, *features])[1:]
    for _ in range(ROUNDS):
        codes = local(CoordinateSolver().move(problem.rows([codes, *others], 0), codes, limit))
    return codes


def _faded(shares: Array) -> Array:
    """Which components count as empty. Running sums decay, but never to 0."""
    return (shares > 0) & (shares < ROUNDING * shares.sum())
