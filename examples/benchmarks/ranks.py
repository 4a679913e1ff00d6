"""The table for `n_components="infer"`, and for fits that lose a component."""

import numpy as np
from scipy import sparse

from . import datasets, made_up, measures
from .common import by, ours, timed
from .counts import FREE


def _inferred(name, draws, params):
    """`draws` are pairs of an X and its true rank."""
    found, seconds = [], np.zeros(2)
    for seed, (X, rank) in enumerate(draws):
        model = ours(X, "infer", seed, **params)
        seconds[0] += timed(model.fit, X)[0]
        seconds[1] += timed(ours(X, model.n_components_, seed, **params).fit, X)[0]
        found.append((model.n_components_, rank))
    outcome = "rank {}, truly {}".format(*found[0])
    if len(found) > 1:
        misses = np.abs(np.subtract(*np.transpose(found)))
        outcome = f"exact in {np.sum(misses == 0)} of {len(found)}"
        outcome += f", within one in {np.sum(misses <= 1)}" if misses.any() else ""
    mine, known = seconds / len(found)
    beside = f"a fit at that rank: {known:.3g} s"
    return [f"{name}, 'infer'", f"{mine:.3g} s, {outcome}", beside, f"{mine / known:.2g}x slower"]


def _kept_topics(rank, n_draws):
    def trial(seed):
        X, topics = made_up.corpus(rank, seed)
        seconds, model = timed(ours(X, rank, seed, **FREE).fit, X)
        return seconds, measures.worst_cosine(model.components_, topics) > 0.9

    seconds, kept = np.transpose([*map(trial, range(n_draws))])
    outcome = f"{seconds.mean():.3g} s, all found in {kept.sum():.0f} of {n_draws}"
    return [f"made-up corpora of {rank} topics, one start", outcome, "", ""]


def ranks(bench):
    for name in bench.pick(["Samson", "Jasper"], []):
        X, reference = datasets.scene(name, bench.data)
        yield _inferred(name, [(X, len(reference))], {"sparsity": None})
    for phi in bench.pick([0, 0.03], []):
        library = datasets.signatures(bench.data)
        draws = [made_up.tumours(library, phi, seed) for seed in range(20)]
        yield _inferred(f"300 made-up tumours, dispersion {phi}", draws, FREE)
    X = sparse.csr_array(made_up.cells(*bench.pick((2500, 5000), (60, 90)), 0)[0])
    yield _inferred("made-up cells", [(X, 10)], FREE)
    seeds = range(bench.pick(20, 1))
    shape, rank = bench.pick(((1000, 800, 600), 10), ((30, 20, 10), 2))
    draws = [(made_up.events(shape, rank, seed), rank) for seed in seeds]
    yield _inferred(f"made-up events, {by(shape)}", draws, FREE)
    draws = [(made_up.faint((40, 30, 20), 8, seed), 8) for seed in seeds]
    noisy = {"sparsity": None, "allow_negative": True}
    yield _inferred("made-up 40 x 30 x 20, half noise", draws, noisy)
    for name in bench.pick(["flights"], []):
        yield _inferred(name, [(datasets.load(name, bench.data), "unknown")], FREE)
    for rank in bench.pick([8, 30], [3]):
        yield _kept_topics(rank, bench.pick(20, 1))
