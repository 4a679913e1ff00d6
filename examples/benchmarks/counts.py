"""Tables for the Kullback-Leibler loss."""

import functools
from typing import NamedTuple

import numpy as np

from . import common, datasets, rivals
from .common import iteration_seconds, ours, timed
from .measures import agreement, coherence
from .tables import race, seconds_to_reach

KL = {"beta_loss": "kullback-leibler"}
FREE = {**KL, "sparsity": None}
TOPICS = {**KL, "max_nonzeros": (3, 50), "sparsity_scope": ("item", "component")}


class Fit(NamedTuple):
    seconds: float
    divergence: float
    codes: np.ndarray
    components: np.ndarray
    cut_short: bool


@functools.cache
def fitted(method, name, folder, rank, seed):
    """Tables that give the same fit share one run of it, and so agree."""
    return method(datasets.load(name, folder), rank, seed)


def _ours(X, rank, seed, params):
    model = ours(X, rank, seed, **params)
    seconds, codes = timed(model.fit_transform, X)
    return Fit(seconds, model.objective_, codes, model.components_, model.stop_reason_ != "tol")


free = functools.partial(_ours, params=FREE)
budgeted = functools.partial(_ours, params=TOPICS)


def scikit_learn(X, rank, seed):
    """The multiplicative update cannot move a zero, so its manual advises "nndsvda"."""
    run = rivals.run(rivals.nmf(rank, seed, solver="mu", init="nndsvda", **KL), X)
    divergence = run.model.reconstruction_err_**2 / 2
    return Fit(run.seconds, divergence, run.codes, run.model.components_, run.cut_short)


def cp_apr(X, rank, seed):
    """pyttb's Poisson decomposition, until an iteration gains under our default `tol`, over ten.

    Its own rule is on the gradient, and is far from met by then.
    """
    import pyttb

    rng, seconds, last = np.random.default_rng(seed), 0.0, np.inf
    model = pyttb.ktensor([rng.random((n, rank)) for n in X.shape])
    tensor = pyttb.sptensor(np.transpose(X.coords).astype(int), X.data[:, None], X.shape)
    while True:
        more, (model, *_) = timed(pyttb.cp_apr, tensor, rank, maxiters=10, init=model, printitn=0)
        factors = [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]
        rates = np.prod([f[i] for f, i in zip(factors, X.coords, strict=True)], axis=0).sum(axis=1)
        sums, seconds = np.array([f.sum(axis=0) for f in factors]), seconds + more
        divergence = X.data @ np.log(X.data / rates) - X.data.sum() + sums.prod(axis=0).sum()
        if not (last - divergence) / 10 >= ours(X, rank).tol * divergence:
            has_failed = not divergence <= last
            return Fit(seconds, divergence, factors[0], sums[1:].prod(axis=0)[:, None], has_failed)
        last = divergence


def _beside(bench, work, quick, peer, fit_peer):
    (X, rank, name), source = bench.load(work, quick), bench.pick(work, quick)[0]
    labels = datasets.classes(source, bench.data)

    def trial(seed):
        mine, theirs = (fitted(each, source, bench.data, rank, seed) for each in (free, fit_peer))
        yield theirs.cut_short
        yield seconds_to_reach(theirs.divergence, X, rank, seed, 60, "objective", **FREE)[0]
        for fit in (mine, theirs):
            yield from (fit.seconds, fit.divergence, agreement(labels, fit.codes, fit.components))

    cut_short, soon, *figures = bench.medians(lambda seed: list(trial(seed)))
    mine, theirs, peer = figures[:3], figures[3:], rivals.named(peer, cut_short)
    qualities = [f"divergence {each[1]:,.0f}, NMI {each[2]:.2f}" for each in (mine, theirs)]
    yield race(f"{name}: the whole fit", mine[0], theirs[0], peer, qualities)
    yield race(f"{name}: reach the peer's divergence", soon, theirs[0], peer)


def counts(bench):
    for work in bench.pick([("newsgroups, 5000 words", 20), ("pbmc", 10)], [None]):
        yield from _beside(bench, work, ("sparse digits", 4), "scikit-learn", scikit_learn)
    yield from _beside(bench, ("flights", 16), ("sparse digits tensor", 3), "pyttb cp_apr", cp_apr)
    X, rank, name = bench.load(("breast119", 8), ("made-up 21 x 96", 5))

    def trial(seed):
        peer = scikit_learn(X, rank, seed)
        return *free(X, rank, seed)[:2], *peer[:2], peer.cut_short

    seconds, divergence, theirs, goal, cut_short = bench.medians(trial)
    qualities = [f"divergence {each:,.0f}" for each in (divergence, goal)]
    peer = rivals.named("scikit-learn", cut_short)
    yield race(f"{name}: the whole fit", seconds, theirs, peer, qualities)


def topics(bench):
    source, rank = work = bench.pick(("newsgroups, 5000 words", 20), ("sparse digits", 4))
    (X, _, name), labels = bench.load(work, work), datasets.classes(source, bench.data)

    def trial(seed):
        for method, background in [(budgeted, 1), (free, 0)]:
            fit = fitted(method, source, bench.data, rank + background, seed)
            yield from (fit.seconds, fit.divergence, *topic_scores(fit, rank, X, labels))

    mine, theirs = np.reshape(bench.medians(lambda seed: list(trial(seed))), (2, -1))
    name += " and a background, 50 words a topic, 3 topics a document"
    form = "divergence {:,.0f}, coherence {:.2f}, NMI {:.2f}"
    yield race(name, mine[0], theirs[0], "no budget", [form.format(*f[1:]) for f in (mine, theirs)])


def topic_scores(fit, rank, X, labels):
    """The coherence and the NMI of the last `rank` components, which leaves a background out."""
    topics = fit.components[-rank:]
    return coherence(topics, X), agreement(labels, fit.codes[:, -rank:], topics)


def counts_scaling(bench):
    (n, d), count, rank = bench.pick(((200_000, 20_000), 10**7, 20), ((2000, 500), 10**4, 4))
    sizes = [datasets.made_up_sparse((n // k, d), count // k).tocsr() for k in (1, 10)]

    def peak(X):
        return common.peak_bytes(ours(X, rank, max_iter=2, **FREE).fit_transform, X) / 1e6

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
