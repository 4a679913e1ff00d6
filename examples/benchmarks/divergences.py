"""The table for the other beta-divergences."""

import functools

from . import rivals
from .common import medians, ours, timed
from .tables import race


def _trial(X, rank, loss, max_iter, seed):
    options = {"beta_loss": loss, "solver": "mu", "init": "nndsvda", "max_iter": max_iter}
    run = rivals.run(rivals.nmf(rank, seed, **options), X)
    model = ours(X, rank, seed, sparsity=None, beta_loss=loss)
    seconds, _ = timed(model.fit_transform, X)
    return (
        run.cut_short,
        seconds,
        run.seconds,
        model.objective_,
        run.model.reconstruction_err_**2 / 2,
    )


def divergences(bench):
    X, rank, name = bench.load(("piano", 4), ("digits", 2))
    cases = [
        ("itakura-saito", "float64", rivals.MAX_ITER),
        ("itakura-saito", "float64", 200),
        ("itakura-saito", "float32", 200),
        (0.5, "float64", rivals.MAX_ITER),
    ]
    for loss, dtype, max_iter in bench.pick(cases, [(1, "float64", 20)]):
        trial = functools.partial(_trial, X.astype(dtype), rank, loss, max_iter)
        trial(0)  # which loads the kernels
        cut_short, mine, theirs, *values = medians(trial, bench.pick(9, 1))
        peer = rivals.named(f"scikit-learn, max_iter={max_iter}", cut_short)
        qualities = [f"divergence {value:,.0f}" for value in values]
        yield race(f"{name}, beta_loss={loss!r}, {dtype}", mine, theirs, peer, qualities)
