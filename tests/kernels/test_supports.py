"""The exact row solver against SciPy and brute force."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, nnls

from skggbpl._factorisation.losses.base import in_full
from skggbpl._factorisation.losses.quadratic import QuadraticRows


def problems(rank, n_features, seed=0):
    rng = np.random.default_rng(seed)
    H, X = rng.random((rank, n_features)) ** 3, rng.random((30, n_features))
    return X, H, QuadraticRows(X @ H.T, H @ H.T)


def losses(X, codes, H):
    return np.sum((X - codes @ H) ** 2, axis=1) / 2


@pytest.mark.parametrize(("rank", "n_features"), [(1, 3), (8, 20), (25, 30), (30, 6)])
def test_minimise_is_nonnegative_least_squares(rank, n_features):
    X, H, rows = problems(rank, n_features)
    codes = rows.minimise()
    assert codes.min() >= 0
    # SciPy 1.15's nnls can stop short where there are more unknowns than equations.
    best = [lsq_linear(H.T, x, (0, np.inf), method="bvls", tol=1e-14).cost for x in X]
    assert_allclose(losses(X, codes, H), best, atol=1e-10)


def test_duplicate_and_empty_components_are_left_out():
    X, H, _ = problems(4, 10)
    padded = np.vstack([H, H, np.zeros((1, 10))])
    codes = QuadraticRows(X @ padded.T, padded @ padded.T).minimise()
    assert_allclose(losses(X, codes, padded), [nnls(H.T, x)[1] ** 2 / 2 for x in X])


def test_saliencies_add_up_to_what_the_code_explains():
    X, H, rows = problems(8, 20)
    codes = rows.minimise()
    saliency = rows.appraise(codes, in_full(0, np.zeros(8)))
    assert_allclose(saliency.sum(axis=1), losses(X, 0 * codes, H) - losses(X, codes, H))


def test_orthogonal_components_have_their_own_gain_as_saliency():
    target, curvature = np.array([[3.0, 0.0, 1.0, 2.0]]), np.array([1.0, 1.0, 2.0, 4.0])
    rows = QuadraticRows(target, np.diag(curvature))
    saliency = rows.appraise(np.zeros((1, 4)), in_full(4, np.array([1.0, 5.0, 0.1, 2.0])))
    assert_allclose(saliency, target**2 / (2 * curvature))


@pytest.mark.parametrize(("charge", "max_size"), [(0.0, 2), (0.1, 6)])
def test_search_comes_close_to_brute_force(charge, max_size):
    X, H, rows = problems(6, 12)
    supports = [s for k in range(1, max_size + 1) for s in itertools.combinations(range(6), k)]
    best = [min(nnls(H[list(s)].T, x)[1] ** 2 / 2 + charge * len(s) for s in supports) for x in X]

    codes = rows.search(np.zeros((30, 6)), np.full((30, 6), charge), max_size)

    sizes = np.count_nonzero(codes, axis=1)
    assert sizes.max() <= max_size
    assert np.mean(np.isclose(losses(X, codes, H) + charge * sizes, best)) >= 0.8


def test_shortcuts_leave_the_cut_as_it_was():
    _, _, rows = problems(40, 120)
    codes, free = rows.minimise(), np.zeros(40)
    exact = rows.appraise(codes, in_full(0, free))
    cutoff = np.quantile(exact[exact > 0], 0.3)
    quick = rows.appraise(codes, in_full(0, free)._replace(ceiling=3 * cutoff))
    assert not np.allclose(quick, exact)
    assert np.mean((quick > 1.01 * cutoff) == (exact > 1.01 * cutoff)) > 0.995


def test_newcomers_come_from_the_steepest_slopes_and_clear_their_floors():
    rows = QuadraticRows(np.array([[1.0, 5.0, 2.0, 4.0, 3.0, 0.5]]), np.eye(6))
    start, free = np.zeros((1, 6)), np.zeros(6)
    shortlisted = rows.appraise(start, in_full(4, free)._replace(outsiders=2))
    assert np.flatnonzero(shortlisted).tolist() == [1, 3]
    above_floor = rows.appraise(start, in_full(4, free)._replace(floors=free + 4))
    assert np.flatnonzero(above_floor).tolist() == [1, 3, 4]
