"""Compiles the kernels ahead, by small fits that between them call every one."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skggbpl._estimators.ncp import SparseNCP


def precompile() -> None:
    """Compile all the kernels now, so that no later fit or transform waits for one.

    They are kept on disk, for this kind of CPU. Call it while building an image, or on every
    worker with ``client.run(skggbpl.precompile)``.
    """
    with warnings.catch_warnings(action="ignore"):  # these fits are of no use
        for dtype in (np.float64, np.float32):
            for X, weights, params in _fits(dtype):
                model = SparseNCP(**{"n_components": 4, "max_iter": 2, "random_state": 0, **params})
                model.fit(X, weights=weights).partial_fit(X, weights=weights).score(X)


def _fits(dtype: Any) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    tensor = (1 + rng.poisson(2, (30, 8, 6))).astype(dtype)
    losses = [{"beta_loss": beta} for beta in (2, 1, 0, 0.5)] + [{"beta_loss": 1, "dispersion": 1}]
    for X, loss in itertools.product([tensor, tensor[..., 0]], losses):
        gaps = np.where(rng.random(X.shape) < 0.2, np.nan, X)
        yield X, None, loss
        yield gaps, None, {**loss, "sparsity_scope": "item"}
        yield gaps, 1 + rng.random((len(X), *[1] * (X.ndim - 1))), loss
        yield X, rng.random(X.shape), loss
    for X in (tensor, sparse.coo_array(tensor)):
        yield X, None, {"metric": "row_sum", "robust": True}
    X = rng.random((400, 400)).astype(dtype)
    yield X[:40, :40], None, {"n_components": 12}  # which is annealed
    # At so high a rank, a sweep goes row by row.
    yield X, None, {"n_components": 160, "sparsity": 0.02, "init": "uniform"}
