"""The table for partial_fit."""

import numpy as np
from sklearn.decomposition import MiniBatchNMF

from .common import ours, timed
from .tables import as_errors, error_of_codes, race

SIZE, PASSES = 256, 3


def batches(bench):
    for work in bench.pick([("COIL20", 20), ("newsgroups tf-idf", 50)], [None]):
        X, rank, name = bench.load(work, ("digits", 8))

        def trial(seed, X=X, rank=rank):
            rng, starts = np.random.default_rng(seed), range(0, X.shape[0], SIZE)
            orders = [rng.permutation(X.shape[0]) for _ in range(PASSES)]
            stream = [X[order[i : i + SIZE]] for order in orders for i in starts]
            peer = MiniBatchNMF(rank, batch_size=SIZE, random_state=seed)
            models = ours(X, rank, seed, sparsity=None), peer
            seconds = [sum(timed(m.partial_fit, batch)[0] for batch in stream) for m in models]
            whole = ours(X, rank, seed, sparsity=None).fit(X).relative_error_
            errors = [error_of_codes(X, m.transform(X), m.components_) for m in models]
            return *seconds, *errors, whole

        mine, theirs, error, their_error, whole = bench.medians(trial)
        name += f", no budget, {PASSES} passes in batches of {SIZE}"
        yield race(name, mine, theirs, "MiniBatchNMF", as_errors(error, their_error))
        yield [
            f"{name}: error",
            f"{error:.4f}",
            f"our fit: {whole:.4f}",
            f"{error / whole - 1:+.1%}",
        ]
