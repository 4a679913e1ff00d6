"""Tells the user when a fit is of little use to them, why, and what to change."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skggbpl._checks import warn
from skggbpl._data.algebra import ENOUGH_CELLS, without
from skggbpl._data.base import Data, LocalData
from skggbpl._data.nonzeros import count_all
from skggbpl._data.weighing import Weighted
from skggbpl._estimators import misreading
from skggbpl._factorisation import ridge
from skggbpl._factorisation.descent import ROUGH, descend, unwatched
from skggbpl._factorisation.encoder import free_codes
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.losses.cellwise import Cellwise
from skggbpl._factorisation.model import Fit
from skggbpl._factorisation.noise import pilot, spikes
from skggbpl._factorisation.problem import NEGLIGIBLE, CPProblem
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._factorisation.stream.batch import Learnt
from skggbpl._factorisation.stream.state import Stream
from skggbpl._kernels.families import family_of
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import gather, total
from skggbpl._progress import report
from skggbpl._solver.driver import Stopping
from skggbpl._typing import Array, Factor

# The share of empty components, or of samples with an all-zero code, that is worth a warning.
_MANY = 0.1
# A fill above this many times the largest observed value is not believable.
_WILD = 2.0
# A stream is judged once it has had this many samples a component.
_ENOUGH = 20
# It drifts if a batch has this many times the squared error of the last ones.
_DRIFT = 2.0
# Uncovered cells may cost this much of the size of X. That is 0.5% of its counts, which on text
# make up about a twentieth of the divergence.
_UNCOVERED = 0.11


class DegenerateFitWarning(UserWarning):
    """A fit is of little use, as with empty components or spikes. The message has the remedy."""


def warn_if_degenerate(
    X: Weighted, fit: Fit, settings: Settings, is_given: bool, deadline: Deadline
) -> None:
    report("checking the fit")
    if not fit.problem.data.squared_norm:
        warn("X has no nonzero value, so the model is empty. Check X.", DegenerateFitWarning)
        return
    diagnosis = _Diagnosis(X, fit.problem.loss, fit, settings, is_given, deadline)
    if message := " ".join(diagnosis.findings()):
        head, loosen, rest = message.partition(diagnosis.loosen)
        rest = rest.replace(diagnosis.loosen, "loosen the budget likewise")
        warn(head + loosen + rest, DegenerateFitWarning)


def warn_if_misread(X: Weighted, fit: Fit, settings: Settings) -> None:
    if finding := misreading.of_values(X, fit, settings.reader):
        warn(finding, DegenerateFitWarning)


def warn_if_spikes_recur(hidden: Array, sample_shape: tuple[int, ...]) -> None:
    """Spikes fall anywhere. Those that keep to one place may be the peak of a missing component."""
    places, counts = np.unique(hidden[1:], axis=1, return_counts=True)
    usual = np.median(counts) if 2 * len(counts) > math.prod(sample_shape) else 1
    if counts.max(initial=0) > spikes.FEW * usual:
        place = ", ".join(map(str, places[:, counts.argmax()]))
        warn(
            f"robust=True left out feature {place} of {counts.max()} samples. If that is a signal "
            "which the model lacks, call fit with these samples and a higher n_components; if it "
            "is a faulty feature, put NaN in its place.",
            DegenerateFitWarning,
        )


def warn_if_stream_is_degenerate(
    learnt: Learnt, before: Stream, problem: CPProblem, settings: Settings
) -> None:
    """Warn once there are enough samples to tell, and again whenever their number doubles."""
    rank, n_samples, n_before = len(learnt.shares), learnt.stream["n_samples"], before["n_samples"]
    is_telling = n_before >= _ENOUGH * rank and n_samples - n_before >= _ENOUGH
    # The error may lie in features that are new; and a fit's own error flatters it.
    is_telling &= problem.data.complete and n_before > before["summary"]["n_samples"]
    if is_telling and learnt.error > max(_DRIFT * before["error"], before["error"] + _MANY):
        warn(
            f"This batch is unlike the last ones: the model explained "
            f"{max(1 - learnt.error, 0):.0%} of it, and {1 - before['error']:.0%} of those. Recent "
            "samples weigh most, so earlier components may be lost. Shuffle the samples, or give "
            "them all to fit.",
            DegenerateFitWarning,
        )
    if n_samples < _ENOUGH * rank or n_samples.bit_length() == n_before.bit_length():
        return
    findings = []
    if empty := _count_empty(learnt.shares, problem, settings):
        findings.append(f"{empty} of {rank} components are empty")
    if learnt.stream["uncoded"] > _MANY:
        findings.append(
            f"{learnt.stream['uncoded']:.0%} of the recent samples have an all-zero code"
        )
    if findings:
        warn(
            f"After {n_samples} samples, {' and '.join(findings)}. Raise sparsity or max_nonzeros, "
            "or set both to None for no budget; or lower alpha; or change n_components.",
            DegenerateFitWarning,
        )


@dataclass
class _Diagnosis:
    X: Weighted
    loss: Loss
    fit: Fit
    settings: Settings
    is_given: bool  # the start
    deadline: Deadline

    def findings(self) -> Iterator[str]:
        """Each says what is wrong, and what mends it."""
        rank = self.fit.problem.rank
        if misread := misreading.of_values(self.X, self.fit, self.settings.reader):
            yield misread
        elif ties := self._identical_samples():
            yield ties
        elif self._is_empty and not self._has_cutoffs:
            yield f"The model is empty: its {rank} components explain nothing of X. {self._gaps()}"
        else:
            yield from self._empty_components()
            yield from self._uncoded_samples()
            yield from self._lost_features()
            yield from self._lost_activations()
            yield from self._costly_default()
            yield from self._uncovered_counts()
            yield from self._wild_fills()
            yield from self._spikes()
        if self.settings.dispersion or self.loss.family.dispersion:
            yield from misreading.scaled_counts(self.data)
        if (estimate := self.fit.rank_estimate) and estimate.is_cut_short:
            yield (
                f"t_max ended the choice of the rank early, so {rank} may be too high or too low. "
                "Raise t_max, or set n_components to a number."
            )
        elif estimate and (estimate.doubt or estimate.is_at_limit):
            least, most = estimate.doubt or (rank, rank)
            advice = "Look at RankPathDisplay, and set n_components to a number in that range."
            if estimate.recurring:
                advice += f" Ranks above {len(estimate.recurring)} were not tried."
            if estimate.is_at_limit:
                most = len(estimate.evidence)
                advice = (
                    f"'infer' is at its limit: it can count at most {estimate.at_the_edge} here, "
                    "and X shows more. Choose n_components by HeldOutSearch, with sparsity=None."
                )
            yield (
                f"X has no clear rank: {min(least, rank)} to {max(most, rank)} components are "
                f"plausible, and {rank} were fitted. {advice}"
            )

    @property
    def data(self) -> Data[Factor]:
        return self.loss.data

    @property
    def _fixed(self) -> Array:
        return ~self.fit.problem.learnt

    @property
    def _is_empty(self) -> bool:
        model = self.fit.model
        return (
            model.relative_error > 1 - 1e-6
            if self.loss.family.is_quadratic
            else not model.shares.any()
        )

    @property
    def _is_out_of_time(self) -> bool:
        return self.fit.is_cut_short and self.fit.run.stop_reason != "callback"

    @property
    def _has_cutoffs(self) -> bool:
        return bool(self.fit.model.encoding["rounds"])

    def _binds(self, first_mode: int) -> bool:
        pairs = list(zip(self.fit.problem.limits, self.fit.model.factors, strict=True))[first_mode:]
        return any(not c.is_free and c.load(c.domain.block(f)) >= 0.9 for c, f in pairs)

    @property
    def loosen(self) -> str:
        if self.settings.has_penalties:
            return "set sparsity=None, since 'bic' finds too little evidence"
        if self.fit.path is not None:
            return "lower sparsity_tol, or set sparsity=None for no budget"
        return (
            "set sparsity=None for no budget or sparsity='auto' for one that suits X, with "
            "max_nonzeros=None; or raise sparsity or max_nonzeros"
        )

    def _identical_samples(self) -> str | None:
        """A cutoff cannot part them, so the encoder may have to leave much of a budget unused."""
        model, state = self.fit.model, self.fit.run.state
        lost = model.objective - state.objective
        if (
            not self._has_cutoffs
            or lost < 0.02 * state.objective + 2 * NEGLIGIBLE * self.loss.null_value
        ):
            return None
        if total(count_all, model.factors[0]) > 0.95 * total(count_all, state.blocks[0]):
            return None
        probes = [
            np.cos(np.arange(n) * (m + 1.0))[:, None] for m, n in enumerate(self.data.shape[1:])
        ]
        if not (repeats := total(_count_repeats, self.data.sample_targets(probes))):
            return None
        return (
            f"{repeats} of {self.data.shape[0]} samples are identical to others. Identical samples "
            "keep or lose an entry together, so the budget that they share is partly unused, and "
            f"the relative error is {model.relative_error:.3g}. To mend it, give each sample its "
            f"own budget with sparsity_scope='item' for the first factor; or {self.loosen}."
        )

    def _empty_components(self) -> Iterator[str]:
        model, problem = self.fit.model, self.fit.problem
        if not (empty := _count_empty(model.shares, problem, self.settings)):
            return
        fault = f"{empty} of {problem.rank} components are empty."
        remedies = [self.loosen] if self._has_cutoffs or self._binds(0) else []
        remedies += self._settings_to_change()
        if not remedies or (problem.is_overcomplete and model.loss < problem.floor):
            yield f"{fault} X does not need this many: lower n_components."
        # A budget may well spend the nonzeros of a few components on the others.
        elif remedies != [self.loosen] or empty > _MANY * problem.rank:
            yield f"{fault} To fill them, {'; or '.join(remedies)}. Or lower n_components."

    def _settings_to_change(self) -> list[str]:
        settings, remedies = self.settings, ["raise t_max"] * self._is_out_of_time
        if largest := max(self.fit.model.alphas):
            remedies.append("lower alpha" + f" from {largest:.2g}" * bool(settings.auto_ridges))
        is_local = len(self.data.shape) > 2 and self.fit.model.loss > self.fit.problem.floor
        if is_local and settings.n_init == 1 and not (self.is_given or self._binds(0)):
            remedies.append("set n_init=5")
        is_usual_start = self.is_given or settings.init == "auto"
        if not (is_usual_start and isinstance(settings.solver, CoordinateSolver)):
            remedies.append("leave init, metric and solver at their defaults")
        return remedies

    def _uncoded_samples(self) -> Iterator[str]:
        model, n_samples = self.fit.model, self.data.shape[0]
        codes, budget = model.factors[0], self.fit.problem.limits[0]
        if not (empty := total(_count_uncoded, codes, 1.0, budget.domain.background)):
            return
        # A sample with nothing in it has no better code than 0.
        sums = self.data.mttkrp([self.data.ones(m) for m in range(1, len(self.data.shape))], 0)
        uncoded = total(_count_uncoded, codes, sums, budget.domain.background)
        if uncoded and budget.room < n_samples - empty + uncoded:
            yield (
                f"{uncoded} of {n_samples} samples have an all-zero code"
                f"{', but for the background' * budget.domain.background}: the budget allows only "
                f"{budget.room} nonzeros for all the samples. To cover them, {self.loosen}."
            )
        elif (uncoded := total(_count_uncoded, codes, sums, 0)) > _MANY * n_samples:
            yield f"{uncoded} of {n_samples} samples have an all-zero code. {self._gaps()}"

    def _gaps(self) -> str:
        """Why the components miss samples that the budget has room for."""
        if self._fixed.all() and not self.settings.has_penalties:
            return "The fixed components do not overlap them: add components that do."
        by_column = self._has_cutoffs and self.fit.problem.limits[0].is_by_component
        is_limited = by_column or self._binds(1) or self.settings.has_penalties
        remedies = self._settings_to_change() + [self.loosen] * is_limited
        return f"To cover them, {'; or '.join([*remedies, 'raise n_components'])}."

    def _lost_features(self) -> Iterator[str]:
        """A budget rightly passes over rare features; but also over those on a small scale."""
        for mode, factor in enumerate(self.fit.model.features, 1):
            is_lost = ~factor.any(axis=1)
            if not (is_lost.any() and self._binds(mode)):
                continue
            stride = self.data.n_stored // ENOUGH_CELLS + 1
            positive, observed, size = total(_sampled_counts, self.data.shards, mode, stride)
            is_common = positive > np.maximum((1 - _MANY) * observed, size / 2)
            if len(lost := np.flatnonzero(is_lost & is_common)):
                yield (
                    f"The budget leaves {len(lost)} of {len(factor)} features out of every "
                    f"component, though nearly every sample has them; the first is index {lost[0]} "
                    f"of axis {mode}. If their scale is small, scale them, as MaxAbsScaler does; "
                    "or lift that factor's budget, with None for its sparsity and max_nonzeros."
                )

    def _lost_activations(self) -> Iterator[str]:
        """With known components, nobody means the default budget to decide which are present."""
        model, budget = self.fit.model, self.fit.problem.limits[0]
        if not (self._fixed.any() and self.settings.has_default_budget and self._binds(0)):
            return
        free = free_codes(self.loss, model.features, model.encoding)
        loss = self.loss.value([free, *model.features], exactly=True)
        if not budget.holds(free) and model.loss > 2 * loss + NEGLIGIBLE * self.loss.null_value:
            yield (
                "The default sparsity=0.3 drops components that the samples need: the relative "
                f"error is {model.relative_error:.3g}, and would be "
                f"{self.fit.problem.relative_error(loss):.3g} with no budget. Set sparsity='bic' "
                "to keep those that there is evidence for, or sparsity=None."
            )

    def _costly_default(self) -> Iterator[str]:
        """A tensor's modes are seldom all sparse, and a cut in one distorts the others."""
        model = self.fit.model
        is_default = self.settings.has_default_budget and not self._fixed.any()
        has_converged = self.fit.run.stop_reason == "tol" and not self.fit.is_cut_short
        may_cost = is_default and has_converged and model.relative_error > _MANY
        if not (may_cost and len(self.data.shape) > 2 and self._binds(0)):
            return
        free, until = self.fit.problem.unlimited(), Stopping(self.deadline, ROUGH, window=2)
        run = descend(free, free.blocks(model.factors), until, watch=unwatched)
        error, least = model.relative_error, free.relative_error_at(run.state)
        # In heavy noise the error hardly moves, but the share that is explained does.
        if error > least + _MANY or 1 - error**2 < (1 - _MANY) * (1 - least**2):
            yield (
                "The default sparsity=0.3 may distort the components: the relative error is "
                f"{error:.2f}, and {least:.2f} or less with no budget. Set sparsity=None; or give "
                "a value for each mode, with None for those that are not sparse, such as time."
            )

    def _uncovered_counts(self) -> Iterator[str]:
        if not (isinstance(self.loss, Cellwise) and self.loss.family.needs_cover):
            return
        model = self.fit.model
        share, cost = self.loss.uncovered(model.factors)
        if cost <= _UNCOVERED * self.loss.size:
            return
        if self._fixed.all():
            remedy = "add a component that is not fixed, or one that is nonzero everywhere"
        elif not all(domain.learnt[0] for domain in self.fit.problem.domains):
            remedy = "set background=True, and let the first component be one that is not fixed"
        else:
            remedy = f"set background=True; or {self.loosen}"
        yield (
            f"{100 * share:.2g}% of the counts in X lie where the model is 0. They cost as much "
            f"as the loss allows, and so distort the fit. To cover them, {remedy}."
        )

    def _wild_fills(self) -> Iterator[str]:
        if self.data.complete:
            return
        model = self.fit.model
        peaks = gather(_peaks, self.data.shards, model.factors[0], model.features)
        observed, filled = np.max(peaks, axis=0)
        if filled > _WILD * observed > 0:
            # The curvature of a row, were all components alike, times half the relative error.
            norm = self.data.plain_norm / math.sqrt(self.fit.problem.rank)
            alpha = max(model.relative_error, 0.01) / 2 * ridge.curvature_at(self.loss, norm)
            alpha = max(alpha, 3 * max(model.alphas))
            yield (
                f"Missing cells are filled with values up to {filled:.3g}, though the largest "
                f"observed is {observed:.3g}: too few cells hold the factors in place. Add a "
                f"ridge, such as alpha={alpha:.2g}; HeldOutSearch can tune it."
                + " If NaN stands for 0, pass X.fillna(0)."
                * misreading.lacks_zeros(self.X, self.data, self.settings.reader)
            )

    def _spikes(self) -> Iterator[str]:
        model = self.fit.model
        if not (worst := spikes.dominating(self.fit.problem, model.factors, model.loss)):
            return
        if not (value := pilot.value_if_spike(self.X, self.settings, self.fit, worst)):
            return
        remedy = "If they are spikes, set robust=True to leave them out."
        if self.settings.is_robust:
            remedy = "robust=True has not found all such cells: put NaN in their place."
        if self.loss.family.is_quadratic and value.is_integer():
            remedy += " If X holds raw counts, set beta_loss='kullback-leibler'."
        elif self.loss.family == family_of(1) and not self.settings.dispersion:
            remedy += " If some features come in bursts, set dispersion='per-feature'."
        yield (
            f"A few cells of X dominate the fit; the worst holds {value:.3g}, at "
            f"{tuple(worst.cell.tolist())}. {remedy}"
        )


def _count_empty(shares: Array, problem: CPProblem, settings: Settings) -> int:
    """Fixed components may well go unused, and the ridge of "auto" is meant to drop weak ones."""
    n_strong = min(problem.rank, ridge.n_spared(problem.data)) if settings.auto_ridges else 0
    if n_strong and 2 * np.count_nonzero(shares) > n_strong:
        return 0
    return int(np.sum((shares == 0) & problem.learnt))


def _sampled_counts(data: LocalData, mode: int, stride: int) -> Array:
    """In some samples, each index's count of positive cells, of observed ones, and of all."""
    is_kept = np.arange(data.shape[0]) % stride == 0
    listed, marked, marks_missing = data.excerpt(is_kept)
    size = np.full(data.shape[mode], is_kept.sum() * math.prod(without(data.shape, mode)[1:]))
    n_marked = marked.counts(mode) if marked else 0
    observed = size - n_marked if marks_missing else n_marked
    return np.array([listed.only(listed.values > 0).counts(mode), observed, size])


def _count_uncoded(codes: Array, sums: Array | float, first: int) -> int:
    return int(np.count_nonzero(~codes[:, first:].any(axis=1, keepdims=True) & (sums > 0)))


def _count_repeats(fingerprints: Array) -> int:
    counts = np.unique(fingerprints[fingerprints != 0].astype(np.float32), return_counts=True)[1]
    return int(counts[counts > 1].sum())


def _peaks(data: LocalData, codes: Array, features: list[Array]) -> tuple[float, float]:
    return data.largest(), 0.0 if data.complete else data.largest_fill([codes, *features])
