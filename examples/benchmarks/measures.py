"""What each field asks of its components."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.special import rel_entr
from sklearn.metrics import normalized_mutual_info_score


def _cosines(found, true):
    found, true = (a / (np.linalg.norm(a, axis=1, keepdims=True) + 1e-300) for a in (found, true))
    return np.minimum(found @ true.T, 1)


def degrees(found, true):
    """The mean angle between rows, matched one to one."""
    angles = np.degrees(np.arccos(_cosines(found, true)))
    return angles[linear_sum_assignment(angles)].mean()


def matched_cosine(found, true):
    cosines = _cosines(found, true)
    return cosines[linear_sum_assignment(cosines, maximize=True)].mean()


def worst_cosine(found, true):
    cosines = _cosines(found, true)
    return cosines[linear_sum_assignment(cosines, maximize=True)].min()


def agreement(labels, codes, components):
    """The normalised mutual information of the labels and each sample's largest component."""
    sizes = codes * components.reshape(len(components), -1).sum(axis=1)
    return normalized_mutual_info_score(labels, sizes.argmax(axis=1))


def coherence(topics, X):
    """The mean normalised pointwise mutual information between a topic's ten top words."""
    present, pairs = sparse.csc_array(X > 0, dtype=float), np.triu_indices(10, 1)

    def of_topic(weights):
        columns = present[:, np.argsort(-weights)[:10]]
        joint = (columns.T @ columns).toarray() / X.shape[0] + 1e-12
        apart = np.outer(joint.diagonal(), joint.diagonal())
        return np.mean(np.log(joint / apart)[pairs] / -np.log(joint[pairs]))

    return np.mean([of_topic(weights) for weights in topics])


def shares(codes, components):
    sizes = codes * components.sum(axis=1)
    return sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)


def matched_correlation(found, true):
    """The mean correlation between columns, matched one to one."""
    return matched_cosine(*((each - each.mean(axis=0)).T for each in (found, true)))


def support_f1(found, true):
    """The mean over the samples of the F1 score of which components are present."""
    found, true = found > 0, true > 0
    return np.mean(2 * (found & true).sum(axis=1) / (found.sum(axis=1) + true.sum(axis=1)))


def relevance(codes, topics):
    """As `top_features` has it, for any model's topics."""
    p, whole = topics / topics.sum(axis=1, keepdims=True), codes.sum(axis=0) @ topics
    return rel_entr(p, whole / whole.sum() + 1e-300)
