"""
Your own problem: sparse PCA
============================

``minimize_blocks`` takes any smooth function with a nonsmooth term on each block. Here
centred digits are approximated by ``scores @ loadings.T``. The loadings have a sign and
a budget; the scores are free, but for a small ridge.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from skggbpl import DiagonalMetric, L0Budget, MatrixMetric, minimize_blocks

X = load_digits().data
X = X - X.mean(axis=0)
rank, ridge = 6, 1e-3


def loss(blocks):
    scores, loadings = blocks
    penalty = ridge * (np.sum(scores**2) + np.sum(loadings**2))
    return (np.sum((scores @ loadings.T - X) ** 2) + penalty) / 2


def hessian(blocks, index):
    other = blocks[1 - index]
    return other.T @ other + ridge * np.eye(rank)


def gradient(blocks, index):
    return blocks[index] @ hessian(blocks, index) - (X.T if index else X) @ blocks[1 - index]


# %%
# Each block has its own metric. The scores can take the whole Hessian. A budget has an
# exact step only under a diagonal metric; the Hessian's absolute row sums make one that
# majorises it, so both constants are 1.

metrics = [
    MatrixMetric(hessian, constant=1),
    DiagonalMetric(lambda blocks, index: np.abs(hessian(blocks, index)).sum(axis=1), constant=1),
]
budget = L0Budget(10 * rank)
axes_of_pca = np.linalg.svd(X, full_matrices=False)[2][:rank].T
start = [X @ axes_of_pca, budget.prox(axes_of_pca, np.ones_like(axes_of_pca))]

result = minimize_blocks(loss, start, jac=gradient, terms=[None, budget], metrics=metrics, tol=1e-5)

scores, loadings = result.x
print(f"{result.message} Stationarity: {result.stationarity:.2g}")
for name, S, L in [("Sparse", scores, loadings), ("Plain", X @ axes_of_pca, axes_of_pca)]:
    explained = 1 - np.var(X - S @ L.T) / np.var(X)
    print(f"{name}: {np.count_nonzero(L)} loadings explain {explained:.1%} of the variance")

figure, axes = plt.subplots(1, rank, figsize=(8, 1.6), layout="constrained")
for ax, loading in zip(axes, loadings.T, strict=True):
    peak = np.abs(loading).max()
    ax.imshow(loading.reshape(8, 8), cmap="RdBu", vmin=-peak, vmax=peak)
    ax.set(xticks=[], yticks=[])
