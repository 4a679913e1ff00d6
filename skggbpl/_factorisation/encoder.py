"""Codes for samples, each found on its own. `budgets.prices` defines the terms.

A sample starts from its best code with no budget. In each round it widens its
support, by a few entries or by a search, and sheds the entries whose worth is below the
round's cutoff. `fit` sets that cutoff to about the lowest at which the training samples
meet the budget together, and keeps the rounds that lowered their objective. From then
on a code depends on no other sample.

A cutoff is an amount of the objective, so it would empty small samples. Two rules
prevent that: where the budget has room, a sample keeps its best entry at any price; and
a sample that is smaller than the training ones is encoded at their typical size.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from skggbpl._factorisation.budgets import selection
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.budgets.prices import towards
from skggbpl._factorisation.losses.base import NEWCOMERS, Loss
from skggbpl._parallel.shards import apply, gather, total
from skggbpl._typing import Array, Rows

# At most this many plain rounds, and this many that search. Where each component has a
# price, these must settle against each other too.
_ROUNDS = {"factor": (4, 2), "component": (12, 24)}
# Each search widens the margin by this share, so that a near miss does not cost them all.
_GIVING_UP = 0.1
# Breakpoints closer than this may differ by rounding alone, and count as one.
_SAME = 1 + 1e-8
# How far a sample's worths are nudged, so that different samples do not tie.
_NUDGE = 1e-3
# Above any real worth, yet finite: worths also serve as the start of a solve.
_PRICELESS = 1e300
# Training sizes reach down to the least, but not below this share of this quantile: a few
# nearly empty samples must not make all sizes seem familiar.
_STRAY, _LOW_QUANTILE = 0.25, 0.05
# Enlarging those may cost this many times the margin that the encoding is allowed.
_STRAY_MARGINS = 4


class Round(TypedDict):
    search: bool
    prices: Array
    assured: Array  # the components in which a sample's best entry stays at any price
    cutoffs: Array


class Encoding(TypedDict):
    """All that encoding needs besides the factors. Models store it: keep it plain.

    A sample's size is what its code with no budget explains. Ties go by the components'
    positions, which were `positions` before they were sorted.
    """

    loss: str
    exempt: int  # 1 with a background, else 0
    alpha: float
    max_per_sample: int
    rounds: list[Round]
    least_size: float
    typical_size: float
    positions: Array


class Rival(NamedTuple):
    """No more rounds are needed once the objective is within `margin` of these codes'."""

    codes: Rows
    margin: float


def encode(loss: Loss, features: Sequence[Array], encoding: Encoding) -> Rows:
    unsorted = [reordered(factor, np.argsort(encoding["positions"])) for factor in features]
    samples = Samples(loss, unsorted, encoding["alpha"], encoding["exempt"])
    codes = samples.enlarge(samples.rows.minimise(), encoding)
    for round_ in encoding["rounds"]:
        worth, _ = samples.appraise(codes, round_["search"], round_["prices"])
        codes = samples.shed(apply(_assure, worth, round_["assured"]), round_["cutoffs"])
    codes = samples.finish(codes, encoding["max_per_sample"])
    return apply(reordered, codes, encoding["positions"])


def calibrate(
    loss: Loss, features: Sequence[Array], alpha: float, budget: Budget, rival: Rival | None = None
) -> tuple[Rows, Encoding]:
    """The codes of X, and the encoding with which `encode` gives them."""
    samples = Samples(loss, features, alpha, budget.exempt)
    encoding = Encoding(
        loss=loss.name,
        exempt=budget.exempt,
        alpha=alpha,
        max_per_sample=budget.limit if budget.scope == "item" else samples.rank,
        rounds=[],
        least_size=0.0,
        typical_size=0.0,
        positions=np.arange(samples.rank),
    )
    codes = samples.rows.minimise()
    if budget.scope != "item" and not budget.holds(codes):
        margin = rival.margin if rival else 0.0
        goal = samples.rows.value(rival.codes) + margin if rival else -math.inf
        unlimited = codes
        least, fence, encoding["typical_size"] = size_range(samples.rows.sizes(codes))
        for size in [fence, least] if fence > least else [least]:
            encoding["least_size"] = size
            codes = samples.enlarge(unlimited, encoding)
            codes, encoding["rounds"] = _choose_rounds(samples, codes, budget, goal, margin)
            # Strays that are mere noise may have taken entries which others need.
            if not rival or samples.value(codes) <= goal + _STRAY_MARGINS * margin:
                break
    return samples.finish(codes, encoding["max_per_sample"]), encoding


def reordered(factor: Array, order: Array) -> Array:
    return factor if (order[1:] > order[:-1]).all() else factor.take(order, axis=1)


def size_range(sizes: Rows) -> tuple[float, float, float]:
    """Just below the least size; the size below which a sample is a stray; the median."""
    groups = apply(_positive, sizes)
    last = total(_length, groups) - 1
    least, low, median = (
        float(selection.cutoffs(groups, int((1 - share) * last))[0])
        for share in (0, _LOW_QUANTILE, 0.5)
    )
    return 0.999 * least, _STRAY * low, median


def next_round(worth: Rows, budget: Budget, search: bool, prices: Array) -> tuple[Rows, Round]:
    """The round after which these samples meet the budget; and `worth`, changed to suit it."""
    best = total(_count_best, worth)
    assured = (best if budget.by_column else np.full_like(best, best.sum())) <= budget.limit
    assured &= not budget.exempt  # the background is a code already, and may be the true one
    worth = apply(_assure, worth, assured)
    cutoffs = _between_breakpoints(worth, budget.cutoffs(worth))
    return worth, Round(search=search, prices=prices, assured=assured, cutoffs=cutoffs)


def _choose_rounds(
    samples: "Samples", codes: Rows, budget: Budget, goal: float, margin: float
) -> tuple[Rows, list[Round]]:
    rounds, record = [], math.inf
    prices, stride, last_sign = np.zeros(samples.rank), np.array(0.1), np.array(0)
    plain, searching = _ROUNDS[budget.scope]
    for search in [False] * plain + [True] * searching:
        worth, wanted = samples.appraise(codes, search, prices)
        worth, round_ = next_round(worth, budget, search, prices)
        trial = samples.shed(worth, round_["cutoffs"])
        value = samples.value(trial)
        if value + (_SAME - 1) * abs(value) < record:
            codes, record = trial, value
            rounds.append(round_)
        if record <= goal:
            break
        if search:
            goal += margin * _GIVING_UP
            # Raise the price of what is wanted too often. Strides grow until they overshoot.
            sign = np.sign(budget.counts(wanted) - budget.limit)
            stride = np.minimum(stride * np.choose(sign * last_sign + 1, [0.5, 1, 1.3]), 0.5)
            prices, last_sign = prices * np.exp(sign * stride), sign
        else:
            prices = towards(prices, round_["cutoffs"])
    return codes, rounds


class Samples:
    """The stages of encoding, for the samples of X."""

    def __init__(self, loss: Loss, features: Sequence[Array], alpha: float, exempt: int) -> None:
        self._data, self.rank, self._exempt = loss.data, features[0].shape[1], exempt
        self.rows = self._true_rows = loss.sample_rows(features, alpha, exempt)
        self._scales: Rows | float = 1.0

    def enlarge(self, codes: Rows, encoding: Encoding) -> Rows:
        """Go on with the small samples at the typical size, until `finish`."""
        if not encoding["least_size"]:
            return codes
        sizes = self._true_rows.sizes(codes)
        self._scales = apply(_scales, sizes, encoding["least_size"], encoding["typical_size"])
        self.rows = self._true_rows.scaled(self._scales)
        return apply(np.multiply, codes, self._scales)

    def appraise(self, codes: Rows, search: bool, prices: Array) -> tuple[Rows, Rows]:
        """What each entry is worth, and the codes that the samples want."""
        if search:
            codes = self.rows.search(codes, prices, self.rank)
        # One entry more lets the cut use up what a search left of the budget.
        worth = self.rows.appraise(codes, 1 if search else NEWCOMERS, prices)
        return apply(_nudged, worth, self.rows.target), codes

    def shed(self, worth: Rows, cutoffs: Array) -> Rows:
        return self.rows.solve(apply(_worth_more, worth, cutoffs))

    def value(self, codes: Rows) -> float:
        return self._true_rows.value(apply(np.divide, codes, self._scales))

    def finish(self, codes: Rows, max_per_sample: int) -> Rows:
        shape = self._data.shape[0], self.rank
        budget = Budget("item", max_per_sample, shape, exempt=self._exempt)
        free = np.zeros(self.rank)
        if not budget.holds(codes):  # a code that is within the limit stays as it is
            worth = self.rows.appraise(codes, 0, free)
            codes = self.rows.search(budget.cut(worth)[0], free, budget.limit)
        return apply(np.asarray, apply(np.divide, codes, self._scales), self._data.dtype)


def _positive(sizes: Array) -> list[Array]:
    return [sizes[sizes > 0]]


def _length(groups: list[Array]) -> int:
    return len(groups[0])


def _scales(sizes: Array, least: float, typical: float) -> Array:
    small = (sizes > 0) & (sizes < least)
    return (math.sqrt(typical) / np.sqrt(np.where(small, sizes, typical)))[:, None]


def _nudged(worth: Array, target: Array) -> Array:
    """Counts tie often, and a cutoff cannot part a tie. Only equal samples still do."""
    mixed = target @ np.cos(np.arange(target.shape[1]))
    size = np.abs(target).sum(axis=1) + np.finfo(float).tiny
    worth *= 1 + _NUDGE * (mixed / size)[:, None]
    return worth


def _best(worth: Array) -> tuple[Array, Array]:
    """The samples that have an entry, and for each the first that ties for the best."""
    highest = worth.max(axis=1)
    rows = np.flatnonzero(highest)
    return rows, (worth * _SAME > highest[:, None]).argmax(axis=1)[rows]


def _count_best(worth: Array) -> Array:
    return np.bincount(_best(worth)[1], minlength=worth.shape[1])


def _assure(worth: Array, assured: Array) -> Array:
    if assured.any():
        rows, columns = _best(worth)
        worth[rows[assured[columns]], columns[assured[columns]]] = _PRICELESS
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
