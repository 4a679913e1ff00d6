"""Stored models open, whole, in every later release."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skggbpl._estimators.formats import FORMAT_VERSION
from tests.helpers import ROOT, PublicOnly, estimator_for


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.slow
def test_stored_models_give_their_stored_output(version):
    with (ROOT / "tests" / "stored" / f"format-{version}.pkl").open("rb") as file:
        records = PublicOnly(file).load()
    assert {"SparseNMF", "SparseNCP"} <= {type(r["model"]).__name__ for r in records}
    for record in records:
        model = record["model"]
        assert_allclose(model.transform(record["X"]), record["codes"], atol=1e-8)
        assert_allclose(model.inverse_transform(record["codes"]), record["rebuilt"], atol=1e-8)
        inner = getattr(model, "best_estimator_", model)
        assert inner.get_params()["sparsity_tol"] == 0.05
        assert inner.top_features()
        assert inner.to_frames()
        assert all(hasattr(model, name) for name in record["names"] if name[0] != "_")
        seen = getattr(inner, "n_samples_seen_", len(record["X"]))
        assert inner.alpha == "auto" or set(inner.alpha_) == {inner.alpha}
        y = np.arange(len(record["X"])) % 2
        assert inner.partial_fit(record["X"], y).n_samples_seen_ == seen + len(record["X"])


def test_a_new_model_holds_only_arrays_plain_values_and_public_types(X):
    model = estimator_for(X).fit(X).partial_fit(X)
    copy = PublicOnly(io.BytesIO(pickle.dumps(model))).load()
    assert vars(copy).keys() == vars(model).keys()
    assert copy._format_version == FORMAT_VERSION
