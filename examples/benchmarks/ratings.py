"""Data that is mostly missing: MovieLens beside Surprise, and the table for a large set."""

import importlib.util

import numpy as np
from scipy import sparse

from skggbpl import HeldOutSearch, SparseNMF

from . import common, datasets
from .common import ours, timed

RATINGS = {"missing_values": 0, "sparsity": None}
GRID = {"n_components": [2, 5, 10, 20], "alpha": [1, 3, 10, 30]}
SURPRISE_GRID = {
    "n_factors": [20, 100],
    "n_epochs": [20, 50],
    "lr_all": [0.005, 0.01],
    "reg_all": [0.02, 0.1],
}


def split(X, seed):
    """Four fifths of the ratings, and the rest."""
    X = X.tocoo()
    is_test = np.random.default_rng(seed).random(X.nnz) < 0.2
    return [
        sparse.coo_array((X.data[part], [index[part] for index in X.coords]), X.shape)
        for part in (~is_test, is_test)
    ]


def _rmse(predicted, train, test):
    """As is usual, predictions are clipped to the scale, and what was never rated gets the mean."""
    known = np.isin(test.row, train.row) & np.isin(test.col, train.col)
    predicted = np.where(known, predicted, train.data.mean()).clip(
        train.data.min(), train.data.max()
    )
    return np.sqrt(np.mean((predicted - test.data) ** 2))


def tuned(train, test, seed):
    """The seconds of the search and the last fit; and the error."""
    model = SparseNMF(shrink_to="mean", random_state=seed, **RATINGS)
    seconds, search = timed(HeldOutSearch(model, GRID, n_jobs=-1, random_state=seed).fit, train)
    predicted = search.inverse_transform_at(search.transform(train), test.coords)
    return seconds, _rmse(predicted, train, test)


def tuned_surprise(train, test, seed):
    """The same for its SVD, with as many candidates and splits; NaN where it is not installed."""
    if not importlib.util.find_spec("surprise"):
        return np.nan, np.nan
    import pandas as pd
    from surprise import SVD, Dataset, Reader
    from surprise.model_selection import GridSearchCV, KFold

    table = pd.DataFrame({"user": train.row, "item": train.col, "rating": train.data})
    data = Dataset.load_from_df(table, Reader(rating_scale=(1, train.data.max())))
    grid, folds = {**SURPRISE_GRID, "random_state": [seed]}, KFold(3, random_state=seed)
    search = GridSearchCV(SVD, grid, ["rmse"], folds, refit=True, n_jobs=-1)
    seconds, _ = timed(search.fit, data)
    predicted = [search.predict(*cell).est for cell in zip(*test.coords, strict=True)]
    return seconds, _rmse(predicted, train, test)


def _large_fit(shape, count, rank):
    common.quiet()
    X = datasets.made_up_ratings(shape, count)
    model = ours(X, rank, alpha=10, **RATINGS)
    seconds, _ = timed(model.fit_transform, X)
    return X.nnz, seconds, model.relative_error_, model.stop_reason_, common.peak_gigabytes()


def ratings(bench):
    shape, count, rank = bench.pick(((138_000, 27_000), 2 * 10**7, 20), ((300, 200), 5000, 3))
    run = bench.pick(common.in_new_process, lambda function, *args: function(*args))
    count, seconds, error, reason, peak = run(_large_fit, shape, count, rank)
    yield [
        f"made-up {common.by(shape)} with {count:,} ratings, rank {rank}, alpha=10: one fit",
        f"{seconds:.0f} s, error {error:.3f}; ends on {reason}; peak {peak:.2f} GB",
        "",
        "",
    ]
