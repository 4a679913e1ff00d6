"""
Topics that serve a classifier
==============================

With ``target_weight`` above 0, the components also serve to predict y. That matters most when they
are few. The documents are the descriptions of SciPy's functions, and the labels are their modules.
"""

import inspect

import pandas as pd
from scipy import linalg, ndimage, optimize, signal, stats
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer
from sklearn.svm import SVC

from skggbpl import ComponentsDisplay, SparseNMF

functions = [
    (inspect.getdoc(function).split("Parameters")[0], module.__name__)
    for module in (linalg, ndimage, optimize, signal, stats)
    for _, function in inspect.getmembers(module, inspect.isfunction)
    if function.__doc__
]
documents, modules = zip(*functions, strict=True)
train, test, y_train, y_test = train_test_split(documents, modules, random_state=0)

words = TfidfVectorizer(stop_words="english", token_pattern=r"\b[a-z]{3,}\b", sublinear_tf=True)
pipeline = make_pipeline(words, SparseNMF(alpha="auto", random_state=0), Normalizer(), SVC())
grid = {"sparsenmf__n_components": [8, 40], "sparsenmf__target_weight": [0, 0.3]}
search = GridSearchCV(pipeline, grid, cv=3).fit(train, y_train)
print(f"Test accuracy of the best: {search.score(test, y_test):.3f}")

pd.DataFrame(search.cv_results_["params"]).assign(accuracy=search.cv_results_["mean_test_score"])

# %%
# The largest topics of the best model:

words, topics = search.best_estimator_[0], search.best_estimator_[1]
display = ComponentsDisplay.from_estimator(
    topics, feature_names=words.get_feature_names_out(), components=range(8), n_top=6
)
