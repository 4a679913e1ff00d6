"""Slips that users make with their input. Each test follows the advice that it is given."""

import copy
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from skggbpl import DegenerateFitWarning, SparseNMF
from tests.helpers import counts, estimator_for, hide, noisy, run_python

X = noisy((60, 12))


def free(rank=4, **params):
    return SparseNMF(rank, sparsity=None, random_state=0, **params)


def test_weights_that_a_pipeline_does_not_pass():
    rng, noise = np.random.default_rng(0), np.where(np.arange(20) < 5, 10.0, 0.05)
    codes = rng.gamma(2, 1, (200, 4))
    X = np.abs(codes @ rng.random((4, 20)) ** 2 + noise * rng.normal(size=(200, 20)))
    y, pipeline = codes @ [1, -1, 2, -2], make_pipeline(free(), LinearRegression())
    pipeline.fit(X, y, sparsenmf__weights=noise**-2)
    with pytest.warns(UserWarning, match="weights that vary within a sample.*metadata routing"):
        assert pipeline.score(X, y) < 0.5
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline[0].set_fit_request(weights=True).set_transform_request(weights=True)
        assert pipeline.fit(X, y, weights=noise**-2).score(X, y, weights=noise**-2) > 0.99


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_weight_that_is_advised_for_all_cells_keeps_the_budget(scale):
    X = counts((300, 24), rank=6)
    weights = scale * np.random.default_rng(0).uniform(0.5, 2, X.shape)
    model = estimator_for(X, 6, sparsity=(0.4, None)).fit(X, weights=weights)
    with pytest.warns(UserWarning, match="if all cells count alike") as caught:
        model.transform(X)
    advised = float(re.search(r"weights=(\S+) if all", str(caught[0].message))[1])
    assert np.mean(model.transform(X, weights=advised) > 0) == pytest.approx(0.4, rel=0.08)


@pytest.mark.parametrize("params", [{}, {"beta_loss": 1, "dispersion": "per-feature"}], ids=str)
@pytest.mark.parametrize("shape", [(24,), (60, 1), (60, 24)], ids=str)
@pytest.mark.filterwarnings("ignore:The fit had weights")
def test_without_its_weights_a_sample_keeps_its_scale_against_the_ridge(params, shape):
    X, weights = counts((60, 24)), np.random.default_rng(0).uniform(0.9e4, 1.1e4, shape)
    codes = (model := free(alpha="auto", **params)).fit_transform(X, weights=weights)
    assert np.linalg.norm(model.transform(X) - codes) < 0.05 * np.linalg.norm(codes)


def test_weights_that_come_with_a_later_batch():
    model = free().partial_fit(X).partial_fit(X, weights=np.linspace(1, 2, 12))
    with pytest.warns(UserWarning, match="weights that vary within a sample"):
        model.transform(X)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("params", [{}, {"beta_loss": 1}, {"sparsity_scope": "component"}], ids=str)
@pytest.mark.parametrize("width", [1, 24])
def test_after_weights_of_samples_transform_keeps_its_budget(scale, params, width):
    X = counts((300, 24), rank=6)
    weights = scale * np.random.default_rng(0).lognormal(0, 1, (300, 1)).repeat(width, 1)
    model = estimator_for(X, 6, sparsity=(0.4, None), **params).fit(X, weights=weights)
    assert np.mean(model.transform(X) > 0) == pytest.approx(0.4, rel=0.08)


@pytest.mark.parametrize(
    "params",
    [
        {"beta_loss": 1, "sparsity": (None, 0.7, 0.7)},
        {"sparsity": (0.5, None, None), "sparsity_scope": "component"},
        {"sparsity": "bic"},
        {"sparsity": None, "alpha": 1, "shrink_to": "mean"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_reordered_components_give_reordered_codes(params):
    X, order = noisy((40, 9, 8)), [2, 0, 3, 1]
    codes = (model := estimator_for(X, **params)).fit_transform(X)
    untouched, model.factors_ = copy.deepcopy(model), [f[:, order] for f in model.factors_]
    assert_allclose(model.transform(X), codes[:, order], atol=1e-8)
    assert model.score(X) == pytest.approx(untouched.score(X))
    for batch in (X[:20], X[20:]):
        codes = untouched.partial_fit(batch).transform(X)
        assert_allclose(model.partial_fit(batch).transform(X), codes[:, order], atol=1e-8)
        assert_allclose(model.component_shares_, untouched.component_shares_[order])


@pytest.mark.parametrize(("code", "share"), [(-999, 0.005), (-999, 0.2), (-99.9, 0.02)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_code_for_missing_values(code, share, form):
    gaps = hide(X, share)
    coded = form(np.nan_to_num(gaps, nan=code))
    with pytest.raises(ValueError, match=f"If {code} marks a missing value, put NaN"):
        free().fit(coded)
    with pytest.warns(DegenerateFitWarning, match=f"holds {code} in {np.isnan(gaps).sum()} .*NaN"):
        free(allow_negative=True).fit(coded)
    assert free(allow_negative=True).fit(gaps).relative_error_ < 0.2


def test_noise_around_a_baseline_is_no_code():
    noise = np.random.default_rng(0).normal(size=X.shape)
    for noisy_X in (X + 0.3 * noise, (2 * X + 0.5 * noise).round()):
        assert noisy_X.min() < 0
        free(allow_negative=True).fit(noisy_X)


@pytest.mark.parametrize("beta_loss", [1, 2])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_pivoted_table(beta_loss, method):
    table = pd.DataFrame(counts((80, 24))).replace(0, np.nan)
    with pytest.warns(DegenerateFitWarning, match=r"NaN means unknown.*fillna\(0\)"):
        getattr(free(beta_loss=beta_loss, tol=1e-3), method)(table)
    getattr(free(beta_loss=beta_loss), method)(table.fillna(0))


@pytest.mark.parametrize("odds", [[0.1, 0.2, 0.3, 0.3, 0.1], [0.4, 0.2, 0.2, 0.1, 0.1], [0.6, 0.4]])
def test_ratings_are_no_pivoted_counts(odds):
    free(1).fit(hide(1 + np.random.default_rng(1).choice(len(odds), X.shape, p=odds), 0.5))


def test_known_concentrations():
    C = np.random.default_rng(0).random((60, 4))
    with pytest.raises(ValueError, match=r"transpose.*fit X\.T with H=W\.T"):
        free().fit(X, W=C, fixed_components=[0])
    assert_allclose(free().fit(X.T, H=C.T, fixed_components=[0]).components_[0], C[:, 0])


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("rank", ["auto", 3])
def test_a_library_or_weights_the_other_way_round(form, rank):
    table = pd.DataFrame(X, [f"s{i}" for i in range(60)], [f"f{j}" for j in range(12)])
    library, weights = form(table[:3].T), form(table.T + 1)
    with pytest.raises(ValueError, match=r"transposed.* H\.T"):
        free(rank).fit(table, H=library, fixed_components="all")
    assert free(rank).fit(table, H=library.T, fixed_components="all").n_components_ == 3
    with pytest.raises(ValueError, match=r"transposed.* weights\.T"):
        free().fit(table, weights=weights)
    free().fit(table, weights=weights.T)


def test_one_row_as_a_series_or_a_list():
    table = pd.DataFrame(X, columns=[*"abcdefghijkl"])
    model = free().fit(table)
    with pytest.raises(ValueError, match=r"X\.to_frame\(\)\.T for one sample"):
        model.transform(table.iloc[0])
    assert_allclose(model.transform(table.iloc[0].to_frame().T), model.transform(table[:1]))
    with pytest.raises(ValueError, match=r"np\.reshape\(X, \(1, -1\)\) for one sample"):
        model.fit(X).transform(X[0].tolist())
    assert model.transform(np.reshape(X[0].tolist(), (1, -1))).shape == (1, 4)


def test_an_anndata_as_a_library():
    anndata = pytest.importorskip("anndata")
    model = free("auto").fit(anndata.AnnData(X), H=anndata.AnnData(X[:3]), fixed_components="all")
    assert_allclose(model.components_, X[:3])


@pytest.mark.slow
def test_dasks_query_planning():
    code = """
import dask.array as da, skggbpl
try:
    print(skggbpl.SparseNMF(1, sparsity=None).fit(da.ones((6, 4), chunks=3)).n_components_)
except ValueError as error:
    print(error)
"""
    said = run_python(code, {"DASK_ARRAY__QUERY_PLANNING": "True"})
    assert said == "1\n" or "array.query-planning to False" in said


def test_samples_that_bic_leaves_with_no_code():
    sized = X * np.random.default_rng(0).lognormal(0, 2, (60, 1))
    with pytest.warns(
        DegenerateFitWarning, match="all-zero code. To cover them, set sparsity=None"
    ):
        free().set_params(sparsity=("bic", None)).fit(sized)
    assert free().fit_transform(sized).any(axis=1).all()


def test_at_rank_one_a_budget_holds_or_there_is_a_background():
    model = SparseNMF(1, beta_loss=1, sparsity=None, max_nonzeros=(None, 5))
    assert model.fit(X).background_
    with pytest.warns(DegenerateFitWarning, match="background=True"):
        assert not model.set_params(background=False).fit(X).background_
    assert np.count_nonzero(model.components_) == 5
