"""First factors: drawn, read off the spectrum of X, or given; and their cut to the limits."""

from collections.abc import Sequence

import numpy as np

from skggbpl._data.algebra import without
from skggbpl._data.whitened import Whitened
from skggbpl._factorisation import encoder
from skggbpl._factorisation.initialisation import draws, purest, svd
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import MAX_BETA
from skggbpl._factorisation.steps.replacement import reseed
from skggbpl._factorisation.steps.scales import column_norms
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import apply, local
from skggbpl._typing import Array, Factor, Factors

_WHITENED_ITERATIONS = 15


def named(problem: CPProblem, init: str, rng: np.random.Generator, deadline: Deadline) -> Factors:
    """The start for any `init` but "auto"."""
    data = problem.data
    if init == "random":
        return at_random(problem, rng, deadline)
    if init == "uniform":
        pairs = zip(problem.limits, draws.uniform(data, problem.rank, rng), strict=True)
        blocks = [limit.project(block, np.ones(problem.rank)) for limit, block in pairs]
        # With no ridge the problem has no scale of its own, so the paper's start takes X's.
        # It stays small: at full size, the first steps cannot redraw its supports.
        return blocks if any(problem.alphas) else draws.scaled_to(data, blocks, 0.1)
    whitened = _for_the_loss(problem)
    blocks = whitened.all_scaled_back(svd.nndsvd(svd.singular_terms(whitened, problem.rank, rng)))
    if init != "nndsvd":
        blocks = draws.zeros_filled(data, blocks, rng if init == "nndsvdar" else None)
    return reseed(problem, blocks, rng)


def completed(
    problem: CPProblem, given: Sequence[Array | None], rng: np.random.Generator
) -> Factors:
    """Draw the features that are left open, and encode the samples if they are."""
    drawn = draws.uniform(problem.data, problem.rank, rng)
    features = [local(drawn[m]) if f is None else f for m, f in enumerate(given) if m]
    codes = (
        encoder.sketch(problem, features) if given[0] is None else problem.data.scatter(given[0])
    )
    return problem.blocks([codes, *features])


def at_random(problem: CPProblem, rng: np.random.Generator, deadline: Deadline) -> list[Factor]:
    data, whitened = problem.data, _for_the_loss(problem)
    blocks = draws.uniform(data, problem.rank, rng)
    if data.cell_weights and problem.loss.family.is_quadratic and not data.is_mostly_missing:
        blocks = _least_squares(whitened, blocks, deadline)  # such weights make many poor minima
    return draws.scaled_to(data, whitened.all_scaled_back(blocks))


def from_singular_terms(whitened: Whitened, terms: Factors) -> list[Factor]:
    """NNDSVD, scaled to X. Left as it is, it overshoots, and the first sweep empties components."""
    return draws.scaled_to(whitened.data, whitened.all_scaled_back(svd.nndsvd(terms)))


def from_whitened_counts(
    problem: CPProblem, rng: np.random.Generator, deadline: Deadline
) -> list[Factor]:
    """Least squares from the purest features shows faint components, which chance would miss."""
    whitened = Whitened.as_counts(problem.data)
    terms = svd.singular_terms(whitened, problem.rank, rng)
    blocks = [purest.of_features(problem.data, terms), terms[1]]
    del terms
    blocks = draws.lifted(problem.data, _least_squares(whitened, blocks, deadline))
    return draws.scaled_to(problem.data, whitened.all_scaled_back(blocks))


def from_purest_rows(
    problem: CPProblem, terms: Factors | None, mode: int, rng: np.random.Generator
) -> Factors:
    """A matrix's other factor holds this mode's purest rows, as the singular terms denoise them."""
    whitened = _for_the_loss(problem)
    terms = terms or svd.singular_terms(whitened, problem.rank, rng)
    other = purest.of_features(problem.data, terms) if mode else purest.of_samples(terms)
    blocks = [whitened.scaled_back(other, 1 - mode)] * 2
    blocks[mode] = apply(np.zeros_like, terms[mode])
    blocks[mode] = problem.rows(blocks, mode).minimise()
    return cut(problem, blocks)


def cut(problem: CPProblem, blocks: Factors) -> list[Factor]:
    """Each factor cut to its limit, keeping the entries that carry most of the model."""
    norms, feasible = column_norms(problem, blocks), list(blocks)
    for mode, limit in enumerate(problem.limits):
        if not limit.holds(blocks[mode]):
            weights = np.delete(norms, mode, axis=0).prod(axis=0) ** 2
            weights += np.finfo(float).eps * (weights.max() or 1)
            feasible[mode] = limit.cut(apply(np.copy, blocks[mode]), weights)[0]
    return feasible


def _for_the_loss(problem: CPProblem) -> Whitened:
    is_quadratic = problem.loss.family.is_quadratic
    return Whitened.by_weights(problem.data) if is_quadratic else Whitened(problem.data, {})


def _least_squares(whitened: Whitened, blocks: list[Factor], deadline: Deadline) -> list[Factor]:
    """Fit in place, with no weights and no limit. The last factor begins at 0, for any scale."""
    data, blocks[-1] = whitened.data, np.zeros_like(blocks[-1])
    for _ in deadline.paced(_WHITENED_ITERATIONS):
        for mode in reversed(range(len(blocks))):
            others, work = without(blocks, mode), data.n_nonzero / data.shape[mode]
            rows = QuadraticRows(whitened.mttkrp(others, mode), data.gram(others), row_work=work)
            new = rows.descend(blocks[mode], 1.0, keep_zeros=False, exactly=False)
            rows.overshoot(new, blocks[mode], MAX_BETA)
            blocks[mode] = new
    return blocks
