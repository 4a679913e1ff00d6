"""`n_components="infer"`."""

import re

import dask.array as da
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.datasets import load_digits

from examples.benchmarks.measures import matched_cosine
from skggbpl import DegenerateFitWarning, HeldOutSearch, RankPathDisplay, SparseNMF
from skggbpl._factorisation.rank import spectrum, unfolding
from tests.helpers import compose, estimator_for, hide

# The rank is the point here, and a rough fit will do.
ROUGH = {"sparsity": None, "tol": 1e-2}


def signal(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return compose([rng.gamma(0.6, 1, (n, rank)) for n in shape]), rng


def inferred(X, weights=None, **params):
    return estimator_for(X, "infer", **ROUGH | params).fit(X, weights=weights).n_components_


@pytest.mark.parametrize("shape", [(200, 60), (40, 300), (30, 25, 20), (300, 14)])
@pytest.mark.parametrize("rank", [1, 3, 6])
@pytest.mark.parametrize("noise", ["none", "white", "growing", "poisson", "overdispersed"])
@pytest.mark.slow
def test_a_planted_rank(shape, rank, noise):
    mean, rng = signal(shape, rank)
    X = {
        "none": lambda: mean,
        "white": lambda: rng.normal(mean, 0.1 * mean.std()),
        "growing": lambda: mean * rng.gamma(100, 0.01, shape),
        "poisson": lambda: rng.poisson(50 * mean),
        "overdispersed": lambda: rng.poisson(500 * mean * rng.gamma(50, 0.02, shape)),
    }[noise]()
    beta = 1 if noise in ("poisson", "overdispersed") else 2
    assert inferred(X, beta_loss=beta, allow_negative=True) == rank


@pytest.mark.parametrize("shape", [(150, 50), (40, 20, 18)])
@pytest.mark.parametrize(
    "form",
    [
        "float32",
        "dask",
        "few missing",
        "most missing",
        "weights",
        "spikes",
        "itakura-saito",
    ],
)
@pytest.mark.slow
def test_in_any_form(shape, form):
    mean, rng = signal(shape, 4)
    deviations = 0.05 * mean.mean() * (rng.lognormal(0, 1, shape) if form == "weights" else 1)
    X, params = rng.normal(mean, deviations), {"allow_negative": True}
    if form == "itakura-saito":
        X, params = mean * rng.gamma(30, 1, shape), {"beta_loss": 0}
    if form == "spikes":
        X.flat[[5, 777, 3000]], params["robust"] = 20 * X.max(), True
    if "missing" in form:
        X, params["alpha"] = hide(X, 0.1 if "few" in form else 0.6), 0.01
    X = {"float32": X.astype("f"), "dask": da.from_array(hide(X, 0.02), 32)}.get(form, X)
    assert inferred(X, deviations**-2 if form == "weights" else None, **params) == 4


def topics(n_documents, n_words=2000):
    rng = np.random.default_rng(0)
    H = rng.gamma(0.5, 1, (4, n_words)) / np.arange(1, n_words + 1)
    H /= H.sum(axis=1, keepdims=True)
    return sparse.csr_array(rng.poisson(60 * H[rng.integers(4, size=n_documents)]))


@pytest.mark.slow
def test_sparse_counts_in_a_fit_a_stream_and_a_search():
    X = topics(400)
    assert inferred(X, beta_loss=1) == 4
    stream = SparseNMF("infer", sparsity=None, beta_loss=1, random_state=0)
    assert stream.partial_fit(X[:300]).partial_fit(X[300:]).n_components_ == 4
    model = SparseNMF(sparsity=None, beta_loss=1, random_state=0)
    search = HeldOutSearch(model, {"n_components": [1, 2, 3, 4, 6]}, random_state=0)
    assert search.fit(X[:, (X > 0).sum(axis=0) > 1]).best_params_ == {"n_components": 4}


def test_faint_structure_above_the_noise_is_not_counted():
    """As in measured spectra."""
    mean, rng = signal((300, 100), 3)
    faint = rng.normal(size=(300, 60)) * 0.9 ** np.arange(60) @ rng.normal(size=(60, 100))
    assert inferred(mean + 0.01 * faint + rng.normal(0, 1e-5, mean.shape), allow_negative=True) == 3


def test_no_clear_rank_is_a_warning_with_a_range():
    X, model = load_digits().data, SparseNMF("infer", random_state=0, **ROUGH)
    with pytest.warns(DegenerateFitWarning, match=r"no clear rank: \d+ to \d+ comp") as caught:
        model.fit(X)
    low, _, high = str(caught[0].message).split(": ")[1].split()[:3]
    assert 1 < int(low) <= model.n_components_ <= int(high) < 64
    model.set_params(n_components=int(low)).fit(X)
    assert not hasattr(model, "rank_path_")


def range_in(warning):
    low, high = re.search(r"no clear rank: (\d+) to (\d+)", str(warning.message)).groups()
    return range(int(low), int(high) + 1)


@pytest.mark.parametrize(
    ("rank", "transform"),
    [(1, np.log1p), (2, np.log1p), (3, np.arcsinh), (5, lambda x: 30 + np.log1p(x))],
)
def test_the_range_holds_the_rank_of_transformed_counts(rank, transform):
    rng = np.random.default_rng(0)
    mean = rng.dirichlet(np.full(rank, 0.4), 200) @ rng.dirichlet(np.full(120, 0.3), rank)
    X = rng.poisson(1200 * mean * rng.lognormal(0, 0.4, (200, 1)))
    with pytest.warns(DegenerateFitWarning) as caught:
        fitted = inferred(transform(1e4 * X / X.sum(axis=1, keepdims=True)))
    assert rank in range_in(caught[0])
    assert fitted <= 2 * rank + 1
    assert "limit" not in str(caught[0].message)


def mixtures(shape, rank, noise=0.01):
    rng = np.random.default_rng(0)
    W = rng.gamma(1, 1, (shape[0], rank)) * (rng.random((shape[0], rank)) < 0.3)
    W += np.eye(rank)[rng.integers(rank, size=shape[0])]
    return np.abs(rng.normal(W @ rng.gamma(0.3, 1, (rank, shape[1])), noise))


@pytest.mark.parametrize("form", ["tall", "wide", "counts", "missing", "capped", "on a baseline"])
def test_a_rank_past_the_limit_is_a_warning(form, monkeypatch):
    X, rank = mixtures((200, 24), 16), 16
    if form == "counts":
        X = np.random.default_rng(0).poisson(100 * X)
    if form == "missing":
        X, rank = hide(mixtures((200, 30), 14), 0.3), 14
    if form == "capped":
        X = mixtures((200, 60), 16)
        monkeypatch.setattr(unfolding, "_WIDTH", 24)
    X = {"wide": X.T, "on a baseline": X + 50}.get(form, X)
    with pytest.warns(DegenerateFitWarning, match="'infer' is at its limit") as caught:
        inferred(X, beta_loss=1 if form == "counts" else 2)
    assert rank in range_in(caught[0])


@pytest.mark.slow
def test_a_search_finds_a_rank_past_the_limit():
    X, model = mixtures((300, 24), 15), SparseNMF("infer", sparsity=None, tol=1e-3, random_state=0)
    with pytest.warns(
        DegenerateFitWarning, match="at most 12 .* HeldOutSearch, with sparsity=None"
    ):
        model.fit(X)
    search = HeldOutSearch(model, {"n_components": [12, 15, 21]}, random_state=0).fit(X)
    assert search.best_params_ == {"n_components": 15}
    assert search.best_estimator_.relative_error_ < 0.01


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_rank_at_the_limit_is_found_in_silence(noise):
    assert inferred(mixtures((200, 24), 12, noise)) == 12


@pytest.mark.slow
def test_penalties_that_find_a_rank_past_the_limit_do_not_warn():
    X = np.random.default_rng(0).poisson(100 * mixtures((400, 24), 14, 0))
    assert inferred(X, beta_loss=1, sparsity=("bic", None), tol=1e-4, random_state=0) == 14


@pytest.mark.parametrize("change", ["one NaN", "a few NaN", "empty samples", "scale", "weights"])
def test_what_adds_nothing_leaves_a_high_rank_as_it_was(change, monkeypatch):
    def counted(x):
        calls.append(x.shape)
        return eigenvalues(x)

    X, calls, eigenvalues = mixtures((160, 70), 26), [], spectrum._eigenvalues
    monkeypatch.setattr(spectrum, "_eigenvalues", counted)
    assert inferred(X) == 26
    n_calls = len(calls)
    X.flat[{"one NaN": [0], "a few NaN": [0, 1, 70, 999, 5000]}.get(change, [])] = np.nan
    if change == "empty samples":
        X = np.insert(X, [0, 9, 50], [[0], [np.nan], [0]], axis=0)
    weights = np.full(X.shape, 1e-3) if change == "weights" else None
    assert inferred(1e-8 * X if change == "scale" else X, weights) == 26
    assert len(calls) == 2 * n_calls


def test_too_few_cells_leave_the_rank_in_doubt():
    mean, rng = signal((150, 50), 4)
    with pytest.warns(DegenerateFitWarning, match="no clear rank"):
        inferred(hide(mean * rng.gamma(100, 0.01, mean.shape), 0.88), alpha=0.5)


def test_penalties_find_a_rare_component_and_the_path_shows_it():
    rng = np.random.default_rng(0)
    H = rng.dirichlet(np.full(60, 0.4), 5)
    W = rng.uniform(300, 2000, (200, 5)) * (rng.random((200, 5)) < [1, 0.6, 0.5, 0.4, 0.04])
    model = SparseNMF("infer", beta_loss=1, sparsity=("bic", None), random_state=0)
    path = model.fit(rng.poisson(W @ H)).rank_path_
    assert model.n_components_ == 5 == path["n_components"][path["chosen"]]
    assert matched_cosine(model.components_, H) > 0.99
    assert np.nanargmin(path["description_length"]) == 4
    display = RankPathDisplay.from_estimator(model, ax=Figure().subplots())
    np.testing.assert_array_equal(display.lines_[0].get_ydata(), path["evidence"])
    assert np.nanmin(display.lines_[1].get_ydata()) == 0
    with pytest.raises(ValueError, match="n_components='infer'"):
        RankPathDisplay.from_estimator(SparseNMF(1, sparsity=None).fit(W))


@pytest.mark.filterwarnings("ignore::skggbpl.DegenerateFitWarning")
@pytest.mark.parametrize("X", [np.ones((1, 5)), np.ones((9, 1)), np.zeros((4, 4)), np.ones((9, 9))])
def test_trivial_data_has_rank_one(X):
    assert inferred(X) == 1


def test_a_start_is_refused_and_a_warm_one_keeps_its_rank():
    X, model = signal((60, 30), 3)[0], SparseNMF("infer", warm_start=True, **ROUGH)
    with pytest.raises(ValueError, match="n_components='auto'"):
        model.fit(X, H=X[:2])
    assert model.fit(X).fit(X**2).n_components_ == 3


@pytest.mark.parametrize(("grid", "side"), [([1, 2, 3], "higher"), ([4, 12, 20], "lower")])
def test_a_search_warns_at_the_edge_of_its_grid(grid, side):
    mean, rng = signal((60, 40), 4)
    X, model = mean * rng.gamma(50, 1, mean.shape), SparseNMF(random_state=0, **ROUGH)
    search = HeldOutSearch(model, {"n_components": grid}, n_splits=1, random_state=0)
    with pytest.warns(DegenerateFitWarning, match=f"edge of the grid: add {side}"):
        search.fit(X)
    search.set_params(param_grid={"n_components": [1, 2, 3, 4, 12, 20]}).fit(X)
    assert search.best_params_ == {"n_components": 4}


@pytest.mark.filterwarnings("ignore::skggbpl.DegenerateFitWarning")
@pytest.mark.slow
def test_a_tensor_of_over_two_to_the_63_cells():
    rng = np.random.default_rng(0)
    X = sparse.coo_array(
        (rng.random(300), tuple(rng.integers(70_000, size=(4, 300)))), (70_000,) * 4
    )
    search = HeldOutSearch(estimator_for(X, max_iter=1, tol=0), {"n_components": [1]}, n_splits=1)
    assert np.isfinite(search.set_params(refit=False).fit(X).best_score_)


def test_stability_looks_past_a_shared_baseline():
    rng = np.random.default_rng(0)
    model = SparseNMF(4, sparsity=None, n_init=3, tol=1e-2, init="random", random_state=0)
    noise = rng.normal(50, 0.01, (100, 80)) * rng.uniform(1, 2, (100, 1))
    H = model.fit(noise).components_
    assert matched_cosine(H, np.ones((4, 80))) > 0.8
    assert model.component_stability_.max() < 0.85
    parts = np.eye(4)[rng.integers(4, size=100)] @ (5 + rng.random((4, 80)) ** 4 * 20)
    assert (
        model.set_params(sparsity=(0.25, None), init="auto").fit(parts).component_stability_.min()
        > 0.95
    )


@pytest.mark.parametrize("sparsity", ["auto", "bic", (None, "bic")])
@pytest.mark.parametrize("beta_loss", [1, 2])
def test_a_rank_of_one_may_be_all_background(sparsity, beta_loss):
    rng = np.random.default_rng(0)
    X = rng.poisson(20 * np.outer(rng.random(40) + 0.5, rng.random(12) + 0.5))
    model = SparseNMF("infer", sparsity=sparsity, beta_loss=beta_loss, background=True)
    model.set_params(random_state=0).fit(X)
    assert model.n_components_ <= 1 + (sparsity == "bic" and beta_loss == 1)
    assert model.relative_error_ < 0.6
