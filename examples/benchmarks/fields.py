"""For each kind of data, the call that the manual advises, beside that field's own tool.

Each function yields an `Outcome` for us, and then one for each of its peers.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skggbpl import SparseNMF

from . import counts, datasets, field_tools, made_up, measures, ratings, recipes, rivals
from .common import ours, timed

KL = counts.KL
GENES = {**KL, "dispersion": "per-feature", "sparsity": None, "n_init": 3}
TOPICS = {**KL, "sparsity": None, "max_nonzeros": (3, None), "sparsity_scope": "item"}


class Outcome(NamedTuple):
    seconds: float  # NaN where the answers are published, and the scores too where a tool is absent
    cut_short: bool
    score: float
    second_score: float = 0.0


ABSENT = Outcome(np.nan, False, np.nan)


def _fitted(model, X, **arguments):
    seconds, codes = timed(model.fit_transform, X, **arguments)
    return counts.Fit(
        seconds, model.objective_, codes, model.components_, model.stop_reason_ != "tol"
    )


def _scored(fits, score):
    for fit in fits:
        yield Outcome(fit.seconds, fit.cut_short, *np.ravel(score(fit))) if fit else ABSENT


def images(folder, seed):
    X, y = datasets.load("ORL", folder), datasets.classes("ORL", folder)
    mine, peer = ours(X, 40, seed, sparsity="auto"), rivals.nmf(40, seed)
    for model, fit in (mine, _fitted(mine, X)), (peer, rivals.run(peer, X)):
        pipeline = make_pipeline(model, StandardScaler(), LogisticRegression(max_iter=2000))
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        yield Outcome(fit.seconds, fit.cut_short, cross_val_score(pipeline, X, y, cv=folds).mean())


def spectra(name, folder, seed):
    """Each peer gets the best of its settings, by the reference itself, and that one's time."""
    X, reference = datasets.scene(name, folder)
    rank, angle = len(reference), functools.partial(measures.degrees, true=reference)
    fit = _fitted(ours(X, rank, seed, sparsity=("auto", None), anchored=True), X)
    yield Outcome(fit.seconds, fit.cut_short, angle(fit.components))
    seconds, picks = timed(list, field_tools.purest_pixels(X, rank))
    yield Outcome(seconds, False, min(map(angle, picks)))
    seconds, corners = timed(field_tools.n_findr, X, rank, seed)
    yield Outcome(seconds, False, angle(corners))
    more, means = timed(field_tools.averaged, X, corners)
    yield Outcome(seconds + more, False, angle(means))
    best = min(field_tools.with_l1(X, rank, seed), key=lambda run: angle(run.model.components_))
    yield Outcome(best.seconds, best.cut_short, angle(best.model.components_))


def text(folder, seed):
    name = "newsgroups, 5000 words"
    X, y = datasets.load(name, folder), datasets.classes(name, folder)

    def score(fit):
        words = measures.relevance(fit.codes, fit.components)
        return measures.agreement(y, fit.codes, fit.components), measures.coherence(words, X)

    return _scored([_fitted(ours(X, 20, seed, **TOPICS), X), field_tools.gibbs(X, 20, seed)], score)


def blood(folder, seed):
    X, y = datasets.load("pbmc", folder), datasets.classes("pbmc", folder)
    seconds, genes = timed(recipes.log_normalised, X)
    mine = _fitted(ours(genes, 10, seed, **recipes.CELL_TYPES), genes)
    fits = mine._replace(seconds=seconds + mine.seconds), field_tools.consensus(X, 10, seed)
    return _scored(fits, lambda fit: measures.agreement(y, fit.codes, fit.components))


def cells(folder, seed):
    X, usages = made_up.cells(2500, 5000, seed)
    X = sparse.csr_array(X)

    def score(fit):
        return measures.matched_correlation(measures.shares(fit.codes, fit.components), usages)

    return _scored(
        [_fitted(ours(X, 10, seed, **GENES), X), field_tools.consensus(X, 10, seed)], score
    )


def signatures(kind, tool, folder, seed):
    """Each type of cancer is fitted on its own, against the signatures that are allowed in it."""
    X, H, truth, allowed, published = datasets.tumours(kind, folder)
    found, seconds = allowed * 0.0, 0.0
    for _, cohort in X.groupby(X.index.str.split("::").str[0]):
        library = H.loc[allowed.columns[allowed.loc[cohort.index].any()]]
        model = SparseNMF("auto", sparsity="bic", dispersion="auto", **KL)
        fit = _fitted(model, cohort.to_numpy(), H=library.to_numpy(), fixed_components="all")
        found.loc[cohort.index, library.index], seconds = fit.codes, seconds + fit.seconds
    for time, table in (seconds, found), (np.nan, published.loc[tool]):
        exposures = (t.reindex(index=X.index, columns=H.index).fillna(0) for t in (table, truth))
        yield Outcome(time, False, measures.support_f1(*(each.to_numpy() for each in exposures)))


def air(name, n_init, folder, seed):
    X, U = datasets.air(name, folder)
    fit = _fitted(ours(X, 6, seed, sparsity=None, n_init=n_init), X, weights=U**-2)
    yield Outcome(fit.seconds, fit.cut_short, 2 * fit.divergence)
    starts = [field_tools.esat(X, U, 6, n_init * seed + k) for k in range(n_init)]
    if not all(starts):
        yield ABSENT
        return
    best = min(starts, key=lambda start: start.divergence)
    yield Outcome(sum(start.seconds for start in starts), best.cut_short, best.divergence)


def films(folder, seed):
    train, test = ratings.split(datasets.load("MovieLens 100k", folder), seed)
    for tuned in (ratings.tuned, ratings.tuned_surprise):
        seconds, error = tuned(train, test, seed)
        yield Outcome(seconds, False, error)


def events(folder, seed):
    y = datasets.classes("flights", folder)
    fits = (
        counts.fitted(each, "flights", folder, 16, seed) for each in (counts.free, counts.cp_apr)
    )
    return _scored(fits, lambda fit: measures.agreement(y, fit.codes, fit.components))


_OF = functools.partial
_SCENE = (
    "{:.1f}° from the reference",
    ["purest pixels", "N-FINDR", "N-FINDR with our averaging", "scikit-learn's NMF with L1"],
)
# The function, the work, the form of its scores, and its peers.
FIELDS = [
    (_OF(signatures, "SBS", "musical"), "Known signatures: made-up SBS", "F1 {:.3f}", ["MuSiCal"]),
    (_OF(signatures, "ID", "pasa"), "Known signatures: made-up indels", "F1 {:.3f}", ["PASA"]),
    (_OF(spectra, "Samson"), "Spectra: Samson", *_SCENE),
    (_OF(spectra, "Jasper"), "Spectra: Jasper Ridge", *_SCENE),
    (_OF(air, "Baltimore", 5), "Air: Baltimore, 5 starts", "Q {:,.0f}", ["ESAT"]),
    (_OF(air, "Baton Rouge", 5), "Air: Baton Rouge, 5 starts", "Q {:,.0f}", ["ESAT"]),
    (_OF(air, "Baton Rouge", 1), "Air: Baton Rouge, 1 start", "Q {:,.0f}", ["ESAT"]),
    (text, "Text: newsgroups", "NMI {:.2f}, coherence {:.2f}", ["tomotopy's LDA"]),
    (cells, "Genes: made-up cells", "correlation {:.2f} with the true usages", ["cNMF"]),
    (blood, "Genes: pbmc", "NMI {:.2f}", ["cNMF"]),
    (films, "Ratings: MovieLens 100k, with the search", "RMSE {:.3f}", ["Surprise's SVD"]),
    (events, "Events: flights", "NMI {:.2f}", ["pyttb's cp_apr"]),
    (images, "Images: ORL faces", "accuracy of a classifier {:.1%}", ["scikit-learn's NMF"]),
]


def _described(outcome, form):
    if np.isnan(outcome.score):
        return "not installed"
    time = "published answers" if np.isnan(outcome.seconds) else f"{outcome.seconds:.3g} s"
    return f"{form.format(*outcome[2:])}; {time}{', not converged' * bool(outcome.cut_short)}"


def fields(bench):
    for run, work, form, peers in bench.pick(FIELDS, []):
        figures = bench.medians(lambda seed, run=run: np.ravel(list(run(bench.data, seed))))
        mine, *others = map(Outcome._make, np.reshape(figures, (1 + len(peers), -1)))
        for peer, theirs in zip(peers, others, strict=True):
            ratio = theirs.seconds / mine.seconds
            speed = f"{ratio:.3g}x faster" if ratio >= 1 else f"{1 / ratio:.3g}x slower"
            row = [work, _described(mine, form), f"{peer}: {_described(theirs, form)}"]
            yield [*row, "" if np.isnan(ratio) else speed]
