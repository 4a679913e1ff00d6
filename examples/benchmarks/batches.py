"""The table for partial_fit."""

import numpy as np
from sklearn.decomposition import MiniBatchNMF

from .common import ours, timed
from .tables import norm, race

SIZE, PASSES = 256, 3


def _error(model, X):
    """Relative, with the model's own codes, and with no dense residual."""
    W, H = model.transform(X), model.components_
    return np.sqrt(1 + (np.vdot(W.T @ W, H @ H.T) - 2 * np.vdot(W, X @ H.T)) / norm(X) ** 2)


def batches(bench):
    for work in bench.pick([("COIL20", 20), ("newsgroups tf-idf", 50)], [None]):
        X, rank, name = bench.load(work, ("digits", 8))

        def trial(seed, X=X, rank=rank):
            rng, starts = np.random.default_rng(seed), range(0, X.shape[0], SIZE)
            orders = [rng.permutation(X.shape[0]) for _ in range(PASSES)]
            stream = [X[order[i : i + SIZE]] for order in orders for i in starts]
            models = ours(X, rank, seed, sparsity=None), MiniBatchNMF(rank, random_state=seed)
            seconds = [sum(timed(m.partial_fit, batch)[0] for batch in stream) for m in models]
            whole = ours(X, rank, seed, sparsity=None).fit(X).relative_error_
            return *seconds, *(_error(model, X) for model in models), whole

        mine, theirs, error, their_error, whole = bench.medians(trial)
        name += f", no budget, {PASSES} passes in batches of {SIZE}"
        yield race(name, mine, theirs, "MiniBatchNMF")
        for peer, other in [("MiniBatchNMF", their_error), ("our fit", whole)]:
            yield [
                f"{name}: error",
                f"{error:.4f}",
                f"{peer}: {other:.4f}",
                f"{error / other - 1:+.1%}",
            ]
