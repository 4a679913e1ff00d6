"""Tells the user when a fit has lost components or samples, and what to change."""

import numpy as np

from skggbpl._checks import warn
from skggbpl._data.base import Data
from skggbpl._factorisation.fit import Model
from skggbpl._factorisation.settings import Settings
from skggbpl._parallel.shards import total
from skggbpl._typing import Array, Rows

# The share of samples with an all-zero code that is worth a warning.
_MANY = 0.1


class DegenerateFitWarning(UserWarning):
    """A fit left components empty, or many samples with an all-zero code."""


def warn_if_degenerate(data: Data[Rows], model: Model, settings: Settings) -> None:
    if not data.squared_norm:
        message = "X has no nonzero value, so the model is empty. Check X."
    elif findings := _findings(data, model):
        message = f"{'; '.join(findings)}. {_remedy(model, settings)}"
    else:
        return
    warn(message, DegenerateFitWarning)


def _findings(data: Data[Rows], model: Model) -> list[str]:
    rank, n_samples = len(model.shares), data.shape[0]
    if model.relative_error > 1 - 1e-6:
        return [f"The model is empty: its {rank} components explain nothing of X"]
    findings = []
    if empty := rank - np.count_nonzero(model.shares):
        findings.append(f"{empty} of {rank} components are empty")
    codes = model.factors[0]
    if total(_count_uncoded, codes, 1.0) > _MANY * n_samples:
        # A sample with nothing in it has no better code than 0.
        ones = [np.ones((n, 1), data.dtype) for n in data.shape[1:]]
        uncoded = total(_count_uncoded, codes, data.mttkrp(ones, 0))
        if uncoded > _MANY * n_samples:
            findings.append(f"{uncoded} of {n_samples} samples have an all-zero code")
    return findings


def _count_uncoded(codes: Array, sums: Array | float) -> int:
    return int(np.count_nonzero(~codes.any(axis=1, keepdims=True) & (sums > 0)))


def _remedy(model: Model, settings: Settings) -> str:
    causes, changes = [], []
    budgets = zip(settings.budgets, model.factors, strict=True)
    priced = bool(model.encoding["rounds"])
    if priced or any(not b.is_void and b.usage(f) >= 0.9 * b.limit for b, f in budgets):
        causes.append("the budget is spent elsewhere")
        changes.append("raise sparsity or max_nonzeros")
        changes.append("share the budget out evenly with sparsity_scope")
    if any(settings.alphas):
        causes.append("the ridge can outweigh what a weak component explains")
        changes.append("lower alpha")
    if settings.init != "auto" or "coordinate" not in settings.metrics:
        causes.append("this start or metric can lose components on the way")
        changes.append("leave init, metric and solver at their defaults")
    cause = ", or ".join(causes) or "X does not need this many components"
    return f"Likely cause: {cause}. To change it: {', '.join([*changes, 'lower n_components'])}."
