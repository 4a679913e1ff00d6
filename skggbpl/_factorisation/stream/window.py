"""Keeps the penalty at the level at which the latest samples meet their shared budget."""

import math
from collections.abc import Sequence

import numpy as np

from skggbpl._factorisation import encoder
from skggbpl._factorisation.constraints import penalties as multipliers
from skggbpl._factorisation.constraints.counts import SharedCount
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.stream.state import Stream, Window
from skggbpl._parallel.shards import local
from skggbpl._typing import Array

# So many samples put the density of new codes within a few percent of the budget.
WINDOW = 1024


def empty_window(rank: int) -> Window:
    return Window(worths=np.zeros((WINDOW, rank)), sizes=np.zeros(WINDOW), count=0)


def follow(
    problem: CPProblem, features: Sequence[Array], last: encoder.Encoding, stream: Stream
) -> tuple[encoder.Encoding, Window]:
    """The encoding and the window after this batch. The budget is for the samples of the fit."""
    budget, window, summary = problem.limits[0], stream["window"], stream["summary"]
    centre = summary["sums"] / summary["n_samples"] if last["centre"] is None else last["centre"]
    encoding = encoder.unbudgeted(problem, centre if problem.shrinks_to_mean else None)
    encoding["tie_ridge"] = last["tie_ridge"]
    penalties = np.zeros(problem.rank)
    if not isinstance(budget, SharedCount):
        return encoding, window
    if budget.is_by_component and last["rounds"]:
        penalties = multipliers.towards(last["rounds"][-1]["prices"], last["rounds"][-1]["cutoffs"])
    samples = encoder.Samples(problem.loss, features, encoding)
    codes = samples.rows.minimise()
    sizes = local(samples.rows.sizes(codes))
    saliencies = local(samples.appraise(codes, False, penalties)[0])
    stride = -(-len(sizes) // WINDOW)
    window = Window(
        worths=np.concatenate([window["worths"], saliencies[::stride]])[-WINDOW:].copy(),
        sizes=np.concatenate([window["sizes"], sizes[::stride]])[-WINDOW:].copy(),
        count=(count := min(window["count"] + len(sizes[::stride]), WINDOW)),
    )
    # The fit's penalties serve while they rest on more samples, unless the budget has changed.
    is_unchanged = math.isclose(budget.density, summary["density"])
    if is_unchanged and count < min(summary["n_samples"], WINDOW):
        return {**last, "alpha": encoding["alpha"], "centre": encoding["centre"]}, window

    saliencies, sizes = window["worths"][-count:], window["sizes"][-count:]
    if not (budget := budget.for_rows(count)).holds(saliencies):
        # The objective is at least the saliencies of the entries that go.
        margin = encoder.CLOSE_ENOUGH * saliencies[saliencies <= budget.cutoffs(saliencies)].sum()
        least, typical, _ = multipliers.small_sizes(saliencies, sizes, budget, margin)
        saliencies = saliencies / multipliers.discounts(sizes, least, typical)
        encoding["rounds"] = [multipliers.next_round(saliencies, budget, False, penalties)[1]]
        encoding["least_size"], encoding["typical_size"] = least, typical
    return encoding, window
