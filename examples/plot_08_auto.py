"""
Letting the data choose the budget
==================================

Each pixel of this made-up scene mixes one or two of four known spectra. Plain NMF fits it
well, but with the wrong spectra: many rotations of the factors fit equally well. The true
one is the sparsest, and ``sparsity="auto"`` looks for the tightest budget that keeps the fit.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from skggbpl import SparseNMF, SparsityPathDisplay

warnings.simplefilter("ignore", ConvergenceWarning)

rng, bands = np.random.default_rng(0), np.linspace(0, 1, 100)
heights, centres = rng.random((2, 4, 5, 1))
spectra = 0.2 + (heights * np.exp(-((bands - centres) ** 2) / 0.01)).sum(axis=1)
abundances = rng.permuted(rng.uniform(0.2, 1, (2000, 4)) * [1, 1, 0, 0], axis=1)
abundances[:200] = np.eye(4)[rng.integers(4, size=200)]
X = np.abs(abundances @ spectra + 0.02 * rng.standard_normal((2000, 100)))


def matched(found):
    """The found spectra in the order of the true ones, and the mean angle between them."""
    found, true = (
        a / (np.linalg.norm(a, axis=1, keepdims=True) + 1e-300) for a in (found, spectra)
    )
    angles = np.degrees(np.arccos(np.minimum(true @ found.T, 1)))
    rows, columns = linear_sum_assignment(angles)
    return found[columns], angles[rows, columns].mean()


# %%
# The L1 penalty gets the best of five strengths, which only the true spectra can tell.

model = SparseNMF(4, sparsity=("auto", None), random_state=0).fit(X)
penalised = [
    NMF(4, alpha_W=alpha, alpha_H=0, l1_ratio=1, max_iter=1000, random_state=0).fit(X)
    for alpha in np.logspace(-5, -1, 5)
]
results = {
    "Plain NMF": matched(NMF(4, max_iter=1000, random_state=0).fit(X).components_),
    "L1 penalty": min((matched(m.components_) for m in penalised), key=lambda pair: pair[1]),
    'sparsity="auto"': matched(model.components_),
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
for ax, (name, (found, angle)) in zip(axes, results.items(), strict=True):
    ax.plot(matched(spectra)[0].T, color="0.8", linewidth=5)
    ax.plot(found.T)
    ax.set(title=f"{name}: {angle:.1f}° off", xlabel="Band")

# %%
# The error is flat while the budget drops only what is not there, and then climbs.

print(f"True density: {np.mean(abundances > 0):.2f}")
print(f"Chosen: {model.max_nonzeros_[0] / abundances.size:.2f}")
display = SparsityPathDisplay.from_estimator(model, factors=[0])
