"""
From X to a tuned classifier
============================

We have 1797 images of handwritten digits, and want a classifier whose features we can look at.
Each digit is to be described by a few strokes.
"""

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skggbpl import ComponentsDisplay, SparseNMF

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
print(f"Accuracy on the pixels: {SVC().fit(X_train, y_train).score(X_test, y_test):.3f}")

# %%
# Features
# --------
# ``sparsity`` is the largest fraction of entries that may be nonzero, in the codes and in the
# components. The training codes meet it exactly, and those of new samples on average.

features = SparseNMF(n_components=20, sparsity=0.3, random_state=0)
codes = features.fit_transform(X_train)
print(f"Nonzero in the training codes: {(codes > 0).mean():.1%}")
print(f"Nonzero in the test codes: {(features.transform(X_test) > 0).mean():.1%}")

# %%
# A tuned classifier
# ------------------
# ``target_weight`` lets the labels shape the components, and ``alpha="auto"`` keeps those from
# fitting noise. Inside the Pipeline, the estimator never sees a test fold's labels.

pipeline = make_pipeline(SparseNMF(alpha="auto", target_weight=0.3, random_state=0), SVC())
grid = {"sparsenmf__n_components": [20, 40], "sparsenmf__sparsity": [0.2, 0.3]}
search = GridSearchCV(pipeline, grid, cv=3).fit(X_train, y_train)
print(f"Accuracy on the best codes: {search.score(X_test, y_test):.3f}")

pd.DataFrame(search.cv_results_["params"]).assign(accuracy=search.cv_results_["mean_test_score"])

# %%
# Its parts
# ---------
# The codes do about as well as the pixels, and each says how much of a stroke a digit holds. These
# are the strokes with the largest shares of the fit:

display = ComponentsDisplay.from_estimator(search.best_estimator_[0], image_shape=(8, 8))
