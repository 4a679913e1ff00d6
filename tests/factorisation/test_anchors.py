"""`anchored=True`."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from examples.benchmarks.measures import degrees
from skggbpl import SparseNCP, SparseNMF
from tests.helpers import assert_feasible, hide, scene


def varied():
    """Each material's spectrum varies from pixel to pixel, and most pixels are pure."""
    rng, H = np.random.default_rng(0), scene(1, rank=3)[1]
    W = rng.dirichlet([0.05] * 3, 600) * rng.uniform(0.5, 1, (600, 1))
    return np.einsum(
        "ik,ikj->ij", W, H * (1 + 0.25 * rng.normal(size=(600, 3, 1)) * np.linspace(-1, 1, 80))
    ), H


@pytest.mark.parametrize("form", ["dense", "sparse", "float32", "dask", "missing", "weights", "kl"])
@pytest.mark.slow
def test_anchors_are_nearer_the_truth(form):
    X, H = varied()
    forms = {
        "sparse": sparse.csr_array,
        "float32": np.float32,
        "dask": lambda X: da.from_array(X, 400),
    }
    X = forms.get(form, np.asarray)(hide(X, 0.1 * (form == "missing")))
    weights = np.linspace(0.5, 2, 80) if form == "weights" else None
    model = SparseNMF(3, sparsity=("auto", None), beta_loss=2 - (form == "kl"), random_state=0)
    plain = degrees(model.fit(X, weights=weights).components_, H)
    codes = np.asarray(model.set_params(anchored=True).fit_transform(X, weights=weights))
    assert degrees(model.components_, H) < min(plain / 2, 2.5)
    assert np.count_nonzero(codes) <= model.max_nonzeros_[0]
    assert_allclose(model.transform(X, weights=weights), codes, atol=1e-5)


def test_budgets_and_fixed_components_hold():
    X, H = varied()
    model = SparseNMF(3, sparsity=(0.5, 0.9), anchored=True, random_state=0)
    codes = model.fit_transform(X, H=H, fixed_components=[1])
    assert_array_equal(model.components_[1], H[1])
    assert_feasible([codes], 0.5)
    assert_feasible([model.components_], 0.9)


def test_tensors_and_streams_are_refused():
    with pytest.raises(ValueError, match="anchored=True needs a matrix"):
        SparseNCP(2, anchored=True).fit(np.ones((4, 3, 2)))
    with pytest.raises(ValueError, match="Use fit"):
        SparseNMF(2, anchored=True).partial_fit(np.ones((4, 3)))
