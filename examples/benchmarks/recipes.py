"""The manual's recipes, on the real data that each was chosen on, and on other data."""

import functools

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import normalized_mutual_info_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, normalize

from . import classifiers, datasets
from .common import ours
from .counts import FREE
from .sources import fetch
from .tables import with_header

CELL_TYPES = {**FREE, "max_nonzeros": (1, None), "sparsity_scope": "item", "n_init": 3}
PARTS = {
    "an eighth of the newsgroups": ("newsgroups, 5000 words", slice(0, None, 8)),
    "another eighth": ("newsgroups, 5000 words", slice(4, None, 8)),
}


def log_normalised(counts, n_genes=2000, n_bins=20):
    """Of the genes that are most dispersed for their mean, after Satija et al. (2015)."""
    X = normalize(counts[:, (counts > 0).sum(axis=0) >= 3], "l1") * 1e4
    means = X.mean(axis=0)
    dispersions = np.log(X.power(2).mean(axis=0) / means - means)
    for genes in np.array_split(np.argsort(means), n_bins):
        dispersions[genes] -= dispersions[genes].mean()
        dispersions[genes] /= dispersions[genes].std()
    return X[:, np.argsort(-dispersions)[:n_genes]].log1p()


def _cells(name, folder, seed):
    if name == "pbmc":
        counts, labels = datasets.load(name, folder), datasets.classes(name, folder)
    else:
        with np.load(fetch(folder, f"{name}.npz")) as parts:
            counts, labels = sparse.csr_array(parts["X"], dtype=float), parts["labels"]
    X, rank = log_normalised(counts), len(set(labels))
    for data, params in (X, CELL_TYPES), (counts, {**FREE, "dispersion": "per-feature"}):
        shares = ours(data, rank, seed, **{"n_init": 3, **params}).fit(data).proportions(data)
        yield normalized_mutual_info_score(labels, shares.argmax(axis=1))
    scores = PCA(30, random_state=seed).fit_transform(X.toarray())
    clusters = KMeans(rank, n_init=10, random_state=seed).fit_predict(scores)
    yield normalized_mutual_info_score(labels, clusters)


def _contacts(name, folder, seed):
    with np.load(fetch(folder, f"{name}.npz")) as parts:
        counts, labels, rank = parts["X"].astype(float), parts["labels"], int(parts["rank"])
    for X, sparsity in (np.log1p(counts), None), (counts, None), (np.log1p(counts), 0.3):
        a, b, hours = ours(X, rank, seed, **FREE | {"sparsity": sparsity}).fit(X).factors_
        groups = ((a * b.sum(axis=0) + b * a.sum(axis=0)) * hours.sum(axis=0)).argmax(axis=1)
        yield normalized_mutual_info_score(labels[labels != ""], groups[labels != ""])


def _fluorescence(name, folder, seed):
    with np.load(fetch(folder, f"{name}.npz")) as parts:
        raw, references = parts["X"], (parts["ref1"], parts["ref2"])
        is_dark = np.subtract.outer(parts["emission"], parts["excitation"]) < -15
    zeroed = np.where(is_dark, 0, raw)
    norms = np.sqrt(np.nansum(zeroed**2, axis=(1, 2), keepdims=True))
    for X in zeroed / norms, raw, zeroed:
        model = ours(X, references[0].shape[1], seed, sparsity=None, allow_negative=True, n_init=5)
        pairs = zip(references, model.fit(X).factors_[1:], strict=True)
        alike = np.prod([normalize(a.T) @ normalize(b.T).T for a, b in pairs], axis=0)
        yield alike[linear_sum_assignment(alike, maximize=True)].mean()


def _features(known):
    return ours(known, 100, alpha="auto", target_weight=classifiers.TARGET_WEIGHT)


def _text_features(known):
    return make_pipeline(_features(known).set_params(n_components=40), Normalizer())


def _classification(recipe, name, folder, seed):
    """A seed picks the fold."""
    source, rows = PARTS.get(name, (name, slice(None)))
    X, y = datasets.load(source, folder)[rows], datasets.classes(source, folder)[rows]
    known, y_known, new, y_new = [*classifiers.folds_of(X, y)][seed]
    for model in recipe(known), FunctionTransformer(), classifiers.with_lda(known, 100):
        codes = model.fit_transform(known, y_known)
        yield classifiers.accuracy(codes, y_known, model.transform(new), y_new) / 100


# The function, its measure, the two that it stands beside, and the sets: chosen on, and others.
RECIPES = [
    (
        functools.partial(_classification, _features),
        "Classifiers, accuracy",
        ["X itself", "PCA and LDA"],
        [["digits", "ORL", "TOX-171", "BASEHOCK"], ["warpAR10P", "COIL20", "PCMAC"]],
    ),
    (
        functools.partial(_classification, _text_features),
        "Text, accuracy",
        ["tf-idf itself", "PCA and LDA"],
        [["BASEHOCK", "an eighth of the newsgroups"], ["PCMAC", "another eighth"]],
    ),
    (
        _cells,
        "Cell types, NMI",
        ["raw counts, 'per-feature'", "PCA and k-means"],
        [
            ["hippocampus", "kang", "lymph", "pbmc", "zeisel"],
            ["intestine", "lines", "marrow", "worm"],
        ],
    ),
    (
        _contacts,
        "Groups from contacts, NMI",
        ["raw counts", "the default budget"],
        [["school"], ["workplace", "highschool12"]],
    ),
    (
        _fluorescence,
        "Fluorescence, congruence",
        ["as measured", "with only the zeros"],
        [["wine"], ["dom"]],
    ),
]


@with_header("Work", "Data", "The recipe", "Beside", "And beside")
def recipes(bench):
    for run, work, others, halves in bench.pick(RECIPES, [(*RECIPES[0][:3], [["digits"]])]):
        for role, names in zip(["chosen on", "held out"], halves, strict=False):
            seeds = range(bench.pick(3, 1))
            scores = [[*run(name, bench.data, seed)] for name in names for seed in seeds]
            mine, *theirs = np.mean(scores, axis=0)
            beside = (f"{name}: {score:.3f}" for name, score in zip(others, theirs, strict=True))
            yield [work, f"{role}: {', '.join(names)}", f"{mine:.3f}", *beside]
