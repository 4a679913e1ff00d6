"""Gives a new kind of sample the place of a spare component, before it spoils an old one.

What is spare is judged on all the samples alike, since early ones fade from the running sums.
"""

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.constraints.domain import Domain, Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.descent import ROUGH, descend
from skggbpl._factorisation.encoder import sketch
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps import replacement
from skggbpl._factorisation.stream.state import Summary
from skggbpl._parallel.clock import Clock, Deadline
from skggbpl._parallel.shards import local
from skggbpl._solver.driver import Stopping
from skggbpl._typing import Array

# The newcomer must gain this many times what the spare one gave as many samples.
_MARGIN = 3


def with_newcomer(
    problem: CPProblem,
    codes: Array,
    features: list[Array],
    past: Summary,
    value: float,
    expected: float,
) -> tuple[list[Array], Array] | None:
    """The features with one component learnt anew from the batch, and which; if that pays.

    `value` is the batch's loss, and `expected` what the recent samples would lead one to expect.
    """
    data = problem.data
    # Any new component gains this much: Akaike's criterion, with the mean deviance of a nonzero.
    by_chance = 2 * value / (data.n_nonzero or 1) * sum(data.shape)
    if value - expected <= by_chance or not problem.replaceable.any():
        return None
    if any(np.any(data.observed(m) & (np.ravel(s) == 0)) for m, s in enumerate(past["seen"], 1)):
        return None  # it is the features that are new
    grams = [past["gram"], *replacement.grams_of(problem, [codes, *features])[1:]]
    spare = next(replacement.spares(problem, grams, problem.rank))
    bar = by_chance + _MARGIN * spare.cost * data.shape[0] / past["n_samples"]
    if not value - expected > bar:
        return None

    # The batch's own mean leans towards whatever the components lack.
    ones = data.all_ones()
    blocks = replacement.replace_component(
        problem, problem.blocks([codes, *features]), [spare], None
    )
    is_new = np.arange(problem.rank) == spare.component
    seeded = replacement.planted(
        problem,
        problem.features(blocks),
        is_new,
        lambda m, _: local(data.mttkrp(without(ones, m), m)).clip(0),
    )
    held = [Domain(factor.shape, 0, Fixed(~is_new, factor * ~is_new)) for factor in seeded]
    alone = problem.under([*map(Limit, [problem.domains[0], *held])])
    before = problem.loss.value([sketch(alone, features), *features])
    start = alone.blocks([sketch(alone, seeded), *seeded])
    end = alone.factors(descend(alone, start, Stopping(Deadline(Clock()), ROUGH)).state.blocks)
    if before - problem.loss.value(end) <= bar:
        return None
    learnt = replacement.planted(problem, seeded, is_new, lambda m, _: local(end[m])[:, is_new])
    return learnt, is_new
