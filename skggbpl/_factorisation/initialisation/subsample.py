"""A start for many samples: the features that fit a random part of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.constraints.limit import Guess
from skggbpl._factorisation.descent import Start, report_start
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.problem import EXACT, CPProblem
from skggbpl._parallel.shards import apply
from skggbpl._typing import Array

# A subsample has this share of the samples; or less, so as to hold at most so many values.
_SHARE, _MOST_VALUES = 1 / 5, 2**25
# It must have this many samples, so that a kind of which there is one in 500 has about eight.
_LEAST_SAMPLES = 4000
# And this many nonzeros for each entry of the features, which would else fit its noise.
_LEAST_PER_ENTRY = 8
# It stands for X if its features give both the same objective a sample, to within this ratio.
_GAP = 1.44


def of(problem: CPProblem, rng: np.random.Generator) -> CPProblem | None:
    """The problem on a subsample; or None, if there are too few samples to spare any."""
    data, (budget, *limits), (alpha, *alphas) = problem.data, problem.limits, problem.alphas
    share = min(_SHARE, _MOST_VALUES / (data.n_stored or 1))
    is_telling = share * data.n_nonzero >= _LEAST_PER_ENTRY * problem.rank * sum(data.shape[1:])
    size = int(share * data.shape[0])
    if size < _LEAST_SAMPLES or not is_telling or not data.can_subsample:
        return None
    # One from each stretch of X, so that a kind whose samples lie together gets its share.
    bounds = np.arange(size + 1) * data.shape[0] // size
    rows = rng.integers(bounds[:-1], bounds[1:])
    loss = loss_on(data.subsample(rows), problem.loss.family)
    alphas = [alpha, *(each * size / data.shape[0] for each in alphas)]
    supervision = problem.supervision and problem.supervision.of_subsample(loss, rows)
    limits = [budget.for_rows(size), *limits]
    return replace(problem, loss=loss, limits=limits, alphas=alphas, supervision=supervision)


def guess_from(fit: Start) -> Guess | None:
    """The cutoff of the samples' budget: as a smaller subsample showed it, or else this one."""
    return fit.problem.limits[0].guess if fit.has_many_samples else encoder.guess(*fit[:2])


def extended(problem: CPProblem, features: Sequence[Array], guess: Guess | None) -> Start:
    """The start for all the samples, with rough codes: the first exchange refits them."""
    report_start(problem, "first codes", at_once=True)
    problem = problem.under(
        [budget := replace(problem.limits[0], guess=guess), *problem.limits[1:]]
    )
    codes = problem.sample_rows(features).outline(*encoder.shortcut_for(budget)[:2])
    codes = apply(np.asarray, codes, problem.data.dtype)
    if not budget.holds(codes):
        rows = problem.rows([codes, *features], 0)
        codes = rows.descend(rows.prune(codes, budget), 1.0, keep_zeros=True, exactly=False)
    return Start(problem, [codes, *features], is_settled=True, has_many_samples=True)


def agree(*starts: Start) -> bool:
    """Whether they have about the same objective a sample. All that count as exact are alike."""
    means = [
        max(problem.objective(blocks), EXACT * problem.loss.null_value) / problem.data.shape[0]
        for problem, blocks, *_ in starts
    ]
    return max(means) <= _GAP * min(means)
