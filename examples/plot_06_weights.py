"""
Measurements with uncertainties
===============================

A monitor measures 15 chemical species in the air, and reports an uncertainty with each value. The
species differ in size by orders of magnitude, and on some days the instrument is far less sure. We
want the three sources. The data is made up, so that we know them.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

from skggbpl import SparseNMF

rng = np.random.default_rng(0)
sizes = np.geomspace(10, 0.01, 15)
sources = rng.dirichlet([0.4] * 3, 15).T * sizes
clean = rng.gamma(0.6, 1, (400, 3)) @ sources
uncertainty = (0.05 * clean + 0.02 * sizes) * np.where(rng.random(clean.shape) < 0.1, 20, 1)
X = np.abs(rng.normal(clean, uncertainty))

# %%
# With ``weights=uncertainty**-2`` the fit minimises Q, the sum of the squared residuals in units of
# their uncertainty. If those are right, Q is a little below the number of cells.

plain = SparseNMF(3, sparsity=None, n_init=5, random_state=0).fit(X)
weighted = SparseNMF(3, sparsity=None, n_init=5, random_state=0).fit(X, weights=uncertainty**-2)
print(f"Q = {weighted.reconstruction_err_**2:.0f}, for {X.size} cells")

# %%
# Without weights, the few large species and the bad days decide the fit.


def matched(components):
    """In the order of the sources, and as shares of each species' usual size."""
    profiles = components / sizes
    profiles /= profiles.sum(axis=1, keepdims=True)
    similarity = np.corrcoef(sources / sizes, profiles)[:3, 3:]
    return profiles[linear_sum_assignment(similarity, maximize=True)[1]]


figure, axes = plt.subplots(3, sharex=True, figsize=(7, 5), layout="constrained")
for k, ax in enumerate(axes):
    ax.bar(range(15), matched(sources)[k], color="0.85", label="true")
    ax.plot(matched(weighted.components_)[k], "o", label="with weights")
    ax.plot(matched(plain.components_)[k], "x", label="without")
    ax.set(ylabel=f"Source {k}")
axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
label = axes[-1].set_xlabel("Species, from the most to the least abundant")
