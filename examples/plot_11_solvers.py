"""
The solvers compared
====================

PALM takes one step length for a whole factor. GGBPL takes one for each component, and
iGGBPL adds inertia. The default also uses exact curvature, and makes its own start.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

from skggbpl import ConvergenceDisplay, DegenerateFitWarning, SparseNMF

# From the uniform start, the paper's solvers can lose a component on the way.
warnings.simplefilter("ignore", DegenerateFitWarning)

X = load_digits().data
settings = {
    "PALM": {"solver": "palm", "init": "uniform"},
    "GGBPL": {"solver": "ggbpl", "metric": "row_sum", "init": "uniform"},
    "iGGBPL": {"solver": "iggbpl", "metric": "row_sum", "init": "uniform"},
    "default": {},
}
fits = {
    name: SparseNMF(12, sparsity=0.3, alpha=1, max_iter=150, tol=0, random_state=0, **params).fit(X)
    for name, params in settings.items()
}

# %%
# That start counts as no iterations, so time is the fairer axis.

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, x in zip(axes, ["iteration", "time"], strict=True):
    ConvergenceDisplay.from_estimator(fits, x=x, ax=ax)
