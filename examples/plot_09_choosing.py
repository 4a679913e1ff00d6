"""
Which rank, and which budget?
=============================

The error on the training data only falls as a model grows. The error on cells that the
fit did not see turns up again, once the model begins to fit noise.
"""

import pandas as pd
from sklearn.datasets import load_digits

from skggbpl import HeldOutDisplay, HeldOutSearch, SparseNMF

X = load_digits().data[:500]

# %%
# A small ridge keeps a component from taking a wild weight where its pixels are hidden.
# Read the rank off the line with no budget: under a fraction, a higher rank also buys nonzeros.

grid = {"n_components": [4, 8, 16, 24, 40], "sparsity": [0.3, None]}
search = HeldOutSearch(
    SparseNMF(sparsity=None, alpha=1, tol=1e-3, random_state=0), grid, n_splits=2, random_state=0
).fit(X)

display = HeldOutDisplay.from_estimator(search)
print(search.best_params_)

# %%
# The training score would have chosen the largest model.

columns = ["param_n_components", "param_sparsity", "mean_train_score", "mean_test_score"]
pd.DataFrame(search.cv_results_)[columns].round(3)
