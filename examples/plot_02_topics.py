"""
Topics with a fixed number of words
===================================

A budget can cover each component, or each sample. Here a topic has at most eight words,
and a document at most two topics. The documents are the descriptions in scikit-learn's
own reference.
"""

import inspect

from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils import all_estimators

from skggbpl import ComponentsDisplay, SparseNMF

documents = {
    name: inspect.getdoc(estimator).split("Parameters")[0].split("Read more")[0]
    for name, estimator in all_estimators()
}
vectoriser = TfidfVectorizer(
    stop_words="english", token_pattern=r"\b[a-z]{3,}\b", min_df=3, max_df=0.3
)
X = vectoriser.fit_transform(documents.values())
words = vectoriser.get_feature_names_out()

model = SparseNMF(
    12, sparsity=None, max_nonzeros=(2, 8), sparsity_scope=("item", "component"), random_state=0
)
codes = model.fit_transform(X)

# %%
# These are whole topics, not the tops of long lists: every other word has weight 0.

display = ComponentsDisplay.from_estimator(model, feature_names=words)

# %%
# The document that draws most on each topic:

names = list(documents)
for topic, weights in zip(model.top_features(3, words), codes.T, strict=True):
    print(f"{', '.join(topic):45}{names[weights.argmax()]}")
