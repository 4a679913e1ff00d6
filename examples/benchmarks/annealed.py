"""Tables for the default call on dense data, whose start is annealed."""

import statistics
from unittest import mock

import numpy as np

from skggbpl._factorisation.initialisation import annealing

from . import datasets
from .common import ours, timed
from .tables import as_errors, race


def _products_alone(X, rank, n_single, n_double):
    """The seconds for the BLAS calls of so many iterations, in float32 and in float64."""

    def iteration(dtype, n_rounds):
        A, factors = X.astype(dtype), [np.ones((n, rank), dtype) for n in X.shape]

        def products():
            for own, other, matrix in zip(factors, factors[::-1], [A, A.T], strict=True):
                gram, _ = other.T @ other, matrix @ other
                for _ in range(n_rounds):
                    own @ gram

        return statistics.median(timed(products)[0] for _ in range(7))

    return n_single * iteration(np.float32, 2) + n_double * iteration(np.float64, 0)


def high_rank(bench):
    X, rank, name = bench.load(("COIL20", 300), ("digits", 12))

    def trial(seed):
        model = ours(X, rank, seed)
        seconds = timed(model.fit_transform, X)[0]
        # The SVD, the free fit and the encoder pass over X as often as nine iterations do.
        return seconds, _products_alone(X, rank, annealing.length(X.shape, rank), 9 + model.n_iter_)

    seconds, alone = bench.medians(trial)
    ratio = f"{seconds / alone:.1f}x the time"
    yield [name, f"{seconds:.3g} s", f"its matrix products alone: {alone:.3g} s", ratio]
    model = ours(X, rank).fit(X)
    seconds = statistics.median(timed(model.transform, X[[i]])[0] for i in range(100))
    yield [f"{name}: transform of one sample", f"{1000 * seconds:.2g} ms", "", ""]


def annealed(bench):
    """Beside the same fit from the start that closes in."""
    cases = [("COIL20", 300), ("COIL20", 20), ("ORL", 100), ("ORL", 10), ("digits", 16)]
    for name, rank in bench.pick([*cases, ("Jasper", 12), ("Samson", 10)], [("digits", 12)]):
        X = (
            datasets.scene(name, bench.data)[0]
            if name in ("Jasper", "Samson")
            else datasets.load(name, bench.data)
        )

        def trial(seed, X=X, rank=rank):
            mine, other = ours(X, rank, seed), ours(X, rank, seed)
            seconds = timed(mine.fit_transform, X)[0]
            with mock.patch.object(annealing, "pays", return_value=False):
                their_seconds = timed(other.fit_transform, X)[0]
            return seconds, their_seconds, mine.relative_error_, other.relative_error_

        mine, theirs, *errors = bench.medians(trial)
        yield race(f"{name}, rank {rank}", mine, theirs, "closing in", as_errors(*errors))
