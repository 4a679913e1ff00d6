"""scikit-learn's protocols."""

import inspect
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils import estimator_checks, estimator_html_repr

from skggbpl import SparseNCP, SparseNMF
from tests.helpers import Recorder, estimator_for, ignore_fit_warnings, needs_callbacks

pytestmark = ignore_fit_warnings


@estimator_checks.parametrize_with_checks(
    [
        SparseNMF(),
        SparseNCP(),
    ]
)
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [
        SparseNMF(sparsity="auto", solver="ggbpl"),
        SparseNMF(beta_loss=1),
        SparseNCP(solver="palm"),
        SparseNMF(target_weight=0.3, sparse_output=True),
        SparseNCP(target_weight=0.3, alpha="auto"),
    ]
)
def test_check_estimator_under_other_options(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", [SparseNMF, SparseNCP])
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
        "check_global_set_output_transform_polars",
    ],
)
@pytest.mark.slow
def test_checks_that_check_estimator_leaves_out(estimator, check):
    getattr(estimator_checks, check)(estimator.__name__, estimator(max_iter=20))


@pytest.mark.parametrize("features", [SparseNMF(), SparseNCP(sample_shape=(8, 8))])
@pytest.mark.slow
def test_pipeline_under_parallel_grid_search(features):
    X, y = load_digits(return_X_y=True)
    features = clone(features).set_params(sparsity=0.5, max_iter=20, random_state=0)
    pipeline = make_pipeline(MaxAbsScaler(), features, KNeighborsClassifier())
    name = f"{pipeline.steps[1][0]}__n_components"
    search = GridSearchCV(pipeline, {name: [2, 16]}, cv=2, n_jobs=2, error_score="raise")
    search.fit(X[:600], y[:600])
    assert search.best_params_ == {name: 16}
    assert search.score(X[600:], y[600:]) > 0.7


def test_clone_and_pickle_give_the_same_codes(X):
    model = estimator_for(X)
    codes = model.fit_transform(X)
    assert_array_equal(clone(model).fit_transform(X), codes)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))
    assert not np.array_equal(estimator_for(X, random_state=1).fit_transform(X), codes)


def test_the_diagram_does_not_link_to_scikit_learns_manual(X):
    model = estimator_for(X)
    for each in (clone(model), model.fit(X)):
        assert not re.search('href="[^"]*scikit-learn.org', estimator_html_repr(each))


@needs_callbacks
def test_callbacks_see_the_fit_its_starts_and_their_iterations(X):
    recorder = Recorder()
    estimator_for(X, n_init=2, max_iter=2).set_callbacks(recorder).fit(X)
    start = ["begin start", *["begin iteration", "end iteration"] * 2, "end start"]
    assert recorder.events == ["setup", "begin fit", *start, *start, "end fit", "teardown"]


@needs_callbacks
def test_a_callback_stops_the_whole_fit(X):
    recorder = Recorder(lambda iteration: iteration == 2)
    model = estimator_for(X, n_init=3).set_callbacks(recorder).fit(X)
    assert (model.stop_reason_, model.n_iter_) == ("callback", 3)
    assert recorder.events.count("end start") == 1


@needs_callbacks
def test_callbacks_can_score_the_model_as_it_stands(X):
    from sklearn.callback import ScoringMonitor

    name = (
        "scoring" if "scoring" in inspect.signature(ScoringMonitor).parameters else "scoring_train"
    )
    monitor = ScoringMonitor(**{name: {"score": lambda estimator, X, y: estimator.score(X)}})
    model = estimator_for(X, init="uniform", max_iter=5, tol=0)
    model.set_callbacks(monitor).fit(X, np.zeros(len(X)))
    logs = monitor.get_logs()
    log = logs.data if name == "scoring" else logs.train_scores
    scores = [row["score"] for row in log if row["task_name"] == "iteration"]
    assert len(scores) == 5
    assert scores[0] < scores[-1] == pytest.approx(model.score(X))
