"""For each kind of data, the call that the manual advises, by its field's own measure."""

import numpy as np
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import counts, datasets, measures, ratings
from .common import ours, timed

KL = counts.KL


def images(folder, seed):
    X, y = datasets.load("ORL", folder), datasets.classes("ORL", folder)
    for model in (
        ours(X, 40, seed, sparsity="auto"),
        NMF(40, init="nndsvd", max_iter=500, random_state=seed),
    ):
        pipeline = make_pipeline(model, StandardScaler(), LogisticRegression(max_iter=2000))
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        yield timed(model.fit, X)[0], cross_val_score(pipeline, X, y, cv=folds).mean()


def spectra(folder, seed):
    X, reference = datasets.scene("Samson", folder)
    for model in ours(X, 3, seed, sparsity=("auto", None)), NMF(3, random_state=seed):
        yield timed(model.fit, X)[0], measures.degrees(model.components_, reference)


def text(folder, seed):
    X = datasets.load("newsgroups, 5000 words", folder)
    for model in (
        ours(X, 21, seed, **counts.TOPICS),
        LatentDirichletAllocation(20, random_state=seed),
    ):
        yield timed(model.fit, X)[0], measures.coherence(model.components_[-20:], X)


def genes(folder, seed):
    X, y = datasets.load("pbmc", folder), datasets.classes("pbmc", folder)
    mine = ours(X, 10, seed, sparsity=None, **KL)
    for model, seen in [(mine, X), (NMF(10, init="nndsvd", random_state=seed), X.log1p())]:
        seconds, codes = timed(model.fit_transform, seen)
        yield seconds, measures.agreement(y, codes, model.components_)


def mutations(folder, seed):
    X, expected = datasets.load("breast119", folder), datasets.signatures(folder)
    model = ours(X, 8, seed, sparsity=("auto", None), n_init=10, **KL)
    yield timed(model.fit, X)[0], measures.matched_cosine(model.components_, expected)
    options = {"solver": "mu", "init": "random", "max_iter": 5000, "tol": 1e-6, **KL}
    seconds, fits = timed(
        lambda: [NMF(8, random_state=10 * seed + k, **options).fit(X) for k in range(10)]
    )
    best = min(fits, key=lambda fit: fit.reconstruction_err_)
    yield seconds, measures.matched_cosine(best.components_, expected)


def films(folder, seed):
    train, test = ratings.split(datasets.load("MovieLens 100k", folder), seed)
    model = ours(train, 2, seed, alpha=1, **ratings.RATINGS)
    yield timed(model.fit, train)[0], ratings.rmse(model, train, test)
    yield ratings.surprise(train, test, seed)


def events(folder, seed):
    X, y = datasets.load("flights", folder), datasets.classes("flights", folder)
    model = ours(X, 16, seed, sparsity=None, **KL)
    seconds, codes = timed(model.fit_transform, X)
    yield seconds, measures.agreement(y, codes, model.components_)
    seconds, _, *factors = counts.cp_apr(X, 16, seed)
    yield seconds, measures.agreement(y, *factors)


FIELDS = [
    (images, "Images: ORL faces, accuracy of a classifier", ".1%", "scikit-learn's NMF"),
    (spectra, "Spectra: Samson, degrees from the reference", ".1f", "scikit-learn's NMF"),
    (text, "Text: newsgroups, coherence of the topics", ".2f", "scikit-learn's LDA"),
    (genes, "Gene counts: pbmc, NMI with the cell type", ".2f", "scikit-learn's NMF of log1p"),
    (
        mutations,
        "Mutations: breast119, cosine to known signatures",
        ".2f",
        "scikit-learn, best of 10",
    ),
    (films, "Ratings: MovieLens 100k, held-out RMSE", ".3f", "Surprise's SVD"),
    (events, "Events: flights, NMI with the airline", ".2f", "pyttb's cp_apr"),
]


def fields(bench):
    for run, work, form, peer in bench.pick(FIELDS, []):
        figures = bench.medians(lambda seed, run=run: np.ravel(list(run(bench.data, seed))))
        seconds, score, their_seconds, their_score = figures
        yield [
            work,
            f"{score:{form}} in {seconds:.2g} s",
            f"{peer}: {their_score:{form}} in {their_seconds:.2g} s",
            f"{seconds / their_seconds:.2f}x the time",
        ]
