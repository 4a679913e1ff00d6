"""Simulated data, whose truth is known."""

import numpy as np


def cells(n_cells, n_genes, seed):
    """Counts of nine kinds of cell and one activity, where a few genes abound; and the usages."""
    rng = np.random.default_rng(seed)
    raised = rng.lognormal(1, 0.5, (10, n_genes)) ** (rng.random((10, n_genes)) < 0.025)
    programs = rng.gamma(0.35, 1, n_genes) * np.where(rng.random(n_genes) < 0.008, 30, 1) * raised
    usages = np.eye(10)[rng.integers(9, size=n_cells)]
    activity = rng.uniform(0.1, 0.7, (n_cells, 1)) * (rng.random((n_cells, 1)) < 0.3)
    usages = (1 - activity) * usages + activity * np.eye(10)[9]
    means = usages @ (programs / programs.sum(axis=1, keepdims=True))
    means *= rng.lognormal(np.log(n_genes / 2), 0.4, (n_cells, 1))
    phi = rng.lognormal(-1.5, 1, n_genes)
    return rng.poisson(means * rng.gamma(1 / phi, phi, means.shape)).astype(float), usages


def spiked(X, count, seed):
    """Cosmic rays: each adds 5 to 20 times the largest value to one cell."""
    rng, rays = np.random.default_rng(seed), np.zeros(X.size)
    rays[rng.choice(X.size, count, replace=False)] = rng.uniform(5, 20, count)
    return X + X.max() * rays.reshape(X.shape)
