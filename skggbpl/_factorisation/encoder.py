"""Codes for samples, each found on its own. `budgets.prices` defines the terms.

A sample starts from its nonnegative least-squares code. In each round it widens its
support, by a few entries or by a search, and sheds the entries whose worth is below the
round's cutoff. `fit` sets that cutoff to about the lowest at which the training samples
meet the budget together, and keeps the rounds that lowered their objective. From then
on a code depends on no other sample.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.budgets.prices import towards
from skggbpl._factorisation.losses.base import NEWCOMERS, Loss
from skggbpl._parallel.shards import apply, gather
from skggbpl._typing import Array, Rows

# At most this many plain rounds, and this many that search. Where each component has a
# price, these must settle against each other too.
_ROUNDS = {"factor": (4, 2), "component": (12, 24)}
# Breakpoints closer than this may differ by rounding alone, and count as one.
_SAME = 1 + 1e-8
# How far a sample's worths are nudged, so that different samples do not tie.
_NUDGE = 1e-3


class Round(TypedDict):
    search: bool
    prices: Array
    cutoffs: Array


class Encoding(TypedDict):
    """All that encoding needs besides the factors. Models store it: keep it plain."""

    alpha: float
    max_per_sample: int
    rounds: list[Round]


class Rival(NamedTuple):
    """No more rounds are needed once the objective is within `margin` of these codes'."""

    codes: Rows
    margin: float


def encode(loss: Loss, features: Sequence[Array], encoding: Encoding) -> Rows:
    samples = _Samples(loss, features, encoding["alpha"])
    codes = samples.rows.minimise()
    for round_ in encoding["rounds"]:
        worth, _ = samples.appraise(codes, round_["search"], round_["prices"])
        codes = samples.shed(worth, round_["cutoffs"])
    return samples.finish(codes, encoding["max_per_sample"])


def calibrate(
    loss: Loss, features: Sequence[Array], alpha: float, budget: Budget, rival: Rival | None = None
) -> tuple[Rows, Encoding]:
    """The codes of X, and the encoding with which `encode` gives them."""
    samples = _Samples(loss, features, alpha)
    per_sample = budget.limit if budget.scope == "item" else samples.rank
    encoding = Encoding(alpha=alpha, max_per_sample=per_sample, rounds=[])
    codes = samples.rows.minimise()
    if budget.scope != "item" and not budget.holds(codes):
        goal = samples.rows.value(rival.codes) + rival.margin if rival else -math.inf
        codes, encoding["rounds"] = _choose_rounds(samples, codes, budget, goal)
    return samples.finish(codes, per_sample), encoding


def _choose_rounds(
    samples: "_Samples", codes: Rows, budget: Budget, goal: float
) -> tuple[Rows, list[Round]]:
    rounds, record = [], math.inf
    prices, stride, last_sign = np.zeros(samples.rank), np.array(0.1), np.array(0)
    plain, searching = _ROUNDS[budget.scope]
    for search in [False] * plain + [True] * searching:
        worth, wanted = samples.appraise(codes, search, prices)
        cutoffs = _between_breakpoints(worth, budget.cutoffs(worth))
        trial = samples.shed(worth, cutoffs)
        value = samples.rows.value(trial)
        if value + (_SAME - 1) * abs(value) < record:
            codes, record = trial, value
            rounds.append(Round(search=search, prices=prices, cutoffs=cutoffs))
        if record <= goal:
            break
        if search:
            # Raise the price of what is wanted too often. Strides grow until they overshoot.
            sign = np.sign(budget.counts(wanted) - budget.limit)
            stride = np.minimum(stride * np.choose(sign * last_sign + 1, [0.5, 1, 1.3]), 0.5)
            prices, last_sign = prices * np.exp(sign * stride), sign
        else:
            prices = towards(prices, cutoffs)
    return codes, rounds


class _Samples:
    """The stages of encoding, for the samples of X."""

    def __init__(self, loss: Loss, features: Sequence[Array], alpha: float) -> None:
        self._data, self.rank = loss.data, features[0].shape[1]
        self.rows = loss.sample_rows(features, alpha)

    def appraise(self, codes: Rows, search: bool, prices: Array) -> tuple[Rows, Rows]:
        """What each entry is worth, and the codes that the samples want."""
        if search:
            codes = self.rows.search(codes, prices, self.rank)
        # One entry more lets the cut use up what a search left of the budget.
        worth = self.rows.appraise(codes, 1 if search else NEWCOMERS, prices)
        return apply(_nudged, worth, self.rows.target), codes

    def shed(self, worth: Rows, cutoffs: Array) -> Rows:
        return self.rows.solve(apply(_worth_more, worth, cutoffs), overwrite=True)

    def finish(self, codes: Rows, max_per_sample: int) -> Rows:
        budget = Budget("item", max_per_sample, (self._data.shape[0], self.rank))
        free = np.zeros(self.rank)
        if not budget.holds(codes):  # a code that is within the limit stays as it is
            worth = self.rows.appraise(codes, 0, free)
            codes = self.rows.search(budget.cut(worth)[0], free, budget.limit)
        return apply(np.asarray, codes, self._data.dtype)


def _nudged(worth: Array, target: Array) -> Array:
    """Counts tie often, and a cutoff cannot part a tie. Only equal samples still do."""
    mixed = target @ np.cos(np.arange(target.shape[1]))
    size = np.abs(target).sum(axis=1) + np.finfo(float).tiny
    worth *= 1 + _NUDGE * (mixed / size)[:, None]
    return worth


def _worth_more(worth: Array, cutoffs: Array) -> Array:
    return worth * (worth > cutoffs)


def _between_breakpoints(worth: Rows, cutoffs: Array) -> Array:
    """Just above the cutoffs, yet too far from any entry for rounding to tell."""
    low = cutoffs * _SAME
    high = np.min(gather(_next_above, worth, low), axis=0)
    return (low + np.minimum(high, 1.01 * low)) / 2


def _next_above(worth: Array, bounds: Array) -> Array:
    axis = 0 if len(bounds) > 1 else None
    return np.atleast_1d(worth.min(axis=axis, where=worth > bounds, initial=np.inf))
