import pickle
from pathlib import Path

import numpy as np
import xarray as xr

from skggbpl import DiagonalMetric, HeldOutSearch
from skggbpl._estimators.formats import FORMAT_VERSION

from ..helpers import estimator_for, hide, noisy

matrix, tensor = noisy((20, 12)), hide(noisy((15, 6, 5)), 0.1)
spiked = tensor.copy()
spiked[3, 2, 1] = 999
cases = [
    (estimator_for(matrix, sparsity=0.5, alpha=0.1), matrix),
    (estimator_for(matrix, sparsity_scope="item", metric=DiagonalMetric([1, 2, 3, 4])), matrix),
    (
        estimator_for(tensor, sparsity_scope="component", sample_shape=(6, 5)),
        tensor.reshape(15, -1),
    ),
    (estimator_for(matrix, sparsity=("auto", None), n_init=2), matrix),
    (estimator_for(tensor, beta_loss="kullback-leibler", sparsity=0.7), tensor),
    (estimator_for(matrix, background=True, sparsity=0.7, sparsity_scope="item"), matrix),
    (estimator_for(matrix, beta_loss="itakura-saito", sparsity=0.7), matrix),
    (estimator_for(matrix, beta_loss=0.5, sparsity=0.5), matrix * (matrix > 1)),
    (estimator_for(tensor, beta_loss=1.5, sparsity_scope="component"), tensor),
    (estimator_for(matrix, beta_loss=1, dispersion=0.2, sparsity=None), matrix.round()),
    (
        estimator_for(matrix, beta_loss=1, dispersion="per-feature", robust=True),
        (matrix**3).round(),
    ),
    (estimator_for(matrix, "infer", sparsity="bic"), matrix),
    (estimator_for(tensor, alpha=0.5, shrink_to="mean"), tensor),
    (estimator_for(matrix, 15), matrix),
    (estimator_for(tensor, alpha="auto", target_weight=0.3), tensor),
    (estimator_for(tensor, robust=True), spiked),
    (HeldOutSearch(estimator_for(matrix), {"n_components": [2, 3]}, random_state=0), matrix),
]
# It is stored packed, and was started from a subsample, so that its encoder takes shortcuts.
many = noisy((20_000, 8))
wide = estimator_for(matrix, 2, sparsity=(None, 0.05))
cases += [(estimator_for(many, sparsity=(0.5, None)), many), (wide, noisy((3, 2100)))]
streamed = [estimator_for(matrix, beta_loss=loss, missing_values=0) for loss in (1, 2)]
cases += [(model, matrix * (matrix > 1)) for model in streamed]
coords = {"case": list("abcdefghijklmno"), "day": np.arange(6).astype("M8[D]"), "y": range(5)}
labelled = xr.DataArray(tensor, coords)
known = xr.DataArray(np.eye(6, 4) + 0.1, {"day": labelled.day, "source": list("wxyz")})
named = estimator_for(tensor, sparsity=None)
cases += [(named, labelled)]
records = []
for model, X in cases:
    start = {"factors": {"day": known}, "fixed_modes": [1]} if model is named else {}
    model.fit(X, np.arange(len(X)) % 2, **start)
    X = np.asarray(X[:20])
    codes = (model.partial_fit(X) if model in streamed else model).transform(X)
    records.append(
        {
            "model": model,
            "names": list(vars(model)),
            "X": X,
            "codes": codes,
            "rebuilt": model.inverse_transform(codes),
        }
    )
with (Path(__file__).parent / f"format-{FORMAT_VERSION}.pkl").open("xb") as file:
    pickle.dump(records, file, protocol=4)
