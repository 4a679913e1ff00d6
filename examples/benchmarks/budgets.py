"""Tables for budgets that bind: the time, the fit, and the components that are found."""

import functools
import math
import statistics

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import common, datasets, rivals
from .common import ours, timed
from .measures import degrees
from .tables import PAPERS, as_errors, norm, race

TOPICS = {"max_nonzeros": (5, 50), "sparsity_scope": ("item", "component")}


def _ours(X, rank, seed, **params):
    model = ours(X, rank, seed, **params)
    return timed(model.fit_transform, X)[0], model.relative_error_, model.stop_reason_ != "tol"


def _scikit_learn(X, rank, seed, **params):
    run = rivals.run(rivals.nmf(rank, seed, **params), X)
    return run.seconds, run.model.reconstruction_err_ / norm(X), run.cut_short


def _rows(bench, work, budgets, rival_name, rival, repeats=1):
    """A row for each budget, beside one rival."""
    X, rank, name = bench.load(work, ("digits", 8))

    def once(seed):
        return [rival(X, rank, seed), *(_ours(X, rank, seed, **p) for p in budgets.values())]

    figures = bench.medians(lambda seed: np.median([once(seed) for _ in range(repeats)], 0).ravel())
    (their_seconds, their_error, cut_short), *mine = np.reshape(figures, (-1, 3))
    rival_name = rivals.named(rival_name, cut_short)
    for label, (seconds, error, _) in zip(budgets, mine, strict=True):
        yield [
            f"{name}, {label}",
            f"{seconds:.3g} s, error {error:.4f}",
            f"{rival_name}: {their_seconds:.3g} s, error {their_error:.4f}",
            f"{seconds / their_seconds:.2f}x the time",
        ]


def passed(bench):
    """With no budget to meet, scikit-learn passes our error long before it ends."""
    for work, n_seeds in bench.pick([(("COIL20", 300), 1), (("ORL", 100), 3)], [(None, 1)]):
        X, rank, name = bench.load(work, ("digits", 8))
        for sparsity in (0.3, 0.1):
            mine, error, _ = bench.medians(functools.partial(_ours, X, rank, sparsity=sparsity))
            stopped = functools.partial(_scikit_learn_stopped_at, error, X, rank)
            theirs, their_error, _ = common.medians(stopped, n_seeds)
            peer, errors = "scikit-learn, stopped at our error", as_errors(error, their_error)
            yield race(f"{name}, {sparsity:.0%} nonzero", mine, theirs, peer, errors)


def _scikit_learn_stopped_at(error, X, rank, seed):
    """Its updates have no memory, so a fit in stages finds how long the timed one must be."""
    probe, n_iter = rivals.nmf(rank, seed, max_iter=1, tol=0), 1
    codes = probe.fit_transform(X)
    while probe.reconstruction_err_ > error * norm(X):
        if n_iter > 5 * rivals.MAX_ITER:
            return math.inf, math.nan, True
        probe.set_params(init="custom", max_iter=n_iter // 20 + 1)
        codes = probe.fit_transform(X, W=codes, H=probe.components_)
        n_iter += probe.n_iter_
    return _scikit_learn(X, rank, seed, max_iter=n_iter, tol=0)


def _peak(name, rank, folder):
    common.quiet()
    X = datasets.load(name, folder)
    ours(X, rank).fit_transform(X)
    return common.peak_gigabytes()


def budget_speed(bench):
    plain, free = _scikit_learn, functools.partial(_ours, sparsity=None)
    topics = {"5 topics a document, 50 words a topic": TOPICS}
    yield from _rows(bench, ("newsgroups tf-idf", 100), topics, "no budget", free)
    yield from _rows(bench, ("newsgroups tf-idf", 300), {"defaults": {}}, "no budget", free)
    yield from _rows(bench, ("made-up 21 x 96", 5), {"defaults": {}}, "scikit-learn", plain, 15)
    if not bench.quick:
        peak = common.in_new_process(_peak, "newsgroups tf-idf", 300, bench.data)
        yield [
            "newsgroups tf-idf, rank 300, defaults: peak of the process",
            f"{peak:.2f} GB",
            "",
            "",
        ]


def binding(bench):
    cases = [
        ("ORL", 50, 0.3),
        ("ORL", 50, 0.1),
        ("COIL20", 60, 0.1),
        ("BASEHOCK", 50, 0.05),
        ("COIL20 tensor", 50, 0.3),
        ("Indian Pines", 50, 0.3),
    ]
    ratios = []
    for name, rank, sparsity in bench.pick(cases, [("digits", 12, 0.2)]):
        X = datasets.load(name, bench.data)

        def trial(seed, X=X, rank=rank, sparsity=sparsity):
            model = ours(X, rank, seed, sparsity=sparsity, alpha=1).fit(X)
            rival = ours(X, rank, seed, sparsity=sparsity, tol=0, **PAPERS).fit(X)
            empty = (np.count_nonzero(m.component_shares_ == 0) for m in (model, rival))
            # The paper's own iterate, without our closing encoding.
            return model.objective_, rival.history_["objective"][-1], *empty

        mine, theirs, empty, their_empty = bench.medians(trial)
        ratios.append(mine / theirs)
        yield [
            f"{name}, rank {rank}, {sparsity:.0%} nonzero",
            f"{mine:.5g} ({empty} empty)",
            f"the paper's iteration: {theirs:.5g} ({their_empty} empty)",
            f"{ratios[-1]:.3f}",
        ]
    yield ["Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.3f}"]


def basin(bench):
    for scene in bench.pick(["Samson", "Jasper"], []):
        X, spectra = datasets.scene(scene, bench.data)
        rank = len(spectra)
        plain = degrees(rivals.run(rivals.nmf(rank, 0), X).model.components_, spectra)
        for sparsity in (0.7, 0.6, 0.5, 0.4):

            def trial(seed, X=X, spectra=spectra, sparsity=(sparsity, None)):
                one, ten = (
                    ours(X, len(spectra), seed, sparsity=sparsity, n_init=n).fit(X) for n in (1, 10)
                )
                return degrees(one.components_, spectra), one.objective_ / ten.objective_

            angle, ratio = bench.medians(trial)
            yield [
                f"{scene}, rank {rank}, sparsity=({sparsity}, None): angle to the reference",
                f"{angle:.1f}°",
                f"scikit-learn: {plain:.1f}°",
                f"{ratio:.3f}x the objective of ten starts",
            ]
    size, rank, count = bench.pick((150, 12, 50), (20, 3, 2))
    tensors = (datasets.planted_tensor(size, rank, seed) for seed in range(count))
    exact = sum(ours(X, rank, seed).fit(X).relative_error_ < 1e-3 for seed, X in enumerate(tensors))
    yield [
        f"made-up sparse tensors, {size} a side, rank {rank}",
        f"{exact} of {count} recovered",
        "",
        "",
    ]


def _seconds_beside_its_budget(X, rank, seed, sparsity):
    """The fit on "auto"; and its time over that of a fit at the budgets that it picked."""
    model = ours(X, rank, seed, sparsity=sparsity)
    seconds, codes = timed(model.fit_transform, X)
    fixed = ours(X, rank, seed, max_nonzeros=model.max_nonzeros_)
    return model, codes, seconds / timed(fixed.fit_transform, X)[0]


def auto(bench):
    for scene in bench.pick(["Samson", "Jasper"], []):
        X, spectra = datasets.scene(scene, bench.data)

        def unmix(seed, X=X, spectra=spectra):
            model, codes, ratio = _seconds_beside_its_budget(X, len(spectra), seed, ("auto", None))
            free = ours(X, len(spectra), seed, sparsity=None).fit(X)
            return (
                *(degrees(m.components_, spectra) for m in (model, free)),
                np.mean(codes > 0),
                ratio,
            )

        angle, free_angle, density, ratio = bench.medians(unmix)
        work = f"{scene}, rank {len(spectra)}, W on auto: angle to the reference"
        yield [
            work,
            f"{angle:.1f}° at {density:.0%}",
            f"no budget: {free_angle:.1f}°",
            f"{ratio:.1f}x",
        ]

    for name, rank in bench.pick([("digits", 16), ("ORL", 40), ("COIL20", 20)], [("digits", 4)]):
        X, y = datasets.load(name, bench.data), datasets.classes(name, bench.data)

        def classify(seed, X=X, y=y, rank=rank):
            model, codes, ratio = _seconds_beside_its_budget(X, rank, seed, "auto")
            folds, scores = StratifiedKFold(5, shuffle=True, random_state=seed), []
            for sparsity in ("auto", None, 0.3):
                steps = ours(X, rank, seed, sparsity=sparsity), StandardScaler()
                pipeline = make_pipeline(*steps, LogisticRegression(max_iter=1000))
                scores.append(cross_val_score(pipeline, X, y, cv=folds).mean())
            return *scores, np.mean(codes > 0), np.mean(model.components_ > 0), ratio

        mine, free, default, W, H, ratio = bench.medians(classify)
        yield [
            f"{name}, rank {rank}: accuracy of a classifier",
            f"{mine:.1%} at {W:.0%} of W and {H:.0%} of H",
            f"no budget: {free:.1%}; the default 30%: {default:.1%}",
            f"{ratio:.1f}x",
        ]
