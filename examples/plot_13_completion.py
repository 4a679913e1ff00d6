"""
Your own problem: matrix completion
===================================

A term is any object with ``value`` and ``prox``. Here the nuclear norm completes a
photograph from 40% of its pixels. We give no step length: backtracking finds it.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from skggbpl import ConvergenceDisplay, minimize_blocks

image = load_sample_image("china.jpg").mean(axis=2)[::3, ::3] / 255
seen = np.random.default_rng(0).random(image.shape) < 0.4


class NuclearNorm:
    def __init__(self, strength):
        self.strength = strength

    def value(self, x):
        return self.strength * np.linalg.norm(x, "nuc")

    def prox(self, point, weights):
        if np.ptp(weights):
            raise ValueError("The nuclear norm has an exact step only under a ScalarMetric.")
        U, s, Vt = np.linalg.svd(point, full_matrices=False)
        return U * np.maximum(s - self.strength / weights.flat[0], 0) @ Vt


def residual(blocks, index=0):
    return seen * (blocks[0] - image)


results = {
    solver: minimize_blocks(
        lambda blocks: np.sum(residual(blocks) ** 2) / 2,
        [np.zeros_like(image)],
        jac=residual,
        terms=NuclearNorm(0.4),
        solver=solver,
    )
    for solver in ["palm", "iggbpl"]
}
(completed,) = results["iggbpl"].x
error = np.linalg.norm((completed - image)[~seen]) / np.linalg.norm(image[~seen])
print(f"Relative error on the unseen pixels: {error:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
for ax, picture in zip(axes, [seen * image, completed], strict=False):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set_axis_off()
display = ConvergenceDisplay({name: r.history for name, r in results.items()}).plot(axes[2])
