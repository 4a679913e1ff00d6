"""Fills in the missing and the uncertain cells of a dense matrix, with values of either sign."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from skggbpl._data.algebra import inverse
from skggbpl._typing import Array

# Conjugate gradients in a pass. The next pass makes up for what they leave.
_GRADIENTS = 10


def weight_levels(weights: Array) -> Array:
    """Each cell's typical weight, by the geometric means of its column and of its row."""
    is_seen = weights > 0
    logs = np.log(np.where(is_seen, weights, 1))
    by_column = logs.mean(axis=0, where=is_seen)
    return np.exp(by_column + (logs - by_column).mean(axis=1, where=is_seen, keepdims=True))


def correction(filled: Array, x: Array, trust: Array, values: Array, right: Array) -> Array:
    """A step of reweighted least squares, towards x and a low rank.

    The step lowers ``sum(trust / (1 - trust) * (z - x)^2) + <z, rest(z)>`` from z = `filled`,
    where `rest` takes away z's part along the free directions. Its unit is `slack`.

    `right` holds the leading eigenvectors of the fill's Gram matrix, and `values` all its
    eigenvalues. A direction is free in so far as it stands above the first of the others.
    """
    sizes, slack = np.sqrt(values[: right.shape[1]]), np.sqrt(1 - trust)
    left, freedom = filled @ right / sizes, 1 - np.sqrt(values[len(sizes)]) / sizes

    def rest(z: Array) -> Array:
        z = z - z @ right * freedom @ right.T
        return z - left * freedom @ (left.T @ z)

    def curvature(step: Array) -> Array:
        step = step.reshape(x.shape)
        return (trust * step + slack * rest(slack * step)).ravel()

    pull = trust * (x - filled) * inverse(slack) - slack * rest(filled)
    system = LinearOperator((x.size, x.size), curvature, dtype=float)
    return slack * cg(system, pull.ravel(), maxiter=_GRADIENTS)[0].reshape(x.shape)
