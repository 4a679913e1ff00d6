"""Tables for the Kullback-Leibler loss."""

import tracemalloc

import numpy as np
from sklearn.decomposition import NMF

from . import common, datasets
from .common import iteration_seconds, ours, timed
from .measures import agreement, coherence
from .tables import race, seconds_to_reach

KL = {"beta_loss": "kullback-leibler"}
FREE = {**KL, "sparsity": None}
TOPICS = {**KL, "max_nonzeros": (3, 50), "sparsity_scope": ("item", "component")}


def scikit_learn(X, rank, seed=0):
    """Its default Kullback-Leibler fit: seconds, divergence, codes and components."""
    model = NMF(rank, solver="mu", random_state=seed, **KL)
    seconds, codes = timed(model.fit_transform, X)
    return seconds, model.reconstruction_err_**2 / 2, codes, model.components_


def cp_apr(X, rank, seed=0, n_iter=15):
    """The same for pyttb's Poisson decomposition."""
    import pyttb

    rng = np.random.default_rng(seed)
    start = pyttb.ktensor([rng.random((n, rank)) for n in X.shape])
    tensor = pyttb.sptensor(np.transpose(X.coords).astype(int), X.data[:, None], X.shape)
    options = {"maxiters": n_iter, "init": start, "printitn": 0}
    seconds, (model, *_) = timed(pyttb.cp_apr, tensor, rank, **options)
    factors = [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]
    rates = np.prod([f[i] for f, i in zip(factors, X.coords, strict=True)], axis=0).sum(axis=1)
    sums = np.array([f.sum(axis=0) for f in factors])
    divergence = X.data @ np.log(X.data / rates) - X.data.sum() + sums.prod(axis=0).sum()
    return seconds, divergence, factors[0], sums[1:].prod(axis=0)[:, None]


def _beside(bench, work, quick, peer, fit_peer):
    X, rank, name = bench.load(work, quick)
    labels = datasets.classes(bench.pick(work, quick)[0], bench.data)

    def trial(seed):
        theirs, goal, *factors = fit_peer(X, rank, seed)
        soon, _ = seconds_to_reach(goal, X, rank, seed, 60, "objective", **FREE)
        model = ours(X, rank, seed, **FREE)
        whole, codes = timed(model.fit_transform, X)
        scores = agreement(labels, codes, model.components_), agreement(labels, *factors)
        return soon, whole, theirs, model.objective_, goal, *scores

    soon, whole, theirs, divergence, goal, score, their_score = bench.medians(trial)
    yield race(f"{name}: reach the peer's divergence", soon, theirs, peer)
    yield race(f"{name}: the whole fit", whole, theirs, peer)
    yield [
        f"{name}: its divergence and NMI",
        f"{divergence:,.0f}; {score:.2f}",
        f"{peer}: {goal:,.0f}; {their_score:.2f}",
        f"{divergence / goal - 1:+.2%}",
    ]


def counts(bench):
    for work in bench.pick([("newsgroups, 5000 words", 20), ("pbmc", 10)], [None]):
        yield from _beside(bench, work, ("sparse digits", 4), "scikit-learn", scikit_learn)
    yield from _beside(bench, ("flights", 16), ("sparse digits tensor", 3), "pyttb cp_apr", cp_apr)
    X, rank, name = bench.load(("breast119", 8), ("made-up 21 x 96", 5))

    def trial(seed):
        model = ours(X, rank, seed, **FREE)
        return timed(model.fit, X)[0], model.objective_, *scikit_learn(X, rank, seed)[:2]

    seconds, divergence, theirs, goal = bench.medians(trial)
    yield [
        f"{name}: the whole fit, and its divergence",
        f"{seconds:.2g} s; {divergence:,.0f}",
        f"scikit-learn: {theirs:.2g} s; {goal:,.0f}",
        f"{divergence / goal - 1:+.2%}",
    ]


def topics(bench):
    X, rank, name = bench.load(("newsgroups, 5000 words", 20), ("sparse digits", 4))

    def trial(seed):
        for model in ours(X, rank + 1, seed, **TOPICS), ours(X, rank, seed, **FREE):
            yield timed(model.fit_transform, X)[0]
            yield model.objective_
            yield coherence(model.components_[-rank:], X)

    figures = np.reshape(bench.medians(lambda seed: list(trial(seed))), (2, 3)).T
    name += " and a background, 50 words a topic, 3 topics a document"
    forms = {"seconds": ".2f", "divergence": ",.0f", "coherence (NPMI)": ".3f"}
    for (measure, form), (mine, free) in zip(forms.items(), figures, strict=True):
        yield [
            f"{name}: {measure}",
            f"{mine:{form}}",
            f"no budget: {free:{form}}",
            f"{mine / free:.2f}x",
        ]


def counts_scaling(bench):
    (n, d), count, rank = bench.pick(((200_000, 20_000), 10**7, 20), ((2000, 500), 10**4, 4))
    sizes = [datasets.made_up_sparse((n // k, d), count // k).tocsr() for k in (1, 10)]

    def peak(X):
        tracemalloc.start()
        ours(X, rank, max_iter=2, **FREE).fit_transform(X)
        extra = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return extra / 1e6

    times = bench.medians(lambda s: [iteration_seconds(X, rank, 6, seed=s, **FREE) for X in sizes])
    name = f"made-up {common.by((n, d))} with {count:,} nonzeros, rank {rank}"
    for measure, unit, (whole, tenth) in [
        ("one iteration", "s", times),
        ("extra memory", "MB", [*map(peak, sizes)]),
    ]:
        yield [
            f"{name}: {measure}",
            f"{whole:.3g} {unit}",
            f"a tenth of it: {tenth:.3g} {unit}",
            f"{whole / tenth:.1f}x",
        ]
