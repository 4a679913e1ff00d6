"""skggbpl beside each field's own tool, other libraries, and the paper read literally.

From the root of a checkout: python -m examples.benchmarks.peers --data FOLDER
"""

import itertools
import math
import os
import statistics
import time

import numpy as np
import tensorly
from sklearn.decomposition import NMF
from tensorly.decomposition import non_negative_parafac_hals
from threadpoolctl import threadpool_limits

from tests import paper

from . import common, datasets, rivals
from .annealed import annealed, high_rank
from .batches import batches
from .budgets import auto, basin, binding, budget_speed, passed
from .classifiers import classifiers, kinds_of_labels, sparse_codes
from .common import iteration_seconds, ours, timed
from .compiled import compiled
from .counts import counts, counts_scaling, topics
from .divergences import divergences
from .fields import fields
from .noise import noise
from .ranks import ranks
from .ratings import ratings
from .recipes import recipes
from .tables import PAPERS, as_errors, curve, main, norm, race, seconds_to_reach


def literal(bench):
    X, rank, name = bench.load(("BASEHOCK", 300), ("sparse digits", 8))
    goal, dense, curves = bench.pick(0.436, 0.5), X.toarray(), {}

    def trial(seed):
        rng, began = np.random.default_rng(seed), time.perf_counter()
        budgets = [int(0.3 * n * rank) for n in X.shape]
        start = [
            paper.project(rng.random((n, rank)), 1, s)
            for n, s in zip(X.shape, budgets, strict=True)
        ]
        iterates = paper.iterates(dense, start, budgets, alpha=1, metric="row_sum", inertial=True)
        points = []
        for factors, objective, _ in itertools.islice(iterates, 500):
            error = math.sqrt(2 * objective - sum(np.vdot(f, f) for f in factors)) / norm(X)
            points.append((time.perf_counter() - began, error))
            if error <= goal:
                break
        kernels, same = seconds_to_reach(goal, X, rank, seed, max_iter=100, **PAPERS)
        default, best = seconds_to_reach(goal, X, rank, seed, max_iter=100, alpha=1)
        curves["default"], curves["the paper's iteration"] = curve(best), curve(same)
        curves["the same, in literal NumPy"] = np.transpose(points)
        return points[-1][0], kernels, default

    theirs, kernels, default = bench.medians(trial)
    bench.plot("literal", f"{name}, alpha = 1", curves)
    yield race(
        f"{name}, alpha=1: reach {goal} by the paper's iteration", kernels, theirs, "literal NumPy"
    )
    yield race(f"{name}, alpha=1: reach {goal} by default", default, theirs, "literal NumPy")


def text(bench):
    X, rank, name = bench.load(("BASEHOCK", 300), ("sparse digits", 8))
    curves = {}

    def trial(seed):
        # Here its defaults end at the same error as NNDSVD does, and sooner.
        model, peer = ours(X, rank, seed), rivals.run(NMF(rank, random_state=seed), X)
        fits = [timed(model.fit_transform, X)[0], peer.seconds]
        fits += [model.relative_error_, peer.model.reconstruction_err_ / norm(X), peer.cut_short]
        curves["skggbpl"], curves["scikit-learn"] = curve(model), ([fits[1]], [fits[3]])
        return fits

    figures = bench.medians(trial)
    bench.plot("text", name, curves)
    peer = rivals.named("scikit-learn", figures[4])
    yield race(f"{name}, all defaults", *figures[:2], peer, as_errors(*figures[2:4]))


def unlimited(bench, key, X, rank, name, peer, fit_peer, lengths):
    """Race to the error that the peer has after the last of `lengths` iterations."""
    curves = {}

    def trial(seed):
        seconds, error = fit_peer(lengths[-1], seed)
        mine, probe = seconds_to_reach(error, X, rank, seed, sparsity=None, max_iter=150)
        curves["skggbpl"], curves[peer] = curve(probe), (seconds, error)
        return mine, seconds, error

    mine, theirs, error = bench.medians(trial)
    curves[peer] = np.transpose([*(fit_peer(n, 0) for n in lengths[:-1]), curves[peer]])
    bench.plot(key, f"{name}, no budget", curves)
    goal = f"the {error:.4f} that the peer has after {lengths[-1]} iterations"
    yield race(f"{name}, no budget: reach {goal}", mine, theirs, peer)


def images(bench):
    X, rank, name = bench.load(("COIL20", 100), ("digits", 8))

    def fit_peer(n_iter, seed):
        run = rivals.run(rivals.nmf(rank, seed, max_iter=n_iter), X)
        return run.seconds, run.model.reconstruction_err_ / norm(X)

    yield from unlimited(bench, "images", X, rank, name, "scikit-learn", fit_peer, [5, 15, 50, 200])


def tensor(bench):
    X, rank, name = bench.load(("Indian Pines", 50), ("Indian Pines corner", 4))

    def fit_peer(n_iter, seed):
        # Its SVD start gives the lower error, and tol=0 spares it computing errors.
        options = {"n_iter_max": n_iter, "init": "svd", "tol": 0, "random_state": seed}
        seconds, model = timed(non_negative_parafac_hals, X, rank, **options)
        return seconds, norm(X - tensorly.cp_to_tensor(model)) / norm(X)

    lengths = bench.pick([3, 10, 30, 100], [3, 10])
    yield from unlimited(bench, "tensor", X, rank, name, "TensorLy HALS", fit_peer, lengths)


def large_dense(bench):
    shape, rank = bench.pick(((780, 224, 224), 50), ((40, 30, 30), 4))
    X, name = (datasets.made_up_dense(shape), f"made-up {common.by(shape)}, rank {rank}")
    single, rows = X.astype(np.float32), X.reshape(len(X), -1)
    left, right = np.ones((rank, len(rows))), np.ones((rank, rows.shape[1]))

    def fit(X, seed):
        model = ours(X, rank, seed)
        return timed(model.fit_transform, X)[0], model.relative_error_

    def trial(seed):
        passes = statistics.median(
            timed(lambda: (right @ rows.T, left @ rows))[0] for _ in range(7)
        )
        figures = (
            iteration_seconds(X, rank, seed=seed),
            passes,
            *fit(X, seed),
            *fit(single, seed),
        )
        with threadpool_limits(1):
            return *figures, *fit(X, seed)

    iteration, passes, *fits = bench.medians(trial)
    (double, halved, alone), errors = fits[::2], as_errors(*fits[1::2])
    extra = common.peak_bytes(ours(X, rank, max_iter=3).fit_transform, X)
    yield [
        f"{name}: one iteration",
        f"{iteration:.3g} s",
        f"two GEMM passes: {passes:.3g} s",
        f"{iteration / passes:.2f}x the time",
    ]
    yield [
        f"{name}: extra memory",
        f"{extra / 1e6:.0f} MB",
        f"X: {X.nbytes / 1e6:.0f} MB",
        f"{extra / X.nbytes:.2f}x",
    ]
    yield race(f"{name}: the default fit in float32", halved, double, "float64", errors[1::-1])
    name += f": the default fit on {os.cpu_count()} threads"
    yield race(name, double, alone, "one thread", errors[::2])


def _sparse_fit(shape, n_nonzero, rank):
    common.quiet()
    X = datasets.made_up_sparse(shape, n_nonzero)
    return iteration_seconds(X, rank, n_iter=6), common.peak_gigabytes()


def _pyttb_iteration(shape, n_nonzero, rank):
    import pyttb

    def seconds(n_nonzero, n_iter):
        X = datasets.made_up_sparse(shape, n_nonzero)
        X = pyttb.sptensor(np.transpose(X.coords).astype(int), X.data[:, None], shape)
        return timed(pyttb.cp_als, X, rank, maxiters=n_iter, stoptol=0, printitn=0)[0]

    seconds(1000, 1)  # it compiles too
    return (seconds(n_nonzero, 3) - seconds(n_nonzero, 1)) / 2


def large_sparse(bench):
    (n, d), count, rank = bench.pick(((200_000, 50_000), 10**7, 50), ((2000, 500), 10**4, 4))
    run = bench.pick(common.in_new_process, lambda function, *args: function(*args))
    whole, memory, tenth, _ = bench.medians(
        lambda _: (
            *run(_sparse_fit, (n, d), count, rank),
            *run(_sparse_fit, (n // 10, d), count // 10, rank),
        )
    )
    name = f"made-up {common.by((n, d))} with {count:,} nonzeros, rank {rank}"
    yield [
        f"{name}: one iteration",
        f"{whole:.3g} s",
        f"a tenth of it: {tenth:.3g} s",
        f"{whole / tenth:.1f}x the time",
    ]
    yield [f"{name}: peak of the process", f"{memory:.2f} GB", "", ""]


def sparse_tensor(bench):
    size = bench.pick(((100_000, 100_000, 1000), 5 * 10**6, 20), ((200, 200, 20), 10**4, 4))
    run = bench.pick(common.in_new_process, lambda function, *args: function(*args))
    mine, memory, theirs = bench.medians(
        lambda _: (*run(_sparse_fit, *size), run(_pyttb_iteration, *size))
    )
    name = f"made-up {common.by(size[0])} with {size[1]:,} nonzeros, rank {size[2]}"
    yield race(f"{name}: one iteration", mine, theirs, "pyttb cp_als, with no constraints")
    yield [f"{name}: peak of the process", f"{memory:.2f} GB", "", ""]


def missing(bench):
    X, rank, name = bench.load(("Indian Pines", 50), ("Indian Pines corner", 4))

    def trial(seed):
        hidden = np.random.default_rng(seed).random(X.shape) < 0.3
        figures = []
        for seen in (np.where(hidden, np.nan, X), X):
            model = ours(X, rank, seed)
            residual = model.inverse_transform(model.fit_transform(seen)) - X
            figures += [
                norm(residual[hidden]) / norm(X[hidden]),
                np.diff(model.history_["time"]).mean(),
            ]
        return figures

    error, seconds, full_error, full_seconds = bench.medians(trial)
    name += ", 30% hidden"
    yield [
        f"{name}: error on those cells",
        f"{error:.4f}",
        f"full fit: {full_error:.4f}",
        f"{error / full_error - 1:+.1%}",
    ]
    yield [
        f"{name}: one iteration",
        f"{seconds:.3g} s",
        f"full fit: {full_seconds:.3g} s",
        f"{seconds / full_seconds:.1f}x the time",
    ]


TABLES = (
    recipes,
    fields,
    classifiers,
    kinds_of_labels,
    sparse_codes,
    passed,
    high_rank,
    annealed,
    budget_speed,
    binding,
    basin,
    auto,
    compiled,
    counts,
    topics,
    counts_scaling,
    divergences,
    noise,
    ranks,
    literal,
    text,
    images,
    tensor,
    large_dense,
    large_sparse,
    sparse_tensor,
    missing,
    ratings,
    batches,
)


if __name__ == "__main__":
    main("peers", TABLES, __doc__)
