"""Gives new kinds of sample the places of spare components, before they spoil old ones.

What is spare is judged on all the samples alike, since early ones fade from the running sums.
"""

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._factorisation.constraints.domain import Domain, Fixed
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.descent import ROUGH, descend
from skggbpl._factorisation.encoder import Encoding, free_codes, sketch
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps import replacement
from skggbpl._factorisation.stream.state import Summary, forgetting
from skggbpl._parallel.clock import Clock, Deadline
from skggbpl._parallel.shards import local
from skggbpl._solver.driver import Stopping
from skggbpl._typing import Array

# Batches differ in any case, so the first newcomer must pay this many times over.
_MARGIN = 2


def with_newcomers(
    problem: CPProblem,
    codes: Array,
    features: list[Array],
    encoding: Encoding,
    past: Summary,
    value: float,
    expected: float,
) -> tuple[list[Array], Array] | None:
    """The features with as many components learnt anew from the batch as pay, and which.

    `value` is the batch's loss, and `expected` what the recent samples would lead one to expect.
    """
    data, rng = problem.data, np.random.default_rng(past["n_samples"])
    # Any new component gains this share of the loss by chance: its parameters over the nonzeros.
    chance = sum(data.shape) / (data.n_nonzero or 1)
    if (excess := value - expected) <= _MARGIN * chance * value:
        return None
    if any(np.any(data.observed(m) & (np.ravel(s) == 0)) for m, s in enumerate(past["seen"], 1)):
        return None  # it is the features that are new

    def seeds(mode: int, count: int) -> Array:
        """The batch's own mean leans towards whatever the components lack."""
        mean = local(data.mttkrp(without(data.all_ones(), mode), mode)).clip(0)
        return mean * rng.random((len(mean), count)) if count > 1 else mean

    def free_loss(features: list[Array]) -> float:
        """Under a tight budget, a blend of two new kinds would do as well as both."""
        return problem.loss.value([free_codes(problem.loss, features, encoding), *features])

    found, is_new, value = None, np.zeros(problem.rank, bool), free_loss(features)
    for _ in range(problem.replaceable.sum()):
        grams = replacement.grams_of(problem, [codes, *features])
        grams[0] = forgetting(past, is_new)["gram"]
        spares = replacement.spares(problem, grams, problem.rank)
        spare = next(each for each in spares if not is_new[each.component])
        cost = spare.cost * data.shape[0] / past["n_samples"]
        bar = (1 if found else _MARGIN) * (chance * value + cost)
        if (excess := excess - bar) <= 0:
            break
        blocks = replacement.replace_component(
            problem, problem.blocks([codes, *features]), [spare], None
        )
        is_new = is_new | (np.arange(problem.rank) == spare.component)
        # All begin again, since those so far are blends of the new kinds, and would stay so.
        features = _learnt(problem, problem.features(blocks), is_new, seeds)
        if value - (loss := free_loss(features)) <= bar:
            break
        found, value = (features, is_new), loss
    return found


def _learnt(
    problem: CPProblem, features: list[Array], is_new: Array, seeds: replacement.Candidates
) -> list[Array]:
    """The features, with these components fitted to the batch while the others are held."""
    seeded = replacement.planted(problem, features, is_new, seeds)
    held = [Domain(factor.shape, 0, Fixed(~is_new, factor * ~is_new)) for factor in seeded]
    alone = problem.under([*map(Limit, [problem.domains[0], *held])])
    start = alone.blocks([sketch(alone, seeded), *seeded])
    end = alone.factors(descend(alone, start, Stopping(Deadline(Clock()), ROUGH)).state.blocks)
    return replacement.planted(problem, seeded, is_new, lambda m, _: local(end[m])[:, is_new])
