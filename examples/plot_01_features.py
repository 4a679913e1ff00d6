"""
Features for a classifier
=========================

``SparseNMF`` is a transformer, so ``GridSearchCV`` can tune its budget for the task at
hand. Here each digit is described by a few of 24 strokes.
"""

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skggbpl import ComponentsDisplay, SparseNMF

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)

# %%
# ``sparsity`` is the fraction of entries that may be nonzero. A pair gives one value
# for the codes, and one for the components. "auto" picks the tightest budgets that
# keep the error within 5% of a fit with none.

pipeline = make_pipeline(SparseNMF(n_components=24, sparsity="auto", random_state=0), SVC())
grid = {"sparsenmf__sparsity": ["auto", (0.15, 0.3), (0.3, 0.3), (0.6, 0.3)]}
search = GridSearchCV(pipeline, grid, cv=3).fit(X_train, y_train)

pd.DataFrame(search.cv_results_)[["param_sparsenmf__sparsity", "mean_test_score"]]

# %%
# The training codes meet the budget exactly. New samples meet it on average, since each
# is encoded on its own.

features = search.best_estimator_[0]
print(f"Test accuracy: {search.score(X_test, y_test):.3f}")
print(f"Nonzero in the training codes: {(features.transform(X_train) > 0).mean():.1%}")
print(f"Nonzero in the test codes: {(features.transform(X_test) > 0).mean():.1%}")

# %%
# The components with the largest shares of the fit:

display = ComponentsDisplay.from_estimator(features, image_shape=(8, 8))
