"""A wide model is quick to apply to one sample and small to store, and stays what it was."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl import SparseNCP, SparseNMF
from skggbpl._estimators import model as models
from tests.helpers import features_of, ignore_fit_warnings

pytestmark = ignore_fit_warnings

WORDS = 20_000


@pytest.fixture(scope="module")
def documents():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(WORDS, 0.002), 8)
    return sparse.csr_array(rng.poisson(150 * rng.dirichlet([0.3] * 8, 60) @ topics) * 1.0)


def fitted(X, estimator=SparseNMF, **params):
    budget = {"max_nonzeros": (None, 40), "sparsity_scope": ("factor", "component")}
    return estimator(8, max_iter=3, random_state=0, **budget, **params).fit(X)


@pytest.fixture
def widths(monkeypatch):
    """Of the factors that are copied."""
    seen, check = [], models.checked_copies
    monkeypatch.setattr(
        models, "checked_copies", lambda stored, e: seen.append(len(stored[0])) or check(stored, e)
    )
    return seen


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("params", [{}, {"beta_loss": 1}, {"missing_values": 0, "alpha": 0.1}])
def test_one_document_copies_few_features_for_the_same_code(documents, params, dtype, widths):
    model, one = fitted(documents.astype(dtype), **params), documents[[3]].astype(dtype)
    for method in (model.transform, model.proportions):
        widths.clear()
        narrow, whole = method(one), method(one.toarray())
        assert widths[0] < 500 < widths[1]
        assert narrow.any()
        assert narrow.dtype == dtype
        assert_allclose(narrow, whole, rtol=1e-6)


@pytest.mark.parametrize("loss", [2, 1])
def test_edits_in_place_count_even_where_the_document_has_no_word(documents, loss):
    model, one = fitted(documents, beta_loss=loss), documents[[3]]
    before, absent = model.transform(one), np.flatnonzero(documents.sum(axis=0) == 0)[0]
    model.components_[:, absent] = model.components_.max()
    after = model.transform(one)
    assert not np.allclose(after, before)
    assert_allclose(after, model.transform(one.toarray()))
    for value in [np.nan, np.inf, *[-1e-9] * (loss == 1)]:
        model.components_[2, absent] = value
        with pytest.raises(ValueError, match="NaN, infinity or a negative"):
            model.transform(one)


def test_a_bad_value_is_refused_in_a_word_that_no_topic_has(documents):
    model = fitted(documents)
    unused = np.flatnonzero(~model.components_.any(axis=0))[0]
    with pytest.raises(ValueError, match="Negative values"):
        model.transform(sparse.csr_array(([-1.0], ([0], [unused])), (1, WORDS)))


@pytest.mark.parametrize("estimator", [SparseNMF, SparseNCP])
def test_sparse_components_are_stored_small_and_come_back_whole(documents, estimator):
    model = fitted(documents, estimator)
    (factor,) = features_of(model)
    factor[-1] = 7
    stored = pickle.dumps(model)
    assert len(stored) < factor.nbytes / 10
    assert np.shares_memory(features_of(model)[0], factor)
    for other in (pickle.loads(stored), copy.deepcopy(model)):
        assert_array_equal(features_of(other)[0], factor, strict=True)
        assert_array_equal(other.transform(documents), model.transform(documents))
