"""Fills in the missing and the uncertain cells of a dense matrix, by fits that may be negative."""

from collections.abc import Iterator

import numpy as np

from skggbpl._parallel.clock import Deadline
from skggbpl._typing import Array

_PASSES = 12


def typical_weights(weights: Array) -> Array:
    """Each cell's typical weight, by the geometric means of its column and of its row."""
    is_seen = weights > 0
    logs = np.log(np.where(is_seen, weights, 1))
    by_column = logs.mean(axis=0, where=is_seen)
    return np.exp(by_column + (logs - by_column).mean(axis=1, where=is_seen, keepdims=True))


def fits(x: Array, weights: Array, deadline: Deadline) -> Iterator[Array]:
    """Fits of rank 1, 2, and so on: probabilistic PCA (Tipping and Bishop, 1999), by EM.

    Plain least squares would fill a row that has few cells with wild values.
    """
    model, columns = np.zeros_like(x), np.empty((x.shape[1], 0))
    count, floor = np.count_nonzero(weights), 1e-14 * np.mean(weights * x * x)
    for rank in range(1, x.shape[1] + 1):
        pulls = np.sqrt(weights) * (x - model)
        values, vectors = np.linalg.eigh(pulls.T @ pulls / weights.sum() * x.shape[1])
        columns = np.column_stack([columns, vectors[:, -1] * np.sqrt(values[-1])])
        noise = np.sum(pulls**2) / count / 2
        for _ in deadline.paced(_PASSES):
            noise = max(noise, floor)
            grams = _weighted_sums(weights, columns[:, :, None] * columns[:, None])
            spreads = noise * np.linalg.inv(grams + noise * np.eye(rank))
            rows = (spreads @ (weights * x @ columns)[..., None])[..., 0] / noise
            moments = rows[:, :, None] * rows[:, None] + spreads
            targets = ((weights * x).T @ rows)[..., None]
            columns = np.linalg.solve(_weighted_sums(weights.T, moments), targets)[..., 0]
            model = rows @ columns.T
            noise = (np.sum(weights * (x - model) ** 2) + np.vdot(grams, spreads)) / count
            columns = columns @ np.linalg.cholesky(moments.mean(axis=0))  # which speeds EM up
        yield model
        if deadline.is_past:
            return


def _weighted_sums(weights: Array, matrices: Array) -> Array:
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])
