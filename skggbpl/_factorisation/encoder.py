"""Codes for samples, each found on its own. `constraints.prices` defines the terms.

A sample starts from its best code with no budget, or from an outline of that. In each round it
widens its support, by a few entries or by a search, and sheds the entries whose worth is below the
round's cutoff. `fit` sets that cutoff to about the lowest at which the training samples meet the
budget together, and keeps the rounds that lowered their objective. From then on a code depends on
no other sample.

A cutoff is an amount of the objective, so it would empty small samples. Two rules
prevent that: where the budget has room, a sample keeps its best entry at any price; and
below a certain size, the price falls with the sample's size.
"""

import math
import operator
from collections.abc import Sequence
from typing import TypeAlias, TypedDict

import numpy as np

from skggbpl._factorisation.constraints import prices as pricing
from skggbpl._factorisation.constraints.base import Constraint, Guess
from skggbpl._factorisation.constraints.counts import RowCount, SharedCount
from skggbpl._factorisation.constraints.prices import Round
from skggbpl._factorisation.losses.base import NEWCOMERS, Loss, RowProblems, in_full
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._parallel.shards import apply, local
from skggbpl._parallel.slices import in_place
from skggbpl._parallel.threads import in_batches
from skggbpl._progress import report
from skggbpl._solver.iteration import State
from skggbpl._typing import Array, Factor, Factors

# At most this many plain rounds, and this many that search; more where prices must settle.
_ROUNDS, _SETTLING_ROUNDS = (4, 2), (12, 24)
# Rounds end within this share of the solver's objective. Searching on gained about this much,
# and doubled the time to encode. Discounts for small samples may cost as much again.
CLOSE_ENOUGH = 1e-3
# How far a sample's worths are nudged, so that different samples do not tie.
_NUDGE = 1e-3
# Given a guess at the cutoff, an entry must gain the first multiple of it to be in a sample's first
# code, and a worth above the second may be approximate.
_FLOOR, _CEILING = 0.2, 2.0
# Of the codes that fit equally well, this ridge picks the shortest. Rounding would pick at random,
# and so give like samples unlike codes.
_TIE_RIDGE = 1e-5

# The floor, its share of the median sample's size, and the ceiling.
Shortcut: TypeAlias = tuple[float, float, float]
EXACT: Shortcut = (0.0, 0.0, math.inf)


class Encoding(TypedDict):
    """All that encoding needs besides the factors. Models store it: keep it plain.

    Arrays are in the order of `components_`. A sample smaller than `least_size` pays the price
    times its size over `typical_size`.
    """

    beta: float
    dispersion: float
    background: int
    alpha: float
    tie_ridge: float  # a further ridge, as a share of the components' mean squared length
    centre: Array | None  # what the ridge pulls a code towards, unless that is 0
    max_per_sample: int
    prices: Array | None  # that the codes have of their own, with no budget
    shortcut: Shortcut
    rounds: list[Round]
    least_size: float
    typical_size: float
    positions: Array  # where the row solvers take each component, which settles near ties


def unbudgeted(problem: CPProblem, centre: Array | None) -> Encoding:
    """Before a shared budget has set its price."""
    samples = problem.constraints[0]
    return Encoding(
        beta=problem.loss.family.beta,
        dispersion=problem.loss.family.dispersion,
        background=problem.background,
        alpha=problem.alphas[0],
        tie_ridge=0.0,
        centre=centre,
        max_per_sample=problem.constraints[0].per_row,
        prices=samples.prices if samples.is_priced else None,
        shortcut=EXACT,
        rounds=[],
        least_size=0.0,
        typical_size=0.0,
        positions=np.arange(problem.rank),
    )


def guess(problem: CPProblem, blocks: Factors) -> Guess | None:
    """For more samples like these, if they share a budget that binds."""
    budget, codes = problem.constraints[0], blocks[0]
    if not isinstance(budget, SharedCount) or budget.is_free:
        return None
    rows = problem.loss.sample_rows(
        [*map(local, blocks[1:])], problem.alphas[0], problem.background
    )
    options = in_full(NEWCOMERS, np.zeros(problem.rank))._replace(ceiling=shortcut_for(budget)[2])
    cutoffs = np.broadcast_to(budget.cutoffs(rows.appraise(codes, options)), problem.rank).copy()
    return Guess(cutoffs, pricing.median(rows.sizes(codes))) if cutoffs.any() else None


def shortcut_for(budget: Constraint) -> Shortcut:
    if not budget.guess or budget.has_many_prices:
        return EXACT
    cutoff = float(budget.guess.cutoffs.max())
    return _FLOOR * cutoff, _FLOOR * cutoff / budget.guess.size, _CEILING * cutoff


def in_order(encoding: Encoding, order: Array) -> Encoding:
    """The same, for the components `order`."""
    rounds = [pricing.in_order(each, order) for each in encoding["rounds"]]
    prices, centre = (
        a if a is None else a[order] for a in (encoding["prices"], encoding["centre"])
    )
    positions = encoding["positions"][order]
    return {
        **encoding,
        "prices": prices,
        "centre": centre,
        "rounds": rounds,
        "positions": positions,
    }


def reordered(factor: Array, order: Array) -> Array:
    if (order[1:] > order[:-1]).all():
        return factor
    out = np.empty((len(factor), len(order)), factor.dtype)
    in_batches(lambda s: factor[s].take(order, 1, out[s], mode="clip"), len(out), out.size)
    return out


def encode(loss: Loss, features: Sequence[Array], encoding: Encoding) -> Factor:
    positions, order = encoding["positions"], np.argsort(encoding["positions"])
    encoding = in_order(encoding, order)
    samples = Samples(loss, [reordered(factor, order) for factor in features], encoding)
    prices = encoding["prices"]
    codes = samples.first_codes() if prices is None else at_prices(samples.rows, prices)
    if encoding["rounds"]:
        samples.set_discounts(samples.rows.sizes(codes))
    for each in encoding["rounds"]:
        worth, _ = samples.appraise(codes, each["search"], each["prices"])
        codes = samples.shed(samples.discounted(worth), each)
    return apply(reordered, samples.finish(codes), positions)


def at_prices(rows: RowProblems, prices: Array) -> Factor:
    """Each row searches from the cheaper components.

    A dear one enters where it gains enough. But a cheap one that fits almost as well gains nothing
    beside it, and would never be tried.
    """
    is_cheap = prices <= (prices.min() + prices.max()) / 2
    return searched(rows, _for_each_row(is_cheap.astype(float), rows.target), prices)


def searched(rows: RowProblems, start: Factor, prices: Array) -> Factor:
    """With no limit, and the same prices for all rows."""
    return rows.search(start, _for_each_row(prices, start), len(prices))


def _for_each_row(row: Array, like: Factor) -> Factor:
    return apply(lambda rows, row: np.tile(row, (len(rows), 1)), like, row)


def free_codes(loss: Loss, features: Sequence[Array], encoding: Encoding) -> Factor:
    return apply(np.asarray, Samples(loss, features, encoding).rows.minimise(), loss.data.dtype)


def sketch(problem: CPProblem, features: Sequence[Array]) -> Factor:
    """Codes within the budget, by one cut: enough for the solver to start from."""
    rows = problem.loss.sample_rows(features, problem.alphas[0], problem.background)
    codes = rows.minimise()
    if not problem.constraints[0].holds(codes):
        codes = rows.solve(rows.prune(codes, problem.constraints[0]))
    return apply(np.asarray, codes, problem.data.dtype)


def calibrate(
    problem: CPProblem, features: Sequence[Array], end: State, leeway: float, settings: Settings
) -> tuple[Factor, Encoding]:
    """The codes of X, and the encoding with which `encode` gives them.

    They come close to the solver's `end`; and within `leeway` of it, if that is closer.
    """
    report("encoding")
    encoding = unbudgeted(problem, problem.centre(end.blocks[0], 0))
    constraint = problem.constraints[0]
    if constraint.is_priced:
        return encode(problem.loss, features, encoding), encoding
    # The shortest codes are denser, and "auto" asks for the sparsest.
    if problem.is_overcomplete and settings.family.is_quadratic and 0 not in settings.automatic:
        encoding["tie_ridge"] = _TIE_RIDGE
    samples = Samples(problem.loss, features, encoding)
    # An outline would leave out the entries that only shorten a code.
    encoding["shortcut"] = EXACT if encoding["tie_ridge"] else shortcut_for(constraint)
    codes = samples.first_codes()
    if encoding["shortcut"] != EXACT and constraint.holds(codes):
        encoding["shortcut"] = EXACT  # the guess was too high
        codes = samples.first_codes()
    if not isinstance(constraint, SharedCount) or constraint.holds(codes):
        return samples.finish(codes), encoding

    margin = min(CLOSE_ENOUGH * end.objective, max(leeway, 0) / 3)
    # Where only the codes are learnt, they get every round.
    goal = samples.rows.value(end.blocks[0]) + margin if problem.free_modes[1:] else -math.inf
    prices, record = np.zeros(problem.rank), math.inf
    stride, last_sign = np.array(0.1), np.array(0)
    plain, searching = _SETTLING_ROUNDS if constraint.has_many_prices else _ROUNDS
    for count, search in enumerate([False] * plain + [True] * searching, 1):
        report(f"encoding, round {count}")
        worth, wanted = samples.appraise(codes, search, prices)
        if record == math.inf:
            sizes = samples.rows.sizes(codes)
            *bounds, cost = pricing.small_sizes(worth, sizes, constraint, margin)
            encoding["least_size"], encoding["typical_size"] = bounds
            samples.set_discounts(sizes)
            goal += cost
        worth = samples.discounted(worth)
        worth, round_ = pricing.next_round(worth, constraint, search, prices)
        value = samples.rows.value(trial := samples.shed(worth, round_))
        # With so many samples, a round takes longer than so small a gain is worth.
        is_spent = (
            settings.from_subsample and encoding["shortcut"] != EXACT and record - value < margin
        )
        if value + pricing.ROUNDING * abs(value) < record:
            codes, record = trial, value
            encoding["rounds"].append(round_)
        if record <= goal or is_spent:
            break
        if search:
            # Raise the price of what is wanted too often. Strides grow until they overshoot.
            sign = -np.sign(constraint.spare(constraint.counts(wanted)))
            stride = np.minimum(stride * np.choose(sign * last_sign + 1, [0.5, 1, 1.3]), 0.5)
            prices, last_sign = prices * np.exp(sign * stride), sign
        else:
            prices = pricing.towards(prices, round_["cutoffs"])
    return samples.finish(codes), encoding


class Samples:
    """The stages of encoding, for the samples of X."""

    def __init__(self, loss: Loss, features: Sequence[Array], encoding: Encoding) -> None:
        self._data, self._encoding = loss.data, encoding
        self.rows = loss.sample_rows(
            features, encoding["alpha"], encoding["background"], encoding["tie_ridge"]
        )
        if encoding["centre"] is not None:
            self.rows = self.rows.pulled(encoding["alpha"] * encoding["centre"])
        self._discounts: Factor | float = 1.0

    def first_codes(self) -> Factor:
        floor, share, _ = self._encoding["shortcut"]
        return self.rows.outline(floor, share) if floor else self.rows.minimise()

    def set_discounts(self, sizes: Factor) -> None:
        bounds = self._encoding["least_size"], self._encoding["typical_size"]
        self._discounts = apply(pricing.discounts, sizes, *bounds)

    def discounted(self, worth: Factor) -> Factor:
        """The highest full price at which each entry stays."""
        if isinstance(self._discounts, float):
            return worth
        return in_place(operator.itruediv, worth, self._discounts, n_sliced=2)

    def appraise(self, codes: Factor, search: bool, prices: Array) -> tuple[Factor, Factor]:
        """What each entry is worth, and the codes that the samples want."""
        if search:
            charged = prices * (np.arange(len(prices)) >= self._encoding["background"])
            own = apply(np.multiply, self._discounts, charged)
            codes = self.rows.search(codes, own, len(prices))
        # One entry more lets the cut use up what a search left of the budget.
        options = in_full(1 if search else NEWCOMERS, prices)
        worth = self.rows.appraise(codes, options._replace(ceiling=self._encoding["shortcut"][2]))
        return in_place(_nudged, worth, self.rows.target, n_sliced=2), codes

    def shed(self, worth: Factor, round_: Round) -> Factor:
        return self.rows.solve(in_place(pricing.kept_in, worth, round_))

    def finish(self, codes: Factor) -> Factor:
        """Search anew for the samples that are over their own limit."""
        limit, background = self._encoding["max_per_sample"], self._encoding["background"]
        rank = len(self._encoding["positions"])
        each_sample = RowCount((self._data.shape[0], rank), limit, background)
        if not each_sample.holds(codes):
            start = each_sample.cut(self.rows.appraise(codes, in_full(0, np.zeros(rank))))[0]
            searched = self.rows.search(start, apply(np.zeros_like, start), limit)
            codes = apply(_where_over, codes, searched, limit, background)
        return apply(np.asarray, codes, self._data.dtype)


def _where_over(codes: Array, searched: Array, limit: int, first: int) -> Array:
    is_over = np.count_nonzero(codes[:, first:], axis=1, keepdims=True) > limit
    return np.where(is_over, searched, codes)


def _nudged(worth: Array, target: Array) -> Array:
    """Counts tie often, and a cutoff cannot part a tie. Only equal samples still do."""
    mixed = target @ np.cos(np.arange(target.shape[1]))
    size = np.abs(target).sum(axis=1) + np.finfo(float).tiny
    worth *= 1 + _NUDGE * (mixed / size)[:, None]
    return worth
