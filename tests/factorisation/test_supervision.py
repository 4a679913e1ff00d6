"""`target_weight`: the labels shape the components, and never reach a code."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skggbpl import HeldOutSearch, SparseNMF
from tests.helpers import (
    SCOPES,
    assert_feasible,
    assert_monotone,
    compose,
    estimator_for,
    features_of,
    hide,
    ignore_fit_warnings,
)

pytestmark = ignore_fit_warnings

KL = {"beta_loss": "kullback-leibler"}
SHAPES = pytest.mark.parametrize("shape", [(100,), (10, 10)], ids=["matrix", "tensor"])


def faint_signal(shape=(100,), n_samples=300):
    """Counts from eight strong parts, and from a fainter one whose amount is also returned."""
    rng = np.random.default_rng(0)
    amounts = rng.gamma(1, 1, (n_samples, 9))
    amounts[:, 0] = rng.uniform(0, 2, n_samples)
    parts = [np.eye(10, 9) + rng.random((10, 9)) / 10 for _ in range(2)]
    X = rng.poisson(100 * compose([amounts, *parts])).astype(float)
    return X.reshape(n_samples, *shape), amounts[:, 0] / 2


def seen_in_new_codes(model, X, amount):
    """The share of the amount's variance that the codes of the last hundred samples explain."""
    codes = model.transform(X[-100:])
    return LinearRegression().fit(codes, amount[-100:]).score(codes, amount[-100:])


def as_kind(kind, amount):
    is_high = amount > 0.5
    return {
        "classes": np.where(is_high, "high", "low"),
        "numbers": amount,
        "negated numbers": -amount,
        "several labels": np.column_stack([is_high, amount > 0.75]),
        "some unlabelled": np.where(np.arange(len(amount)) % 5, is_high, np.nan),
    }[kind]


@SHAPES
@pytest.mark.parametrize("loss", [{}, KL], ids=["frobenius", "kl"])
@pytest.mark.parametrize(
    "kind", ["classes", "numbers", "negated numbers", "several labels", "some unlabelled"]
)
@pytest.mark.slow
def test_labels_win_a_component_for_the_faint_part(shape, loss, kind):
    X, amount = faint_signal(shape)
    plain = estimator_for(X, sparsity=None, **loss)
    shaped = clone(plain).set_params(target_weight=2).fit(X[:200], as_kind(kind, amount[:200]))
    assert_monotone(shaped)
    assert seen_in_new_codes(plain.fit(X[:200]), X, amount) < 0.2
    assert seen_in_new_codes(shaped, X, amount) > 0.3


@SHAPES
@pytest.mark.parametrize("loss", [{}, KL], ids=["frobenius", "kl"])
def test_labels_shape_a_stream_that_began_without_them(shape, loss):
    X, amount = faint_signal(shape, 1100)
    found = []
    for weight in (0, 1):
        model = estimator_for(X, sparsity=None, **loss).partial_fit(X[:100])
        model.set_params(target_weight=weight)
        for rows in np.split(np.arange(100, 1000), 9):
            model.partial_fit(X[rows], amount[rows] > 0.5)
        found.append(seen_in_new_codes(model, X, amount))
    assert found[0] < 0.2 < 0.3 < found[1]


@pytest.mark.slow
def test_labels_shape_a_start_from_a_subsample():
    X, amount = faint_signal(n_samples=20_100)
    model = SparseNMF(4, sparsity=None, target_weight=1, max_iter=1, random_state=0)
    assert seen_in_new_codes(model.fit(X[:-100], amount[:-100] > 0.5), X, amount) > 0.3


def test_shuffled_labels_leave_accuracy_at_chance():
    rng = np.random.default_rng(0)
    X, y = rng.random((120, 200)), rng.permutation(np.arange(120) % 2)
    features = SparseNMF(10, target_weight=10, random_state=0)
    pipeline = make_pipeline(features, StandardScaler(), LogisticRegression())
    assert abs(cross_val_score(pipeline, X, y, cv=4).mean() - 0.5) < 0.12


@SHAPES
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize(
    "params",
    [{}, KL, {"solver": "palm"}, {"alpha": "auto"}, {**KL, "dispersion": "per-feature"}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["sparse", "float32", "missing", "by sample", "by cell"])
@pytest.mark.slow
def test_codes_come_from_x_alone_and_keep_the_budget(shape, scope, params, kind):
    X, amount = faint_signal(shape, 60)
    y, rng = as_kind("some unlabelled", amount), np.random.default_rng(0)
    by_sample = rng.uniform(0.1, 9, (60, *[1] * len(shape)))
    weights = {"by sample": by_sample, "by cell": rng.uniform(0.1, 9, X.shape)}.get(kind)
    forms = {"sparse": sparse.coo_array(X), "float32": np.float32(X), "missing": hide(X, 0.2)}
    X = forms.get(kind, X)
    model = estimator_for(X, target_weight=0.5, sparsity_scope=scope, max_iter=20, **params)
    model.set_params(background=False)
    codes = model.fit_transform(X, y, weights=weights)
    assert_monotone(model)
    assert_feasible([codes, *features_of(model)], 0.6, scope)
    assert_allclose(codes, model.transform(X, weights=weights), atol=1e-4 * codes.max())


@pytest.mark.parametrize("alpha", [0, 50])
def test_the_objective_has_the_term_for_y_and_the_errors_do_not(alpha):
    X, amount = faint_signal()
    classes = np.digitize(amount, [0.2, 0.5])
    model = SparseNMF(4, sparsity=0.6, alpha=alpha, target_weight=0.3, random_state=0)
    W, Y = model.fit_transform(X, classes), np.eye(3)[classes]
    Y *= np.sqrt(0.3 * X.var(axis=0).sum() / Y.var(axis=0).sum())
    error = np.linalg.norm(X - W @ model.components_)
    ridged = np.vstack([W, np.sqrt(alpha) * np.eye(4)])
    of_y = sum(nnls(ridged, np.r_[column, np.zeros(4)])[1] ** 2 for column in Y.T)
    ridge = alpha * (np.sum(W**2) + np.sum(model.components_**2))
    assert model.objective_ == pytest.approx((error**2 + of_y + ridge) / 2)
    assert model.relative_error_ == pytest.approx(error / np.linalg.norm(X))
    assert model.score(X, classes) == pytest.approx(1 - model.relative_error_**2)


def test_with_no_weight_y_is_ignored(X):
    assert_array_equal(estimator_for(X).fit_transform(X, "no y"), estimator_for(X).fit_transform(X))


def test_every_form_of_the_same_labels_gives_the_same_fit():
    X, amount = faint_signal(n_samples=60)
    y = [None if i % 4 == 0 else int(a > 0.5) - 1 for i, a in enumerate(amount)]
    words = [np.nan if label is None else "ab"[label + 1] for label in y]
    model = SparseNMF(4, target_weight=1, random_state=0)
    expected = model.fit_transform(X, y)
    forms = [np.array(y, float), pd.Series(y, dtype="Int64"), pd.DataFrame({"y": words}), words]
    forms += [np.ma.masked_equal([9 if label is None else label for label in y], 9)]
    for form in [*forms, pd.Categorical(words)]:
        assert_array_equal(model.fit_transform(X, form), expected)
    assert not np.allclose(model.fit_transform(X, [label or 0 for label in y]), expected)
    strings = np.array(["b" if word == "b" else "a" for word in words])
    assert_array_equal(model.fit_transform(X, strings.astype("T")), model.fit_transform(X, strings))


def test_many_whole_floats_are_numbers_and_integers_are_classes():
    X, amount = faint_signal(n_samples=60)
    ranks, model = amount.argsort().argsort(), SparseNMF(4, target_weight=1, random_state=0)
    as_numbers = model.fit(X, ranks + 0.5).objective_
    assert model.fit(X, ranks * 1.0).objective_ == pytest.approx(as_numbers)
    assert model.fit(X, ranks * 1e-200).objective_ == pytest.approx(as_numbers)
    with pytest.warns(UserWarning, match=r"60 classes among 60 samples.*y \+ 0.5"):
        assert model.fit(X, ranks).objective_ != pytest.approx(as_numbers, 0.001)
    with pytest.warns(UserWarning, match="40 classes among 40 samples"):
        model.partial_fit(X[:40], ranks[:40] * 1.0)
    model.partial_fit(X[:40], ranks[:40] + 0.5)


@pytest.mark.parametrize(
    ("y", "params", "message"),
    [
        (None, {}, "requires y to be passed"),
        ([0, 1], {}, "each of the 20 samples"),
        ([1] * 20, {}, "only one class"),
        ([None] * 20, {}, "only one class or value, or none"),
        ([0.5, np.inf] * 10, {}, "infinity"),
        ([{1}, {1, 2}] * 10, {}, "MultiLabelBinarizer"),
        ([[1], [1, 2]] * 10, {}, "MultiLabelBinarizer"),
        ([[1, None], [None, 0]] * 10, {}, "rows that hold no NaN"),
        ([0, 1] * 10, {"target_weight": -1}, "target_weight must be"),
        ([0, 1] * 10, {"beta_loss": 1.5}, "target_weight needs beta_loss"),
        ([0, 1] * 10, {**KL, "dispersion": "auto"}, "target_weight needs beta_loss"),
    ],
)
def test_a_y_that_cannot_serve_is_refused(y, params, message):
    model = SparseNMF(2, **{"target_weight": 1, **params})
    with pytest.raises(ValueError, match=message):
        model.fit(faint_signal(n_samples=20)[0], y)
    assert not hasattr(model, "n_features_in_")


def test_a_batch_of_one_class_is_learnt_from_x_alone():
    X = faint_signal(n_samples=40)[0]
    plain, shaped = (SparseNMF(3, target_weight=w, random_state=0) for w in (0, 1))
    with pytest.warns(UserWarning, match="In this batch, y has only one class"):
        shaped.partial_fit(X, np.ones(40))
    assert_array_equal(shaped.components_, plain.partial_fit(X).components_)
    with pytest.raises(ValueError, match="requires y"):
        shaped.partial_fit(X)


def test_a_held_out_search_passes_y_on():
    X, amount = faint_signal(n_samples=60)
    model = SparseNMF(3, target_weight=1, sparse_output=True, random_state=0)
    search = HeldOutSearch(model, {"sparsity": [None]}, n_splits=1, random_state=0).fit(X, amount)
    expected = clone(model).set_params(sparsity=None).fit(X, amount)
    assert search.best_estimator_.objective_ == expected.objective_


@pytest.mark.slow
@SHAPES
def test_dask_gives_the_fit_in_memory(shape):
    X, amount = faint_signal(shape)
    lazy, y = da.from_array(X, (70, *shape)), as_kind("some unlabelled", amount)
    model = estimator_for(X, sparsity=None, target_weight=1, alpha="auto", n_init=3)
    assert clone(model).fit(lazy, y).objective_ == pytest.approx(model.fit(X, y).objective_, 0.01)
    with pytest.raises(ValueError, match="target_weight needs X in memory"):
        model.set_params(**KL).fit(lazy, y)
