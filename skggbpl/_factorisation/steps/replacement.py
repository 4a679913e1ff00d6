"""Finds the components that are least needed, and puts others in their place.

A component is *spare* if, in all modes but one, it is nearly a mixture of others. In that one mode
they can take it over. With G the Gram matrix of the other modes and a its column, that costs

    |a|^2 (e - w) G (e - w) / 2

where e picks the component, and w >= 0 is the nearest mixture.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skggbpl._data.algebra import inverse, unit_columns, without
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.scales import column_norms
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factor, Factors

# Gives so many new columns, at any scale, for a mode of features.
Candidates: TypeAlias = Callable[[int, int], Array]


class Spare(NamedTuple):
    component: int
    size: float  # about what the loss would rise by, if it were just dropped
    share: float  # of that, what the others cannot make up
    mode: int
    mixture: Array

    @property
    def cost(self) -> float:
        return self.size * self.share


def grams_of(problem: CPProblem, factors: Factors) -> list[Array]:
    return [*map(problem.data.factor_gram, problem.data.all_weighed(factors, None, 0.5))]


def spares(problem: CPProblem, grams: Sequence[Array], n_mixed: int) -> Iterator[Spare]:
    """The components that could go, the cheapest first.

    A mixture is of the `n_mixed` components that are most like the spare one.
    """
    sizes = np.prod([gram.diagonal() for gram in grams], axis=0) * problem.loss.weight / 2
    mixtures, shares = {}, np.full((len(grams), problem.rank), np.inf)
    for mode in problem.free_modes if problem.replaceable.any() else []:
        gram = np.prod(without(grams, mode), axis=0)
        mixtures[mode] = _nearest_mixtures(
            gram, problem.domains[mode].learnt & (sizes > 0), n_mixed
        )
        shares[mode] = 1 - (mixtures[mode] * gram).sum(axis=1) / (gram.diagonal() + (sizes == 0))
    modes, least = shares.argmin(axis=0).tolist(), shares.min(axis=0).clip(0, 1)
    order = np.argsort(sizes * least)
    for k in order[problem.replaceable[order]].tolist():
        yield Spare(k, sizes[k], least[k], modes[k], mixtures[modes[k]][k])


def _nearest_mixtures(gram: Array, may_serve: Array, n_mixed: int) -> Array:
    """A row of weights for each column. A solve keeps to the support of its start."""
    likeness = gram * inverse(np.sqrt(gram.diagonal())) * may_serve
    np.fill_diagonal(likeness, 0)
    bars = np.sort(likeness, axis=1)[:, -n_mixed:][:, :1]
    return local(QuadraticRows(gram, gram).solve(likeness * (likeness >= bars)))


def replace_component(
    problem: CPProblem, blocks: Factors, going: Iterable[Spare], candidates: Candidates | None
) -> Factors:
    """Others take over the spares that are `going`. Then `candidates` fill every empty place.

    No sample uses those yet, so the model hardly changes; but the limits may break.
    """
    is_changed = np.zeros(problem.rank, bool)
    for k, _, _, mode, mixture in going:
        if is_changed[k] or is_changed[mixture > 0].any():  # its mixture no longer holds
            continue
        is_changed[k] = is_changed[mixture > 0] = True
        mixing = np.eye(problem.rank, dtype=problem.data.dtype)
        mixing[k] = mixture
        blocks = [*blocks[:mode], apply(np.matmul, blocks[mode], mixing), *blocks[mode + 1 :]]
    is_empty: Any = ~column_norms(problem, blocks).all(axis=0)
    if not (candidates and is_empty.any() and problem.free_modes[1:]) or is_empty.all():
        return blocks
    features = planted(problem, problem.features(blocks), is_empty, candidates)
    codes: Factor = apply(np.multiply, blocks[0], ~is_empty)
    return problem.blocks([codes, *features])


def planted(
    problem: CPProblem, features: Sequence[Array], places: Array, candidates: Candidates
) -> list[Array]:
    """The features with new columns, as long as the others, in those places that are not fixed."""
    new = [factor.copy() for factor in features]
    for mode in problem.free_modes[1:]:
        lengths = np.sqrt(problem.data.factor_gram(features[mode - 1]).diagonal())[~places]
        is_new = places & problem.domains[mode].learnt
        # What lies on empty indices only costs, and so would keep the samples from taking it up.
        columns = candidates(mode, int(is_new.sum())) * local(problem.data.nonempty(mode))
        length = np.median(lengths) if len(lengths) else 1
        new[mode - 1][:, is_new] = length * unit_columns(columns)
    return new


def random_columns(problem: CPProblem, rng: np.random.Generator, peak: int = 4) -> Candidates:
    """The higher `peak` is, the more they differ from each other, and from the data's mean."""
    return lambda mode, count: rng.random((problem.data.shape[mode], count)) ** peak


def reseed(problem: CPProblem, blocks: Factors, rng: np.random.Generator) -> Factors:
    """Give empty components random features, for the samples to take up or not."""
    return replace_component(problem, blocks, [], random_columns(problem, rng))
