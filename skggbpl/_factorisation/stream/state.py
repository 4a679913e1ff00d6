"""What a model remembers of the samples that it has seen. Models store it: keep it plain."""

import math
from typing import NamedTuple, TypedDict

import numpy as np

from skggbpl._data.algebra import column_sums, without
from skggbpl._data.base import Data
from skggbpl._factorisation.problem import CPProblem
from skggbpl._parallel.shards import local, total
from skggbpl._typing import Array, Factor

# The weight of sample t grows as t to this power less 1, since early codes came from poor
# components. It does not depend on how the samples are cut into batches.
_RECENCY = 6


class Summary(TypedDict):
    """What is kept of the samples that `fit` saw."""

    n_samples: int
    seen: list[Array | float]  # for each factor of features, the mean weight of a row's cells
    density: float  # the share of the codes that their budget allowed
    gram: Array  # of the codes
    sums: Array
    fixed: list[Array]  # for each factor of features, which of its columns were held


class Past(TypedDict):
    """Running sums for one factor of features. `features` says what they are for each loss."""

    first: Array
    second: Array


class Window(TypedDict):
    """The latest samples, the newest last; zeros stand for those that are yet to come."""

    worths: Array  # the saliencies
    sizes: Array
    count: int


class Stream(TypedDict):
    summary: Summary
    overall: Summary  # with the codes of all the batches added
    n_samples: int
    pasts: list[Past]
    window: Window
    uncoded: float  # the share of the recent samples whose code was all zeros
    error: float  # their squared relative error, before they were learnt from


class Weights(NamedTuple):
    """Make sums over the past and over a batch into a weighted sum over all the samples."""

    past: float
    batch: float
    share: float  # that the batch has of the whole weight

    @classmethod
    def of(cls, n_past: int, n_batch: int) -> "Weights":
        n_all = n_past + n_batch
        share = 1 - (n_past / n_all) ** _RECENCY
        return cls((1 - share) * n_all / n_past, share * n_all / n_batch, share)

    def blend(self, past: Array, batch: Array) -> Array:
        return self.past * past + self.batch * batch


def summarise(problem: CPProblem, codes: Factor, order: Array) -> Summary:
    """The summary of these codes, for the components in this order."""
    data, samples = problem.data, problem.limits[0]
    return Summary(
        n_samples=data.shape[0],
        seen=[_mean_weights(data, mode) for mode in range(1, len(data.shape))],
        density=samples.density,
        gram=data.factor_gram(codes)[np.ix_(order, order)],
        sums=total(column_sums, codes)[order],
        fixed=[~domain.learnt for domain in problem.domains[1:]],
    )


def extended(summary: Summary, batch: Summary) -> Summary:
    n_samples = summary["n_samples"] + batch["n_samples"]
    share, pairs = batch["n_samples"] / n_samples, zip(summary["seen"], batch["seen"], strict=True)
    return {
        **summary,
        "n_samples": n_samples,
        "seen": [old + share * (new - old) for old, new in pairs],
        "gram": summary["gram"] + batch["gram"],
        "sums": summary["sums"] + batch["sums"],
    }


def forgetting(summary: Summary, columns: Array) -> Summary:
    gram = summary["gram"] * np.outer(~columns, ~columns)
    return {**summary, "gram": gram, "sums": summary["sums"] * ~columns}


def has_unlike_rows(data: Data[Factor], mode: int) -> bool:
    """Whether some rows have seen far more than others, and so need sums of their own."""
    return data.is_uneven or mode in data.mode_weights or not data.observed(mode).all()


def _mean_weights(data: Data[Factor], mode: int) -> Array | float:
    """A column; or one number, where the rows are alike."""
    if not (data.is_weighted or has_unlike_rows(data, mode)):
        return data.mean_weight
    others = without(data.all_ones(), mode)
    means = local(data.observed_sums(others, mode)) / math.prod(without(data.shape, mode))
    return (
        means * data.observed(mode)[:, None] if has_unlike_rows(data, mode) else float(means.mean())
    )
