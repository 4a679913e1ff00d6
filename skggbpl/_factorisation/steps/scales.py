"""The sizes of whole components, and the balance of their scales between the modes."""

import numpy as np

from skggbpl._factorisation.problem import CPProblem
from skggbpl._parallel.shards import apply, total
from skggbpl._typing import Array, Factors

# With no ridge, a column's scale matters only if it drifts out of float32's range.
_UNEVEN = 1e4


def column_norms(problem: CPProblem, blocks: Factors) -> Array:
    """The length of each column, with a row a mode."""
    return np.sqrt([problem.data.factor_gram(f).diagonal() for f in problem.factors(blocks)])


def spreads(problem: CPProblem, blocks: Factors) -> Array:
    """How many cells each component c covers, faint ones counting little: (|c|_1 / |c|_2)^2."""
    sums = np.array([total(np.sum, block, 0) for block in blocks])
    norms = column_norms(problem, blocks)
    return (sums / np.where(norms > 0, norms, 1)).prod(axis=0) ** 2


def balance(problem: CPProblem, blocks: Factors, uneven: float = _UNEVEN) -> Factors:
    """Rescale the columns to the least ridge that leaves the model as it is.

    With no ridge they are made equally long, if one is over `uneven` times another.
    """
    ridged = any(problem.alphas)
    has_least = all(problem.alphas) and not (problem.shrinks_to_mean or problem.supervision)
    if any(domain.fixed for domain in problem.domains) or (ridged and not has_least):
        return blocks  # there is no least, or it cannot be reached
    sizes = column_norms(problem, blocks)
    if ridged:
        sizes *= np.sqrt(problem.alphas)[:, None]
    elif (sizes <= uneven * sizes.min(axis=0)).all():
        return blocks
    sizes[:, ~sizes.all(axis=0)] = 1
    scales = (np.exp(np.log(sizes).mean(axis=0)) / sizes).astype(problem.data.dtype)
    return [apply(np.multiply, *pair) for pair in zip(blocks, scales, strict=True)]
