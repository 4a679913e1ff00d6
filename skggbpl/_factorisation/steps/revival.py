"""The move that the solver is offered now and then: random components in place of wasted ones."""

import itertools

import numpy as np

from skggbpl._factorisation.losses.base import NEWCOMERS
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps import replacement
from skggbpl._factorisation.steps.scales import column_norms
from skggbpl._parallel.shards import apply
from skggbpl._typing import Factors

# A component is wasted if others can make up all but a share of it, at a small cost. In noise a
# small difference may be real, so that share is its size over the objective, within these bounds.
_PARALLEL, _UNIQUE = 0.02, 0.2


def revived(
    problem: CPProblem, blocks: Factors, objective: float, rng: np.random.Generator
) -> Factors:
    """The blocks themselves, if no component is wasted."""
    if objective <= problem.resolution:
        return blocks
    grams = replacement.grams_of(problem, problem.factors(blocks))
    spares = replacement.spares(problem, grams, NEWCOMERS)  # whole mixtures would take rank^4
    cheap = itertools.takewhile(lambda spare: spare.cost < objective / problem.rank, spares)
    wasted = (spare for spare in cheap if _is_wasted(spare, objective))
    new = replacement.replace_component(
        problem, blocks, wasted, replacement.random_columns(problem, rng)
    )
    return blocks if new is blocks else _grown(problem, new)


def _is_wasted(spare: replacement.Spare, objective: float) -> bool:
    bar = min(max(spare.size / objective, _PARALLEL), _UNIQUE)
    return spare.size > 0 and spare.share < bar


def _grown(problem: CPProblem, blocks: Factors) -> Factors:
    """Fit new components to the residual, with no limit: as drawn, no exchange would keep them."""
    blocks, dtype = list(blocks), problem.data.dtype
    is_new = ~column_norms(problem, blocks).all(axis=0)
    for mode in problem.free_modes:
        block = problem.restrict(blocks, mode)
        opening = ((is_new & problem.domains[mode].learnt) * np.finfo(dtype).tiny).astype(dtype)
        opened = apply(np.add, blocks[mode], opening)
        grown = block.rows().descend(opened, 1.0, keep_zeros=True, exactly=False)
        # Entries that did not grow are closed again, or the next factor would overflow for them.
        blocks[mode] = apply(lambda rows, least: rows * (rows > least), grown, opening)
        block.read_ahead(blocks[mode])
    return blocks
