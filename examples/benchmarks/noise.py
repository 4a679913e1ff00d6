"""The table for weights, overdispersion and spikes."""

import numpy as np
from scipy import sparse

from . import datasets, made_up, measures
from .common import ours, timed
from .counts import KL
from .tables import race


def _fast_paths(bench):
    cases = [("COIL20", 40, {}), ("pbmc", 10, {"sparsity": None, **KL})]
    for name, rank, params in bench.pick(cases, [("digits", 3, {})]):
        X = datasets.load(name, bench.data)
        for kind, shape in [("sample", (X.shape[0], 1)), ("feature", X.shape[1])]:

            def trial(seed, X=X, shape=shape, rank=rank, params=params):
                model = ours(X, rank, seed, max_iter=12, tol=0, **params)
                weights = np.random.default_rng(seed).uniform(0.5, 2, shape)
                return timed(model.fit, X, weights=weights)[0], timed(model.fit, X)[0]

            work = f"{name}, rank {rank}, 12 iterations, a weight a {kind}"
            yield race(work, *bench.medians(trial), "with none")


def _dispersion(bench):
    def trial(seed):
        X, usages = made_up.cells(*bench.pick((2500, 5000), (100, 200)), seed)
        for dispersion in ("per-feature", 0):
            model = ours(X, 10, seed, sparsity=None, n_init=3, dispersion=dispersion, **KL)
            seconds, codes = timed(model.fit_transform, sparse.csr_array(X))
            yield seconds
            yield measures.matched_correlation(measures.shares(codes, model.components_), usages)

    mine, my_score, theirs, their_score = bench.medians(lambda seed: list(trial(seed)))
    scores = [f"correlation {each:.2f} with the true usages" for each in (my_score, their_score)]
    work = "made-up cells, rank 10, n_init=3, dispersion='per-feature'"
    yield race(work, mine, theirs, "with dispersion=0", scores)


def _spikes(bench):
    for name in bench.pick(["Samson"], []):
        clean, reference = datasets.scene(name, bench.data)

        def trial(seed, clean=clean, reference=reference):
            X = made_up.spiked(clean, 5, seed)
            for robust in (True, False):
                model = ours(X, len(reference), seed, sparsity=("auto", None), robust=robust)
                yield timed(model.fit, X)[0]
                yield measures.degrees(model.components_, reference)

        mine, my_angle, theirs, their_angle = bench.medians(lambda seed, f=trial: list(f(seed)))
        angles = [f"{each:.1f}° from the reference" for each in (my_angle, their_angle)]
        yield race(f"{name} with 5 made-up spikes, robust=True", mine, theirs, "without", angles)


def noise(bench):
    for rows in (_fast_paths, _dispersion, _spikes):
        yield from rows(bench)
