"""Keeps the price at the level at which the latest samples meet their shared budget."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.budgets.prices import towards
from skggbpl._factorisation.encoder import Encoding, Samples, next_round, size_range
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.stream.state import Window
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# So many samples put the density of new codes within a few percent of the budget.
WINDOW = 1024
# The price from `fit` serves until there are this many, or as many as it saw.
_ENOUGH = 128


def empty_window(rank: int) -> Window:
    return Window(worths=np.zeros((WINDOW, rank)), sizes=np.zeros(WINDOW), count=0)


def follow(
    loss: Loss,
    features: Sequence[Array],
    encoding: Encoding,
    window: Window,
    budget: Budget,
    n_fitted: int,
) -> tuple[Encoding, Window]:
    """With the batch taken in. `budget` is for the samples of a full window."""
    rank = budget.shape[1]
    per_sample = budget.limit if budget.scope == "item" else rank
    unpriced = encoding.copy()
    unpriced.update({"max_per_sample": per_sample, "rounds": [], "least_size": 0.0})
    if budget.scope == "item" or budget.is_void:
        return unpriced, window

    samples = Samples(loss, features, encoding["alpha"], budget.exempt)
    codes = samples.rows.minimise()
    sizes = local(samples.rows.sizes(codes))
    prices = np.zeros(rank)
    for last in encoding["rounds"][-1:] * budget.by_column:
        prices = towards(last["prices"], last["cutoffs"])
    worths, _ = samples.appraise(samples.enlarge(codes, encoding), False, prices)
    stride = -(-len(sizes) // WINDOW)
    window = Window(
        worths=np.concatenate([window["worths"], local(worths)[::stride]])[-WINDOW:].copy(),
        sizes=np.concatenate([window["sizes"], sizes[::stride]])[-WINDOW:].copy(),
        count=min(window["count"] + len(sizes[::stride]), WINDOW),
    )
    if (count := window["count"]) < min(n_fitted, _ENOUGH):
        return encoding, window

    budget = replace(budget, limit=budget.limit * count // WINDOW, shape=(count, rank))
    if budget.holds(worths := window["worths"][-count:].copy()):
        return unpriced, window
    least, fence, unpriced["typical_size"] = size_range(window["sizes"])
    unpriced["least_size"] = max(least, fence)
    unpriced["rounds"] = [next_round(worths, budget, False, prices)[1]]
    return unpriced, window
