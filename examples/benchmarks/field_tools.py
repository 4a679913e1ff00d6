"""Runs each field's own tool, as its manual advises. One that is not installed gives None."""

import contextlib
import functools
import importlib.util
import io
import logging
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import nnls
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

from . import rivals
from .common import timed
from .counts import Fit


def where_installed(module):
    def decorate(function):
        @functools.wraps(function)
        def run(*args):
            return function(*args) if importlib.util.find_spec(module) else None

        return run

    return decorate


@where_installed("tomotopy")
def gibbs(X, rank, seed):
    """LDA, until the log-likelihood of a word gains under 0.001 in 50 sweeps."""
    import tomotopy

    model, last = tomotopy.LDAModel(k=rank, seed=seed), -np.inf
    rows = np.flatnonzero(np.diff(X.indptr))
    for row in rows:
        cells = slice(*X.indptr[row : row + 2])
        model.add_doc(list(map(str, X.indices[cells].repeat(X.data[cells].astype(int)))))
    seconds = timed(model.train, 50)[0]
    while model.ll_per_word - last > 1e-3:
        last, seconds = model.ll_per_word, seconds + timed(model.train, 50)[0]
    codes, topics = np.zeros((X.shape[0], rank)), np.zeros((rank, X.shape[1]))
    codes[rows] = [document.get_topic_dist() * len(document) for document in model.docs]
    topics[:, list(map(int, model.used_vocabs))] = [*map(model.get_topic_word_dist, range(rank))]
    return Fit(seconds, np.nan, codes, topics, False)


@where_installed("cnmf")
def consensus(X, rank, seed):
    """cNMF with 2000 genes and 20 starts. Its codes are shares."""
    import anndata
    from cnmf import cNMF
    from scipy import sparse

    def run(folder):
        anndata.AnnData(sparse.csr_matrix(X[:, X.sum(axis=0) > 0])).write_h5ad(folder / "X.h5ad")
        tool = cNMF(output_dir=str(folder), name="run")
        tool.prepare(str(folder / "X.h5ad"), [rank], n_iter=20, seed=seed, num_highvar_genes=2000)
        tool.factorize()
        tool.combine()
        tool.consensus(rank, density_threshold=0.1, show_clustering=False)
        return tool.load_results(rank, density_threshold=0.1)[0].to_numpy()

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        seconds, usages = timed(run, Path(folder))
    return Fit(seconds, np.nan, usages, np.ones((rank, 1)), False)


@where_installed("esat")
def esat(X, U, rank, seed):
    """One start of its LS-NMF, with its defaults. Its divergence is Q."""
    from esat.model.sa import SA

    logging.disable(logging.INFO)
    model = SA(X, U, rank, seed=seed)
    seconds = timed(model.initialize)[0] + timed(model.train)[0]
    q = np.square((X - model.W @ model.H) / U).sum()
    return Fit(seconds, q, model.W, model.H, not model.converged)


def purest_pixels(X, rank):
    """By successive projection (Araújo et al., 2001) in the leading singular vectors.

    Once as they are, and once scaled to a sum of 1.
    """
    basis = np.linalg.eigh(X.T @ X)[1][:, -rank:]
    for rest in (X @ basis, X @ basis / X.sum(axis=1, keepdims=True)):
        picked = []
        for _ in range(rank):
            picked.append(np.square(rest).sum(axis=1).argmax())
            corner = rest[picked[-1]]
            rest = rest - np.outer(rest @ corner, corner) / (corner @ corner)
        yield X[picked] @ basis @ basis.T


def n_findr(X, rank, seed):
    """The pixels whose simplex is largest in the principal components (Winter, 1999).

    A pixel in a corner's place scales the volume by its barycentric coordinate for that corner.
    """
    points = np.column_stack([PCA(rank - 1).fit_transform(X), np.ones(len(X))])
    picked, last = np.random.default_rng(seed).choice(len(X), rank, replace=False), None
    while not np.array_equal(picked, last):
        last = picked.copy()
        for corner in range(rank):
            picked[corner] = np.abs(points @ np.linalg.pinv(points[picked])[:, corner]).argmax()
    return X[picked]


def averaged(X, spectra):
    """As `anchored=True` does: three times, each becomes the mean of its nearly pure pixels."""
    for _ in range(3):
        units = normalize(spectra).T
        shares = normalize([nnls(units, pixel)[0] for pixel in X], "l1")
        spectra = (shares > 0.8 * shares.max(axis=0)).T @ X
    return spectra


def with_l1(X, rank, seed):
    """scikit-learn's NMF over a grid of penalties, which are mostly L1 and mostly on the codes."""
    for alpha in (3e-4, 1e-3, 3e-3, 1e-2):
        params = {"alpha_W": alpha, "alpha_H": alpha / 10, "l1_ratio": 0.9}
        yield rivals.run(rivals.nmf(rank, seed, **params), X / X.max())
