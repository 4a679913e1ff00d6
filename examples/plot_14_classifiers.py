"""
Let the labels shape the features
=================================

With ``target_weight`` above 0, the components also serve to predict y. That matters most when they
are few. Keep the estimator inside the Pipeline, so that it never sees a test fold's labels.
"""

import inspect

import pandas as pd
from scipy import linalg, ndimage, optimize, signal, stats
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skggbpl import ComponentsDisplay, SparseNMF


def search(X, y, first_steps, grid):
    """Tune the features on three quarters of the samples, and test them on the rest."""
    X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
    pipeline = make_pipeline(*first_steps, StandardScaler(), LogisticRegression(max_iter=1000))
    found = GridSearchCV(pipeline, grid, cv=3).fit(X_train, y_train)
    scores = pd.DataFrame(found.cv_results_["params"])
    print(scores.assign(accuracy=found.cv_results_["mean_test_score"].round(3)))
    print(f"Test accuracy of the best: {found.score(X_test, y_test):.3f}")
    return found.best_estimator_


# %%
# Images
# ------
# Here each digit has about three of ten components.

grid = {"sparsenmf__target_weight": [0, 0.3, 1]}
best = search(*load_digits(return_X_y=True), [SparseNMF(10, random_state=0)], grid)

display = ComponentsDisplay.from_estimator(best["sparsenmf"], image_shape=(8, 8))

# %%
# Text
# ----
# The documents are the descriptions of SciPy's functions, and the labels are their modules.
# ``alpha="auto"`` is a ridge that keeps a high rank from fitting noise.

functions = [
    (inspect.getdoc(function).split("Parameters")[0], module.__name__)
    for module in (linalg, ndimage, optimize, signal, stats)
    for _, function in inspect.getmembers(module, inspect.isfunction)
    if function.__doc__
]
documents, modules = zip(*functions, strict=True)

words = TfidfVectorizer(stop_words="english", token_pattern=r"\b[a-z]{3,}\b", sublinear_tf=True)
grid = {"sparsenmf__n_components": [8, 40], "sparsenmf__target_weight": [0, 0.3]}
best = search(documents, modules, [words, SparseNMF(alpha="auto", random_state=0)], grid)

# %%
# The largest topics of the best model:

for topic in best["sparsenmf"].top_features(5, best[0].get_feature_names_out())[:8]:
    print(", ".join(topic))
