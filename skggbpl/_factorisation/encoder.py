"""Codes for samples, each found on its own.

A sample starts from its nonnegative least-squares code. In each round it widens its
support, by a few entries or by a search, and sheds the entries that are not worth the
round's price. `fit` sets that price to about the lowest at which the training samples
meet the budget together, and keeps the rounds that lowered their objective. From then
on a code depends on no other sample.
"""

import math
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from skggbpl._data.algebra import inner
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.losses.quadratic import NEWCOMERS, recharge
from skggbpl._parallel.shards import apply, gather, total
from skggbpl._typing import Array, Rows

# How many plain rounds, and how many that search. Where each component has a price,
# these must settle against each other too.
_ROUNDS = {"factor": (1, 2), "component": (12, 24)}
# Breakpoints closer than this may differ by rounding alone, and count as one.
_SAME = 1 + 1e-8
# How far a sample's prices are nudged, so that different samples do not tie.
_NUDGE = 1e-3


class Round(TypedDict):
    search: bool
    charges: Array
    prices: Array


class Tariff(TypedDict):
    """All that encoding needs besides the factors. Models store it: keep it plain."""

    alpha: float
    max_per_sample: int
    rounds: list[Round]


def encode(loss: Loss, features: Sequence[Array], tariff: Tariff) -> Rows:
    samples = _Samples(loss, features, tariff["alpha"])
    codes = samples.least_squares()
    for round_ in tariff["rounds"]:
        worth, _ = samples.appraise(codes, round_["search"], round_["charges"])
        codes = samples.shed(worth, round_["prices"])
    return samples.finish(codes, tariff["max_per_sample"])


def calibrate(
    loss: Loss, features: Sequence[Array], alpha: float, budget: Budget
) -> tuple[Rows, Tariff]:
    """The codes of X, and the tariff at which `encode` gives them."""
    samples = _Samples(loss, features, alpha)
    per_sample = budget.limit if budget.scope == "item" else samples.rank
    tariff = Tariff(alpha=alpha, max_per_sample=per_sample, rounds=[])
    codes = samples.least_squares()
    if budget.scope != "item" and not budget.holds(codes):
        codes, tariff["rounds"] = _set_prices(samples, codes, budget)
    return samples.finish(codes, per_sample), tariff


def _set_prices(samples: "_Samples", codes: Rows, budget: Budget) -> tuple[Rows, list[Round]]:
    rounds, record = [], -math.inf
    charges, stride, last_sign = np.zeros(samples.rank), np.array(0.1), np.array(0)
    plain, searching = _ROUNDS[budget.scope]
    for search in [False] * plain + [True] * searching:
        worth, wanted = samples.appraise(codes, search, charges)
        prices = _between_breakpoints(worth, budget.cutoffs(worth))
        trial = samples.shed(worth, prices)
        if (explained := samples.explained(trial)) > record * _SAME:
            codes, record = trial, explained
            rounds.append(Round(search=search, charges=charges, prices=prices))
        if search:
            # Charge more for what is wanted too often. Strides grow until they overshoot.
            sign = np.sign(budget.counts(wanted) - budget.limit)
            stride = np.minimum(stride * np.choose(sign * last_sign + 1, [0.5, 1, 1.3]), 0.5)
            charges, last_sign = charges * np.exp(sign * stride), sign
        else:
            charges = recharge(charges, prices)
    return codes, rounds


class _Samples:
    """The stages of encoding, for the samples of X."""

    def __init__(self, loss: Loss, features: Sequence[Array], alpha: float) -> None:
        self._data, self.rank = loss.data, features[0].shape[1]
        self._rows = loss.sample_rows(features, alpha)
        self._target = self._rows.target

    def least_squares(self) -> Rows:
        # An entry can leave and enter again, but seldom does.
        return self._rows.solve(apply(np.zeros_like, self._target), 10 * self.rank)

    def appraise(self, codes: Rows, search: bool, charges: Array) -> tuple[Rows, Rows]:
        """What each entry is worth, and the codes that the samples want."""
        if search:
            codes = self._rows.search(codes, charges, self.rank)
        # One entry more lets the cut use up what a search left of the budget.
        worth = self._rows.appraise(codes, 1 if search else NEWCOMERS, charges)
        return apply(_nudged, worth, self._target), codes

    def shed(self, worth: Rows, prices: Array) -> Rows:
        return self._rows.solve(apply(_worth_more, worth, prices))

    def explained(self, codes: Rows) -> float:
        """Twice what exact codes take off the objective."""
        return total(inner, codes, self._target)

    def finish(self, codes: Rows, max_per_sample: int) -> Rows:
        budget = Budget("item", max_per_sample, (self._data.shape[0], self.rank))
        free = np.zeros(self.rank)
        if not budget.holds(codes):  # a code that is within the limit stays as it is
            worth = self._rows.appraise(codes, 0, free)
            codes = self._rows.search(budget.keep_best(worth, worth), free, budget.limit)
        return apply(np.asarray, codes, self._data.dtype)


def _nudged(worth: Array, target: Array) -> Array:
    """Counts tie often, and a price cannot part a tie. Only equal samples still do."""
    mixed = target @ np.cos(np.arange(target.shape[1]))
    size = np.abs(target).sum(axis=1) + np.finfo(float).tiny
    worth *= 1 + _NUDGE * (mixed / size)[:, None]
    return worth


def _worth_more(worth: Array, prices: Array) -> Array:
    return worth * (worth > prices)


def _between_breakpoints(worth: Rows, cutoffs: Array) -> Array:
    """Prices just above the cutoffs, yet too far from any entry for rounding to tell."""
    low = cutoffs * _SAME
    high = np.min(gather(_next_above, worth, low), axis=0)
    return (low + np.minimum(high, 1.01 * low)) / 2


def _next_above(worth: Array, bounds: Array) -> Array:
    axis = 0 if len(bounds) > 1 else None
    return np.atleast_1d(worth.min(axis=axis, where=worth > bounds, initial=np.inf))
