"""
A budget, against L1 and against thresholding
=============================================

There are two usual ways to sparse factors: tune an L1 penalty, or fit freely and zero
the small entries. We compare them with an exact budget at equal nonzeros: for each
penalty, the other two get just the counts that it happened to give.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF

from skggbpl import SparseNMF

X, rank = load_digits().data, 16


def error(W, H):
    return np.linalg.norm(X - W @ H) / np.linalg.norm(X)


def threshold(factor, count):
    return np.where(factor >= np.sort(factor, axis=None)[-count], factor, 0)


def fit_nmf(penalty):
    model = NMF(rank, alpha_W=penalty, l1_ratio=1, max_iter=3000, tol=1e-3, random_state=0)
    return model.fit_transform(X), model.components_


# Thresholding is fairest where a small entry also carries little of the model.
free_W, free_H = fit_nmf(0)
W_scale, H_scale = (np.linalg.norm(free_H, axis=1), np.linalg.norm(free_W, axis=0)[:, None])

rows = []
for penalty in [0.01, 0.04, 0.06, 0.15, 0.25]:
    W, H = fit_nmf(penalty)
    counts = int(np.count_nonzero(W)), int(np.count_nonzero(H))
    cut_W = threshold(free_W * W_scale, counts[0]) / W_scale
    cut_H = threshold(free_H * H_scale, counts[1]) / H_scale
    budget = SparseNMF(rank, sparsity=None, max_nonzeros=counts, random_state=0).fit(X)
    density = sum(counts) / (W.size + H.size)
    rows.append([density, error(W, H), error(cut_W, cut_H), budget.relative_error_])
table = np.array(sorted(rows))

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(table[:, 0], table[:, 1:], marker="o", label=["L1 penalty", "Thresholding", "Exact budget"])
ax.set(xlabel="Fraction of entries that are nonzero", ylabel="Relative error")
legend = ax.legend()
