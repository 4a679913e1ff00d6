"""Do the codes make a classifier better than X itself does?"""

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import average_precision_score, r2_score
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MultiLabelBinarizer,
    StandardScaler,
    minmax_scale,
)
from sklearn.svm import SVC

from . import datasets, rivals
from .common import ours, peak_bytes, timed
from .tables import with_header

SETS = "digits", "ORL", "warpAR10P", "COIL20", "TOX-171", "BASEHOCK", "PCMAC"
CLASSIFIERS = (
    make_pipeline(StandardScaler(), LogisticRegression(max_iter=300)),
    KNeighborsClassifier(3, weights="distance"),
    SVC(),
)
TARGET_WEIGHT = 0.3


def folds_of(X, y, splitter=StratifiedKFold, as_counts=False):
    """The training X and y, and the test X and y. Sparse counts become tf-idf, by default."""
    for train, test in splitter(3, shuffle=True, random_state=0).split(y, y):
        is_text = sparse.issparse(X) and not as_counts
        weigh = TfidfTransformer(sublinear_tf=True) if is_text else FunctionTransformer()
        yield weigh.fit_transform(X[train]), y[train], weigh.transform(X[test]), y[test]


def accuracy(known, y_known, new, y_new):
    """In percent, as the mean of the classifiers."""
    known, new = (each.toarray() if sparse.issparse(each) else each for each in (known, new))
    scores = [clone(each).fit(known, y_known).score(new, y_new) for each in CLASSIFIERS]
    return 100 * np.mean(scores)


def with_lda(X, rank):
    """LDA collapses as its columns near the samples in number; shrinkage did less good."""
    pca = PCA(min(rank, X.shape[1], X.shape[0] // 2), random_state=0)
    return make_pipeline(pca, LinearDiscriminantAnalysis())


def _methods(rank):
    """Each makes a transformer for an X. The rivals' rank cannot pass its shorter side."""

    def most(X):
        return min(rank, *X.shape)

    def ours_with(**params):
        name = ", ".join(f"{key}={value!r}" for key, value in params.items()) or "defaults"
        return {f"skggbpl, {name}": lambda X: ours(X, rank, **params)}

    labelled = {"target_weight": TARGET_WEIGHT}
    return {
        "PCA": lambda X: PCA(most(X), random_state=0),
        "scikit-learn's NMF": lambda X: rivals.nmf(most(X), 0),
        **ours_with(),
        **ours_with(alpha="auto"),
        "PCA and LDA": lambda X: with_lda(X, rank),
        **ours_with(**labelled),
        **ours_with(alpha="auto", **labelled),
    }


@with_header("Rank", "Features", *SETS, "Mean", "Seconds")
def classifiers(bench):
    def load(name):
        X, y = datasets.load(name, bench.data), datasets.classes(name, bench.data)
        return [*folds_of(X, y)] if not bench.quick else [*folds_of(X[:150], y[:150])][:1]

    sets = [load(name) for name in bench.pick(SETS, ["digits"])]

    def row(rank, name, make):
        def trial(known, y_known, new, y_new):
            seconds, codes = timed((model := make(known)).fit_transform, known, y_known)
            is_cut_short = getattr(model, "n_iter_", 0) >= getattr(model, "max_iter", 1)
            return accuracy(codes, y_known, model.transform(new), y_new), seconds, is_cut_short

        figures = np.array([[trial(*fold) for fold in folds] for folds in sets])
        scores, seconds, _ = figures.mean(axis=1).T
        if cut_short := int(figures[..., 2].sum()):
            name += f" ({cut_short} of {figures[..., 2].size} fits not converged)"
        return [rank, name, *(f"{s:.1f}" for s in (*scores, scores.mean())), f"{seconds.sum():.1f}"]

    yield row("", "X itself", lambda X: FunctionTransformer())
    for rank in bench.pick([10, 40, 300], [4]):
        yield from (row(rank, *method) for method in _methods(rank).items())


def _fitted(model, X, y):
    return model.fit(X, y)


def _streamed(model, X, y):
    """One pass, in shuffled batches of about 100."""
    for batch in np.array_split(np.random.default_rng(0).permutation(len(y)), len(y) // 100):
        model.partial_fit(X[batch], y[batch])
    return model


def _half_labelled(model, X, y):
    return model.fit(X, np.where(np.arange(len(y)) % 2, y, None))


def _accuracy_from_half(known, y_known, new, y_new):
    return accuracy(known[1::2], y_known[1::2], new, y_new)


def _of_ridge(measure):
    def score(known, y_known, new, y_new):
        regression = make_pipeline(StandardScaler(), Ridge()).fit(known, y_known)
        return 100 * measure(y_new, regression.predict(new))

    return score


def _tags(groups):
    """The words in a newsgroup's name that others have too, such as "comp" and "hardware"."""
    tags = MultiLabelBinarizer().fit_transform([group.split(".") for group in groups])
    return tags[:, np.unique(tags, axis=0).sum(axis=0) > 1]


def kinds_of_labels(bench):
    def with_and_without(work, folds, rank, score=accuracy, fit=_fitted, **params):
        def trial(weight, known, y_known, new, y_new):
            model = ours(known, rank, target_weight=weight, **params)
            seconds, _ = timed(fit, model, known, y_known)
            return score(model.transform(known), y_known, model.transform(new), y_new), seconds

        figures = [[trial(weight, *fold) for weight in (TARGET_WEIGHT, 0)] for fold in folds]
        (mine, seconds), (plain, plain_seconds) = np.mean(figures, axis=0)
        ratio = f"{seconds / plain_seconds:.1f}x the time"
        return [f"{work}, rank {rank}", f"{mine:.1f}%", f"no labels: {plain:.1f}%", ratio]

    X, y = load_diabetes(return_X_y=True)
    folds = folds_of(minmax_scale(X), y, KFold)
    yield with_and_without("Numbers: R² on diabetes", folds, 3, _of_ridge(r2_score), sparsity=None)
    if bench.quick:
        return

    name = "newsgroups, 5000 words"
    X, y = datasets.load(name, bench.data), datasets.classes(name, bench.data)
    work = "Several labels: average precision of the newsgroups' tags"
    folds, precision = folds_of(X, _tags(y), KFold), _of_ridge(average_precision_score)
    yield with_and_without(work, folds, 10, precision)
    X, y, few = X[::4], y[::4], "a quarter of the newsgroups"
    work = f"Half of the samples labelled: {few}"
    yield with_and_without(work, folds_of(X, y), 20, _accuracy_from_half, _half_labelled)
    yield with_and_without(f"partial_fit, 100 at a time: {few}", folds_of(X, y), 20, fit=_streamed)

    cells = datasets.load("pbmc", bench.data), datasets.classes("pbmc", bench.data)
    for name, counts in {few: (X, y), "pbmc's cell types": cells}.items():
        work, folds = f"Kullback-Leibler: {name}", folds_of(*counts, as_counts=True)
        yield with_and_without(work, folds, 10, beta_loss="kullback-leibler", sparsity=None)

    for name, shape in {"warpAR10P": (40, 60), "ORL": (32, 32)}.items():
        X, y = datasets.load(name, bench.data), datasets.classes(name, bench.data)
        folds = folds_of(X.reshape(-1, *shape), y)
        yield with_and_without(f"A tensor: {name}", folds, 10, sparsity=None)


def sparse_codes(bench):
    (n, d), rank = bench.pick(((60_000, 20_000), 300), ((200, 100), 8))
    X = sparse.csr_array(datasets.made_up_sparse((n, d), 50 * n))
    limits = {"sparsity": None, "max_nonzeros": (5, None), "sparsity_scope": "item"}
    model = ours(X, rank, max_iter=5, **limits).fit(X[: n // 10])

    def peak(is_sparse):
        model.set_params(sparse_output=is_sparse).transform(X[:10])
        seconds, _ = timed(model.transform, X)
        megabytes = peak_bytes(model.transform, X) / 1e6
        return megabytes, f"{megabytes:.0f} MB, {seconds:.2g} s"

    (less, mine), (more, dense) = peak(True), peak(False)
    work = f"transform of {n:,} made-up documents of {d:,} words, rank {rank}, 5 nonzeros each"
    yield [work, mine, f"dense codes: {dense}", f"{more / less:.1f}x less memory"]
