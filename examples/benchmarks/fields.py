"""For each kind of data, the call that the manual advises, by its field's own measure.

Each function yields ours and then the peer's: the seconds, whether the run was cut short, and
the scores.
"""

import numpy as np
from joblib import Parallel, delayed
from sklearn.decomposition import LatentDirichletAllocation
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import counts, datasets, measures, ratings, rivals
from .common import ours, timed
from .tables import race

KL = counts.KL


def _both(mine, peer, X):
    yield mine, timed(mine.fit, X)[0], mine.stop_reason_ != "tol"
    run = rivals.run(peer, X)
    yield peer, run.seconds, run.cut_short


def images(folder, seed):
    X, y = datasets.load("ORL", folder), datasets.classes("ORL", folder)
    for model, *ending in _both(ours(X, 40, seed, sparsity="auto"), rivals.nmf(40, seed), X):
        pipeline = make_pipeline(model, StandardScaler(), LogisticRegression(max_iter=2000))
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        yield *ending, cross_val_score(pipeline, X, y, cv=folds).mean()


def spectra(folder, seed):
    X, reference = datasets.scene("Samson", folder)
    for model, *ending in _both(ours(X, 3, seed, sparsity=("auto", None)), rivals.nmf(3, seed), X):
        yield *ending, measures.degrees(model.components_, reference)


def _lda(X, rank, seed):
    """Until the perplexity, of about 2000, falls by under 1 an iteration."""
    options = {"max_iter": 100, "evaluate_every": 5, "perp_tol": 5, "n_jobs": -1}
    run = rivals.run(LatentDirichletAllocation(rank, random_state=seed, **options), X)
    topics = run.model.components_ / run.model.components_.sum(axis=1, keepdims=True)
    return counts.Fit(run.seconds, np.nan, run.codes, topics, run.cut_short)


def text(folder, seed):
    name = "newsgroups, 5000 words"
    X, y = datasets.load(name, folder), datasets.classes(name, folder)
    for fit in counts.fitted(counts.budgeted, name, folder, 21, seed), _lda(X, 20, seed):
        yield fit.seconds, fit.cut_short, *counts.topic_scores(fit, 20, X, y)


def genes(folder, seed):
    y = datasets.classes("pbmc", folder)
    fit = counts.fitted(counts.free, "pbmc", folder, 10, seed)
    yield fit.seconds, fit.cut_short, measures.agreement(y, fit.codes, fit.components)
    run = rivals.run(rivals.nmf(10, seed), datasets.load("pbmc log1p", folder))
    yield run.seconds, run.cut_short, measures.agreement(y, run.codes, run.model.components_)


def mutations(folder, seed):
    X, expected = datasets.load("breast119", folder), datasets.signatures(folder)
    model = ours(X, 8, seed, sparsity=("auto", None), n_init=10, **KL)
    yield timed(model.fit, X)[0], False, measures.matched_cosine(model.components_, expected)
    options = {"solver": "mu", "init": "random", "max_iter": 5000, "tol": 1e-6, **KL}
    starts = [delayed(rivals.run)(rivals.nmf(8, 10 * seed + k, **options), X) for k in range(10)]
    seconds, runs = timed(Parallel(n_jobs=-1), starts)
    best = min(runs, key=lambda run: run.model.reconstruction_err_)
    yield seconds, best.cut_short, measures.matched_cosine(best.model.components_, expected)


def films(folder, seed):
    train, test = ratings.split(datasets.load("MovieLens 100k", folder), seed)
    for tuned in (ratings.tuned, ratings.tuned_surprise):
        seconds, error = tuned(train, test, seed)
        yield seconds, False, error


def events(folder, seed):
    y = datasets.classes("flights", folder)
    for method in (counts.free, counts.cp_apr):
        fit = counts.fitted(method, "flights", folder, 16, seed)
        yield fit.seconds, fit.cut_short, measures.agreement(y, fit.codes, fit.components)


FIELDS = [
    (images, "Images: ORL faces", "accuracy of a classifier {:.1%}", "scikit-learn's NMF"),
    (spectra, "Spectra: Samson", "{:.1f}° from the reference", "scikit-learn's NMF"),
    (text, "Text: newsgroups", "coherence {:.2f}, NMI {:.2f}", "scikit-learn's LDA"),
    (genes, "Gene counts: pbmc", "NMI {:.2f}", "scikit-learn's NMF of log1p"),
    (
        mutations,
        "Mutations: breast119",
        "cosine {:.2f} to known signatures",
        "scikit-learn, best of 10",
    ),
    (films, "Ratings: MovieLens 100k, with the search", "held-out RMSE {:.3f}", "Surprise's SVD"),
    (events, "Events: flights", "NMI {:.2f}", "pyttb's cp_apr"),
]


def fields(bench):
    for run, work, form, peer in bench.pick(FIELDS, []):
        figures = bench.medians(lambda seed, run=run: np.ravel(list(run(bench.data, seed))))
        mine, theirs = np.reshape(figures, (2, -1))
        qualities = [form.format(*each[2:]) for each in (mine, theirs)]
        yield race(work, mine[0], theirs[0], rivals.named(peer, theirs[1]), qualities)
