"""Codes for samples, each found on its own. `constraints.penalties` defines the terms.

A sample starts from its best code with no budget, or from an outline of that. In each round it
widens its support, by a few entries or by a search, and sheds the entries whose saliency is below
the round's cutoff. `fit` sets that cutoff to about the lowest at which the training samples meet
the budget together, and keeps the rounds that lowered their objective. From then on a code depends
on no other sample.

A cutoff is an amount of the objective, so it would empty small samples. Two rules
prevent that: where the budget has room, a sample keeps its best entry at any penalty; and
below a certain size, the penalty falls with the sample's size.
"""

import math
import operator
from collections.abc import Sequence
from typing import TypeAlias, TypedDict

import numpy as np

from skggbpl._data.algebra import inverse, scale_rows
from skggbpl._data.whitened import typical_weights
from skggbpl._factorisation.constraints import penalties as multipliers
from skggbpl._factorisation.constraints.counts import RowCount, SharedCount
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.constraints.limit import Guess, Limit
from skggbpl._factorisation.constraints.penalties import Round
from skggbpl._factorisation.losses.base import NEWCOMERS, Loss, RowProblems, in_full
from skggbpl._factorisation.problem import CPProblem
from skggbpl._parallel.shards import apply, local
from skggbpl._parallel.slices import in_place
from skggbpl._parallel.threads import in_batches
from skggbpl._progress import report
from skggbpl._solver.iteration import State
from skggbpl._typing import Array, Factor, Factors

# At most this many plain rounds, and this many that search; more where penalties must settle.
_ROUNDS, _SETTLING_ROUNDS = (4, 2), (12, 24)
# Rounds end within this share of the solver's objective. Searching on gained about this much,
# and doubled the time to encode. Discounts for small samples may cost as much again.
CLOSE_ENOUGH = 1e-3
# How far a sample's saliencies are nudged, so that different samples do not tie.
_NUDGE = 1e-3
# Given a guess at the cutoff, an entry must gain the first multiple of it to be in a sample's first
# code, and a saliency above the second may be approximate.
_FLOOR, _CEILING = 0.2, 2.0
# Of the codes that fit equally well, this ridge picks the shortest. Rounding would pick at random,
# and so give like samples unlike codes.
_TIE_RIDGE = 1e-5

# The floor, its share of the median sample's size, and the ceiling.
Shortcut: TypeAlias = tuple[float, float, float]
NO_SHORTCUT: Shortcut = (0.0, 0.0, math.inf)


class Encoding(TypedDict):
    """All that encoding needs besides the factors. Models store it: keep it plain.

    Arrays are in the order of `components_`. A sample smaller than `least_size` pays the penalty
    times its size over `typical_size`.
    """

    beta: float
    dispersion: float
    caps_slope: bool
    background: int
    alpha: float
    tie_ridge: float  # a further ridge, as a share of the components' mean squared length
    centre: Array | None  # what the ridge pulls a code towards, unless that is 0
    max_per_sample: int
    prices: Array | None  # the L0 penalties that the codes have of their own, with no budget
    shortcut: Shortcut
    rounds: list[Round]
    least_size: float
    typical_size: float
    positions: Array  # where the row solvers take each component, which settles near ties


def unbudgeted(problem: CPProblem, centre: Array | None) -> Encoding:
    """The encoding before a shared budget has set its multiplier."""
    samples = problem.limits[0]
    return Encoding(
        beta=problem.loss.family.beta,
        dispersion=problem.loss.family.dispersion,
        caps_slope=problem.loss.family.caps_slope,
        background=problem.background,
        alpha=problem.alphas[0],
        tie_ridge=0.0,
        centre=centre,
        max_per_sample=problem.limits[0].per_row,
        prices=samples.penalties if samples.is_penalised else None,
        shortcut=NO_SHORTCUT,
        rounds=[],
        least_size=0.0,
        typical_size=0.0,
        positions=np.arange(problem.rank),
    )


def guess(problem: CPProblem, blocks: Factors) -> Guess | None:
    """The cutoff to expect of more samples like these, if they share a budget that binds."""
    budget, codes = problem.limits[0], blocks[0]
    if not isinstance(budget, SharedCount) or budget.is_free:
        return None
    rows = problem.sample_rows(problem.features(blocks))
    options = in_full(NEWCOMERS, np.zeros(problem.rank))._replace(ceiling=shortcut_for(budget)[2])
    cutoffs = np.broadcast_to(budget.cutoffs(rows.appraise(codes, options)), problem.rank).copy()
    return Guess(cutoffs, multipliers.median(rows.sizes(codes))) if cutoffs.any() else None


def usual_weight(problem: CPProblem, factors: Factors, of_dispersion: Array) -> float:
    """One weight that stands for all that the user gave. The dispersion's will be there anyway."""
    weights = typical_weights(problem.data)
    level = math.prod(_geometric_mean(local(each)) for mode, each in weights.items() if mode)
    of_samples = _usual_of_samples(problem, factors, weights[0]) if 0 in weights else 1
    return of_samples * level / _geometric_mean(of_dispersion)


def _geometric_mean(weights: Array) -> float:
    return math.exp(np.log(weights[weights > 0]).sum() / (np.count_nonzero(weights) or 1))


def _usual_of_samples(problem: CPProblem, factors: Factors, weights: Factor) -> float:
    """At this weight, the samples would meet a shared budget too."""
    if isinstance(budget := problem.limits[0], SharedCount) and not budget.is_free:
        rows = problem.sample_rows([*map(local, factors[1:])])
        saliency = rows.appraise(factors[0], in_full(NEWCOMERS, np.zeros(problem.rank)))
        unweighted = apply(scale_rows, saliency, apply(inverse, weights))
        if cutoff := budget.cutoffs(unweighted).sum():
            return float(budget.cutoffs(saliency).sum() / cutoff)
    return multipliers.median(apply(np.ravel, weights)) or 1.0


def shortcut_for(budget: Limit) -> Shortcut:
    if not budget.guess or budget.is_by_component:
        return NO_SHORTCUT
    cutoff = float(budget.guess.cutoffs.max())
    return _FLOOR * cutoff, _FLOOR * cutoff / budget.guess.size, _CEILING * cutoff


def in_order(encoding: Encoding, order: Array) -> Encoding:
    """The same, for the components `order`."""
    rounds = [multipliers.in_order(each, order) for each in encoding["rounds"]]
    penalties, centre = (
        a if a is None else a[order] for a in (encoding["prices"], encoding["centre"])
    )
    positions = encoding["positions"][order]
    return {
        **encoding,
        "prices": penalties,
        "centre": centre,
        "rounds": rounds,
        "positions": positions,
    }


def reordered(factor: Array, order: Array, out: Array | None = None) -> Array:
    """The factor with its columns in this order. `out` may be the factor."""
    if (order[1:] > order[:-1]).all():
        return factor
    out = np.empty_like(factor, order="C") if out is None else out
    in_batches(lambda s: factor[s].take(order, 1, out[s], mode="clip"), len(out), out.size)
    return out


def encode(loss: Loss, features: Sequence[Array], encoding: Encoding) -> Factor:
    positions, order = encoding["positions"], np.argsort(encoding["positions"])
    encoding = in_order(encoding, order)
    samples = Samples(loss, [reordered(factor, order) for factor in features], encoding)
    penalties = encoding["prices"]
    codes = samples.first_codes() if penalties is None else at_penalties(samples.rows, penalties)
    if encoding["rounds"]:
        samples.set_discounts(samples.rows.sizes(codes))
    for each in encoding["rounds"]:
        saliency, _ = samples.appraise(codes, each["search"], each["prices"])
        codes = samples.shed(samples.discounted(saliency), each)
    return apply(reordered, samples.finish(codes), positions)


def at_penalties(rows: RowProblems, penalties: Array) -> Factor:
    """Each row searches from the cheaper components.

    A dear one enters where it gains enough. But a cheap one that fits almost as well gains nothing
    beside it, and would never be tried.
    """
    is_cheap = penalties <= (penalties.min() + penalties.max()) / 2
    return searched(rows, _for_each_row(is_cheap.astype(float), rows.target), penalties)


def searched(rows: RowProblems, start: Factor, penalties: Array) -> Factor:
    """Better codes, with no count to keep to, and the same penalties for all rows."""
    return rows.search(start, _for_each_row(penalties, start), len(penalties))


def _for_each_row(row: Array, like: Factor) -> Factor:
    return apply(lambda rows, row: np.tile(row, (len(rows), 1)), like, row)


def free_codes(loss: Loss, features: Sequence[Array], encoding: Encoding) -> Factor:
    return apply(np.asarray, Samples(loss, features, encoding).rows.minimise(), loss.data.dtype)


def sketch(problem: CPProblem, features: Sequence[Array]) -> Factor:
    """Codes within the budget, by one cut: enough for the solver to start from."""
    rows = problem.sample_rows(features)
    codes = rows.minimise()
    if not problem.limits[0].holds(codes):
        codes = rows.solve(rows.prune(codes, problem.limits[0]))
    return apply(np.asarray, codes, problem.data.dtype)


def calibrate(
    problem: CPProblem,
    features: Sequence[Array],
    end: State,
    leeway: float,
    is_auto: bool,
    has_many_samples: bool,
) -> tuple[Factor, Encoding]:
    """The codes of X, and the encoding with which `encode` gives them.

    They come close to the solver's `end`; and within `leeway` of it, if that is closer. If X
    `has_many_samples`, rounds also end once one gains little.
    """
    report("encoding")
    encoding = unbudgeted(problem, problem.centre(end.blocks[0], 0))
    limit = problem.limits[0]
    if limit.is_penalised:
        return encode(problem.loss, features, encoding), encoding
    # The shortest codes are denser, and "auto" asks for the sparsest.
    if problem.is_overcomplete and problem.loss.family.is_quadratic and not is_auto:
        encoding["tie_ridge"] = _TIE_RIDGE
    samples = Samples(problem.loss, features, encoding)
    # An outline would leave out the entries that only shorten a code.
    encoding["shortcut"] = NO_SHORTCUT if encoding["tie_ridge"] else shortcut_for(limit)
    codes = samples.first_codes()
    if encoding["shortcut"] != NO_SHORTCUT and limit.holds(codes):
        encoding["shortcut"] = NO_SHORTCUT  # the guess was too high
        codes = samples.first_codes()
    if not isinstance(limit, SharedCount) or limit.holds(codes):
        return samples.finish(codes), encoding

    margin = min(CLOSE_ENOUGH * end.objective, max(leeway, 0) / 3)
    # Where only the codes are learnt, they get every round.
    goal = samples.rows.value(end.blocks[0]) + margin if problem.free_modes[1:] else -math.inf
    penalties, record = np.zeros(problem.rank), math.inf
    stride, last_sign = np.array(0.1), np.array(0)
    plain, searching = _SETTLING_ROUNDS if limit.is_by_component else _ROUNDS
    is_hasty = has_many_samples and encoding["shortcut"] != NO_SHORTCUT
    for count, search in enumerate([False] * plain + [True] * searching, 1):
        report(f"encoding, round {count}")
        saliency, wanted = samples.appraise(codes, search, penalties)
        if record == math.inf:
            sizes = samples.rows.sizes(codes)
            *bounds, cost = multipliers.small_sizes(saliency, sizes, limit, margin)
            encoding["least_size"], encoding["typical_size"] = bounds
            samples.set_discounts(sizes)
            goal += cost
        saliency = samples.discounted(saliency)
        saliency, round_ = multipliers.next_round(saliency, limit, search, penalties)
        value = samples.rows.value(trial := samples.shed(saliency, round_))
        is_spent = is_hasty and record - value < margin
        if value + multipliers.ROUNDING * abs(value) < record:
            codes, record = trial, value
            encoding["rounds"].append(round_)
        if record <= goal or is_spent:
            break
        if search:
            # Raise the penalty of what is wanted too often. Strides grow until they overshoot.
            sign = -np.sign(limit.spare(limit.counts(wanted)))
            stride = np.minimum(stride * np.choose(sign * last_sign + 1, [0.5, 1, 1.3]), 0.5)
            penalties, last_sign = penalties * np.exp(sign * stride), sign
        else:
            penalties = multipliers.towards(penalties, round_["cutoffs"])
    return samples.finish(codes), encoding


class Samples:
    """The stages of encoding, for the samples of X."""

    def __init__(self, loss: Loss, features: Sequence[Array], encoding: Encoding) -> None:
        self._data, self._encoding = loss.data, encoding
        shape = loss.data.shape[0], len(encoding["positions"])
        self._domain = Domain(shape, encoding["background"])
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
        self._discounts = apply(multipliers.discounts, sizes, *bounds)

    def discounted(self, saliency: Factor) -> Factor:
        """The highest full penalty at which each entry stays."""
        if isinstance(self._discounts, float):
            return saliency
        return in_place(operator.itruediv, saliency, self._discounts, n_sliced=2)

    def appraise(self, codes: Factor, search: bool, penalties: Array) -> tuple[Factor, Factor]:
        """The saliency of each entry, and the codes that the samples want."""
        if search:
            own = apply(np.multiply, self._discounts, penalties * self._domain.counted)
            codes = self.rows.search(codes, own, len(penalties))
        # One entry more lets the cut use up what a search left of the budget.
        options = in_full(1 if search else NEWCOMERS, penalties)
        saliency = self.rows.appraise(
            codes, options._replace(ceiling=self._encoding["shortcut"][2])
        )
        return in_place(_nudged, saliency, self.rows.target, n_sliced=2), codes

    def shed(self, saliency: Factor, round_: Round) -> Factor:
        return self.rows.solve(in_place(multipliers.kept_in, saliency, round_))

    def finish(self, codes: Factor) -> Factor:
        """Search anew for the samples that are over their own limit."""
        each_sample = RowCount(self._domain, limit := self._encoding["max_per_sample"])
        if not each_sample.holds(codes):
            start = each_sample.cut(self.rows.appraise(codes, in_full(0, each_sample.penalties)))[0]
            searched = self.rows.search(start, apply(np.zeros_like, start), limit)
            codes = apply(_where_over, codes, searched, limit, self._domain.counted)
        return apply(np.asarray, codes, self._data.dtype)


def _where_over(codes: Array, searched: Array, limit: int, counted: Array) -> Array:
    is_over = np.count_nonzero(codes[:, counted], axis=1, keepdims=True) > limit
    return np.where(is_over, searched, codes)


def _nudged(saliency: Array, target: Array) -> Array:
    """Counts tie often, and a cutoff cannot part a tie. Only equal samples still do."""
    mixed = target @ np.cos(np.arange(target.shape[1]))
    size = np.abs(target).sum(axis=1) + np.finfo(float).tiny
    saliency *= 1 + _NUDGE * (mixed / size)[:, None]
    return saliency
