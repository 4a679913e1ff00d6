"""Made-up data and shared assertions."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from skggbpl import SparseNCP, SparseNMF

from .paper import khatri_rao

try:
    from sklearn.callback import FitCallback
except ImportError:
    FitCallback = object

# How much each iteration of the running test would have raised the objective, had it not been
# discarded; in units of the rounding of the objective's largest term. conftest fills it.
DISCARDED_RISES = []

# For tests whose tiny or odd data may well leave components empty, or not converge.
ignore_fit_warnings = pytest.mark.filterwarnings(
    "ignore::skggbpl.DegenerateFitWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)

needs_callbacks = pytest.mark.skipif(FitCallback is object, reason="new in scikit-learn 1.9")

ROOT = Path(__file__).parents[1]
SCOPES = ["factor", "component", "item"]


def compose(factors):
    return (factors[0] @ khatri_rao(factors[1:]).T).reshape([len(f) for f in factors])


def planted(shape, rank, density=0.4, noise=0.0, seed=0):
    """X, and the sparse factors that it was made from."""
    rng = np.random.default_rng(seed)
    factors = [rng.uniform(0.5, 1.5, (n, rank)) * (rng.random((n, rank)) < density) for n in shape]
    X = compose(factors)
    return np.abs(X + noise * X.std() * rng.standard_normal(shape)), factors


def noisy(shape, rank=4, seed=0):
    return planted(shape, rank, density=0.7, noise=0.2, seed=seed)[0]


def counts(shape, rank=4, seed=0):
    """Poisson counts of mean 2 from sparse factors."""
    rates = planted(shape, rank, density=0.7, seed=seed)[0]
    return np.random.default_rng(seed).poisson(2 * rates / rates.mean()).astype(float)


def hide(X, fraction, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < fraction, np.nan, X)


def estimator_for(X, n_components=4, **params):
    estimator = SparseNMF if len(X.shape) == 2 else SparseNCP
    return estimator(n_components, **{"sparsity": 0.6, "random_state": 0, **params})


def features_of(model):
    return [model.components_.T] if isinstance(model, SparseNMF) else model.factors_[1:]


def assert_feasible(factors, sparsity, scope="factor"):
    axis = {"factor": None, "component": 0, "item": 1}[scope]
    for factor in factors:
        assert np.isfinite(factor).all()
        assert factor.min() >= 0
        size = factor.size if axis is None else factor.shape[axis]
        budget = max(int(sparsity * size + 1e-9), 1)
        assert np.max(np.count_nonzero(factor, axis=axis)) <= budget


def assert_monotone(model):
    """The solver discards a step that rises, so the history alone cannot show one."""
    assert np.all(np.diff(model.history_["objective"]) <= 0)
    assert len(DISCARDED_RISES) >= model.n_iter_
    assert max(DISCARDED_RISES) < 30


def run_python(code, env=None):
    """What it prints, in a new interpreter with these further environment variables."""
    options = {"capture_output": True, "text": True, "timeout": 300, "cwd": ROOT}
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | (env or {}), **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "skggbpl" or module.partition(".")[0] == "numpy"
        return super().find_class(module, name)


class Recorder(FitCallback):
    """A scikit-learn callback that lists the tasks, and calls `act` after iterations."""

    def __init__(self, act=lambda iteration: False):
        self.act, self.events = act, []

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"begin {context.task_name}")

    def on_fit_task_end(self, estimator, context):
        self.events.append(f"end {context.task_name}")
        return context.task_name == "iteration" and self.act(context.task_id)


def scene(seed, rank=4, noise=0.02):
    """Pixels that mix a few smooth spectra; those spectra; and the abundances."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, 80)
    heights, centres, widths = rng.random((3, rank, 5, 1))
    peaks = heights * np.exp(-((bands - centres) ** 2) / (0.02 * widths + 0.005))
    spectra = (0.2 + peaks.sum(axis=1)) * rng.uniform(0.3, 1, (rank, 1))
    abundances = rng.dirichlet(np.full(rank, 0.25), 800)
    abundances[abundances < 0.1] = 0
    X = abundances @ spectra
    return np.abs(X + noise * X.mean() * rng.standard_normal(X.shape)), spectra, abundances
