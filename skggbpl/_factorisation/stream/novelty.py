"""Gives a new kind of sample the place of a spare component, before it spoils an old one.

A component is spare if its codes, or its features, are nearly a mixture of the others'. That is
judged on all the samples alike, since the components of early ones fade from the running sums.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import gram, inverse, without
from skggbpl._factorisation.constraints.base import Constraint, Fixed
from skggbpl._factorisation.encoder import sketch
from skggbpl._factorisation.losses.quadratic import mixtures
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.stream.state import Summary
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# The newcomer must gain this many times what the spare one gave as many samples.
_MARGIN = 3
_ITERATIONS = 8
# A feature counts as having at least this share of the mean, for its curvature.
_FAINT = 1e-3


def with_newcomer(
    problem: CPProblem,
    gamma: float,
    features: Sequence[Array],
    past: Summary,
    value: float,
    expected: float,
) -> tuple[list[Array], Array] | None:
    """The features with one component learnt anew from the batch, and which; if that pays.

    `value` is the batch's loss, and `expected` what the recent samples would lead one to expect.
    """
    data = problem.data
    if value <= expected:
        return None
    if any(np.any(data.observed(m) & (np.ravel(s) == 0)) for m, s in enumerate(past["seen"], 1)):
        return None  # it is the features that are new
    costs, absorbed = _costs_of_removal(problem, features, past)
    spare = int(costs.argmin())
    # Any new component gains this much: Akaike's criterion, with the mean deviance of a nonzero.
    by_chance = 2 * value / (data.n_nonzero or 1) * sum(data.shape)
    bar = by_chance + _MARGIN * costs[spare] * data.shape[0] / past["n_samples"]
    if not value - expected > bar:
        return None
    is_new = np.arange(problem.rank) == spare
    merged = [f + np.outer(f[:, spare], absorbed[spare]).astype(f.dtype) for f in features]
    held = [Fixed(~is_new, factor * ~is_new) for factor in merged]
    samples = problem.constraints[0].lifted()
    alone = problem.under([samples, *(Constraint(each.values.shape, 0, 0, each) for each in held)])
    before = problem.loss.value([sketch(alone, features), *features])

    # The batch's own mean leans towards whatever the components lack.
    ones = [data.ones(mode) for mode in range(len(data.shape))]
    margins = [local(data.mttkrp(without(ones, m), m)).clip(0) for m in range(1, len(ones))]
    seeded = [_replaced(*pair, is_new) for pair in zip(merged, margins, strict=True)]
    start = alone.blocks([sketch(alone, seeded), *seeded])
    *_, end = itertools.islice(CoordinateSolver(gamma).states(alone, start, 0), _ITERATIONS)
    codes, *new = map(local, alone.factors(end.blocks))
    if before - problem.loss.value([codes, *new]) <= bar:
        return None
    return [_replaced(*pair, is_new) for pair in zip(merged, new, strict=True)], is_new


def _costs_of_removal(
    problem: CPProblem, features: Sequence[Array], past: Summary
) -> tuple[Array, Array]:
    """For all the past samples; and how much of each one's features the others would take over."""
    # The loss is taken as quadratic, with the curvature at the mean sample's margins.
    sums = np.array([past["sums"] / past["n_samples"], *(f.sum(axis=0) for f in features)])
    level, grams = sums.prod(axis=0).sum() / np.prod([*map(len, features)], dtype=float), []
    if not level > 0:
        return np.full(problem.rank, np.inf), np.zeros((problem.rank, problem.rank))
    for mode, factor in enumerate(features, 1):
        margin = factor @ np.delete(sums, mode, axis=0).prod(axis=0)
        relative = np.maximum(margin / margin.mean(), _FAINT)[:, None]
        grams.append(gram(factor * relative ** (problem.loss.family.beta / 2 - 1)))
    of_codes, of_features = past["gram"], np.prod(grams, axis=0)
    scale = problem.data.mean_weight * problem.loss.family.curvature(level, level) / 2
    absorbed, left = mixtures(of_codes)
    by_features = left * of_features.diagonal()
    by_codes = mixtures(of_features)[1] * of_codes.diagonal()
    learnt = np.all([constraint.learnt for constraint in problem.constraints], axis=0)
    # Only the features of a matrix can take up a mixture, and only those that are learnt.
    may_absorb = (len(features) == 1) & ~absorbed[:, ~learnt].any(axis=1) & (by_features < by_codes)
    learnt[: problem.background] = False
    costs = np.where(learnt, scale * np.where(may_absorb, by_features, by_codes), np.inf)
    return costs, absorbed * may_absorb[:, None]


def _replaced(old: Array, new: Array, is_new: Array) -> Array:
    """One column, at the others' usual length."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in (old, new)]
    return np.where(is_new, new * np.median(lengths[0]) * inverse(lengths[1]), old)
