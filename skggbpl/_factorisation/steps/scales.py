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
    if ridged and (problem.supervision or not all(problem.alphas)):
        return blocks  # there is no least, or it takes y's factor, which is no block
    sizes = column_norms(problem, blocks)
    is_free = np.array([domain.learnt for domain in problem.domains]) & sizes.all(axis=0)
    if ridged:
        squares = [problem.squares(block, mode) for mode, block in enumerate(blocks)]
        sizes = np.sqrt(np.array(problem.alphas)[:, None] * squares)
    elif (sizes <= uneven * sizes.min(axis=0)).all():
        return blocks
    logs = np.log(np.where(is_free, sizes, 1))
    means = logs.sum(axis=0) / is_free.sum(axis=0).clip(1)
    scales = np.exp(is_free * (means - logs)).astype(problem.data.dtype)
    return [apply(np.multiply, *pair) for pair in zip(blocks, scales, strict=True)]
