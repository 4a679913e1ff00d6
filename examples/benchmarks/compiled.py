"""With no budget, beside the compiled peers that are installed: RcppML and PLANC.

RcppML is an R package. PLANC comes as the Python package pyplanc.
"""

import importlib.util
import math
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from .common import ours, timed
from .rivals import shortest
from .tables import norm, race, seconds_to_reach

# Reads X from a folder, and writes the seconds of the fit and its factors there.
_R_SCRIPT = """
suppressMessages({library(Matrix); library(RcppML)})
args <- commandArgs(TRUE); setwd(args[1]); n <- as.integer(args[-1])
read <- function(name, kind) readBin(name, kind, file.size(name))
X <- if (file.exists("p")) {
  sparseMatrix(read("i", "integer"), p = read("p", "integer"), x = read("x", "double"),
               dims = n[1:2], index1 = FALSE)
} else matrix(read("x", "double"), n[1], n[2])
invisible(nmf(X[1:20, 1:20], 2, maxit = 1, verbose = FALSE))
took <- system.time(m <- nmf(X, n[3], tol = 0, maxit = n[4], seed = n[5], verbose = FALSE))
writeBin(c(took[["elapsed"]], m$w, t(m$d * m$h)), "out")
"""


def _rcppml(X, rank, n_iter, seed):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if sparse.issparse(X):
            X = X.tocsc()
            X.indices.astype(np.int32).tofile(folder / "i")
            X.indptr.astype(np.int32).tofile(folder / "p")
        (X.data if sparse.issparse(X) else X.T).tofile(folder / "x")
        (folder / "fit.R").write_text(_R_SCRIPT)
        numbers = map(str, [*X.shape, rank, n_iter, seed + 1])
        subprocess.run(["Rscript", folder / "fit.R", folder, *numbers], check=True)
        seconds, W, H = np.split(np.fromfile(folder / "out"), [1, 1 + X.shape[0] * rank])
    return seconds[0], W.reshape(rank, -1).T, H.reshape(rank, -1).T


def _planc(X, rank, n_iter, seed):
    import pyplanc

    X = sparse.csc_matrix(X) if sparse.issparse(X) else np.asfortranarray(X)
    rng = np.random.default_rng(seed)
    W, H = (np.asfortranarray(rng.random((n, rank))) for n in X.shape)
    seconds, fit = timed(pyplanc.nmf, X, rank, n_iter, "hals", os.cpu_count(), Winit=W, Hinit=H)
    return seconds, np.array(fit.W), np.array(fit.H)


def _installed():
    check = ["Rscript", "-e", "library(RcppML)"]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        yield "RcppML", _rcppml
    if importlib.util.find_spec("pyplanc"):
        yield "PLANC HALS", _planc


def _peer_seconds(fit, goal, X, rank, seed, patience):
    def run(n_iter):
        seconds, W, H = fit(X, rank, n_iter, seed)
        squared = norm(X) ** 2 - 2 * np.vdot(X @ H, W) + np.vdot(W.T @ W, H.T @ H)
        return seconds, math.sqrt(squared) / norm(X) <= goal

    return shortest(run, patience)


def compiled(bench):
    if not (peers := dict(_installed())):
        raise FileNotFoundError("neither RcppML nor pyplanc is installed.")
    patience = 6
    for work, margin in bench.pick(
        [(("pbmc log1p", 20), 0.002), (("COIL20", 100), 0.02)], [(0, 0.1)]
    ):
        X, rank, name = bench.load(work, ("sparse digits", 8))
        goal = (1 + margin) * ours(X, rank, sparsity=None).fit(X).relative_error_

        def trial(seed, X=X, rank=rank, goal=goal):
            mine, _ = seconds_to_reach(goal, X, rank, seed, sparsity=None, max_iter=100)
            return mine, *(_peer_seconds(f, goal, X, rank, seed, patience) for f in peers.values())

        mine, *theirs = bench.medians(trial)
        name += f", no budget: within {margin:.1%} of our final error"
        for peer, seconds in zip(peers, theirs, strict=True):
            if seconds < math.inf:
                yield race(name, mine, seconds, peer)
            else:
                yield [name, f"{mine:.3g} s", f"{peer}: not within {patience} s", ""]
