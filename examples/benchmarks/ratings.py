"""The table for data that is mostly missing."""

import importlib.util

import numpy as np
from scipy import sparse

from skggbpl import HeldOutSearch, SparseNMF

from . import common, datasets
from .common import ours, timed

RATINGS = {"missing_values": 0, "sparsity": None}
GRID = {"n_components": [2, 5, 10, 20], "alpha": [0.3, 1, 3, 8]}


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


def rmse(model, train, test):
    return _rmse(model.inverse_transform_at(model.transform(train), test.coords), train, test)


def surprise(train, test, seed):
    """The seconds and the error of its default SVD; NaN where it is not installed."""
    if not importlib.util.find_spec("surprise"):
        return np.nan, np.nan
    import pandas as pd
    from surprise import SVD, Dataset, Reader

    table = pd.DataFrame({"user": train.row, "item": train.col, "rating": train.data})
    data = Dataset.load_from_df(table, Reader(rating_scale=(1, train.data.max())))
    seconds, model = timed(SVD(random_state=seed).fit, data.build_full_trainset())
    return seconds, _rmse(
        [model.predict(*cell).est for cell in zip(*test.coords, strict=True)], train, test
    )


def _large_fit(shape, count, rank):
    common.quiet()
    X = datasets.made_up_ratings(shape, count)
    model = ours(X, rank, alpha=10, **RATINGS)
    seconds, _ = timed(model.fit_transform, X)
    return X.nnz, seconds, model.n_iter_, model.stop_reason_, common.peak_gigabytes()


def ratings(bench):
    X, _, _ = bench.load(("MovieLens 100k", 10), ("sparse digits", 4))
    grid = bench.pick(GRID, {"n_components": [2]})

    def trial(seed):
        train, test = split(X, seed)
        search = HeldOutSearch(SparseNMF(random_state=seed, **RATINGS), grid, random_state=seed)
        seconds, _ = timed(search.fit, train)
        return seconds, rmse(search.best_estimator_, train, test), *surprise(train, test, seed)

    seconds, error, theirs, their_error = bench.medians(trial)
    yield [
        "MovieLens 100k, a fifth held out: RMSE once HeldOutSearch has chosen the rank and alpha",
        f"{error:.3f}; the search takes {seconds:.2g} s",
        f"Surprise's default SVD: {their_error:.3f}; {theirs:.2g} s",
        f"{error / their_error - 1:+.1%}",
    ]
    shape, count, rank = bench.pick(((138_000, 27_000), 2 * 10**7, 20), ((300, 200), 5000, 3))
    run = bench.pick(common.in_new_process, lambda function, *args: function(*args))
    count, seconds, n_iter, reason, peak = run(_large_fit, shape, count, rank)
    yield [
        f"made-up {common.by(shape)} with {count:,} ratings, rank {rank}, alpha=10: one fit",
        f"{seconds:.0f} s; ends on {reason} after {n_iter} iterations; peak {peak:.2f} GB",
        "",
        "",
    ]
