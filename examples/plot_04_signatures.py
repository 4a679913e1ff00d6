"""
From counts to the rank, the components and the shares
======================================================

A tumour's mutations, counted in 96 classes, come from a few processes. Each leaves a *signature*.
How many are there, what are they, and which is at work in each tumour? One call answers all three.
The tumours are made up, so that we can check it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

from skggbpl import RankPathDisplay, SparseNMF

rng = np.random.default_rng(0)
signatures = rng.dirichlet(np.full(96, 0.3), 6)
is_active = rng.random((200, 6)) < [1, 0.6, 0.5, 0.3, 0.2, 0.05]
exposures = rng.lognormal(6.5, 0.8, (200, 6)) * is_active
X = rng.negative_binomial(30, 30 / (30 + exposures @ signatures))  # noisier than Poisson's

model = SparseNMF(
    "infer", beta_loss="kullback-leibler", dispersion="auto", sparsity=("bic", None), random_state=0
)
shares = model.fit(X).proportions(X)
print(f"{model.n_components_} signatures, and a dispersion of {model.dispersion_:.3f}")

# %%
# Six eigenvalues stand clear of the noise, and six signatures describe the counts most briefly.

display = RankPathDisplay.from_estimator(model)

# %%
# The signatures that were found, over the true ones.

found = model.components_ / model.components_.sum(axis=1, keepdims=True)
order = linear_sum_assignment(signatures @ found.T, maximize=True)[1]

figure, axes = plt.subplots(6, sharex=True, figsize=(7, 6), layout="constrained")
for k, ax in enumerate(axes):
    ax.bar(range(96), signatures[k], color="0.8", width=1)
    ax.plot(found[order[k]], ".", color=f"C{k}")
    ax.set(ylabel=f"#{k}", yticks=[])
label = axes[-1].set_xlabel("Class of mutation")

# %%
# The shares in the first 40 tumours. A signature that the evidence does not call for is exactly 0.

print(f"Present or absent, rightly: {np.mean((shares[:, order] > 0) == is_active):.1%}")
truth = exposures / exposures.sum(axis=1, keepdims=True)

figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
for ax, name, values in zip(axes, ["True", "Found"], [truth, shares[:, order]], strict=True):
    for k in range(6):
        ax.bar(range(40), values[:40, k], bottom=values[:40, :k].sum(axis=1))
    ax.set(ylabel=name, ylim=(0, 1))
label = axes[-1].set_xlabel("Tumour")
