"""Simulated data, whose truth is known."""

import numpy as np
from scipy import sparse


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


def tumours(library, phi, seed):
    """Counts from 3 to 10 of the signatures, each in half of the tumours; and how many."""
    rng = np.random.default_rng(seed)
    rank = int(rng.integers(3, 11))
    exposures = rng.lognormal(6.5, 1, (300, rank)) * (rng.random((300, rank)) < 0.5)
    means = exposures @ rng.permutation(library)[:rank]
    return rng.poisson(means * (rng.gamma(1 / phi, phi, means.shape) if phi else 1)), rank


def corpus(rank, seed):
    """2000 documents of about 80 words, from topics that hardly overlap; and the topics."""
    rng = np.random.default_rng(seed)
    topics = rng.dirichlet(np.full(5000, 0.008), rank)
    means = 80 * rng.dirichlet(np.full(rank, 0.15), 2000) @ topics
    return sparse.csr_array(rng.poisson(means).astype(float)), topics


def spiked(X, count, seed):
    """Cosmic rays: each adds 5 to 20 times the largest value to one cell."""
    rng, rays = np.random.default_rng(seed), np.zeros(X.size)
    rays[rng.choice(X.size, count, replace=False)] = rng.uniform(5, 20, count)
    return X + X.max() * rays.reshape(X.shape)


def events(shape, rank, seed):
    """About 2400 events a component, most of them among a few indices of each mode."""
    rng = np.random.default_rng(seed)
    parts = []
    for size in rng.poisson(rng.uniform(0, 4800, rank)):
        odds = [rng.uniform(0, np.where(rng.random(n) * rank < 1, 100, 1)) for n in shape]
        parts.append([rng.choice(len(each), size, p=each / each.sum()) for each in odds])
    coords = np.hstack(parts)
    X = sparse.coo_array((np.ones(coords.shape[1]), coords), shape)
    X.sum_duplicates()
    return X


def faint(shape, rank, seed):
    """A tensor from factors that are a quarter nonzero, under white noise as large as itself."""
    rng = np.random.default_rng(seed)
    masks = (rng.permuted(np.tile(np.arange(n) < n / 4, (rank, 1)), axis=1) for n in shape)
    mean = np.einsum("ri,rj,rk->ijk", *(each * rng.uniform(0.3, 1, each.shape) for each in masks))
    return rng.normal(mean, np.sqrt(np.mean(mean**2)))
