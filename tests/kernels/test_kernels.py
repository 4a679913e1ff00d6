"""The fast paths against plain NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl._data import dense
from skggbpl._data.algebra import without
from skggbpl._data.local import local_data
from skggbpl._factorisation.losses import rowwise
from skggbpl._kernels import lowering
from skggbpl._kernels.vectors import add_rows, gather_columns, pointer
from skggbpl._parallel import threads
from tests.paper import khatri_rao

TOLERANCES = [(np.float64, 1e-11), (np.float32, 1e-3)]


@pytest.fixture(autouse=True)
def split_even_small_work(monkeypatch):
    monkeypatch.setattr(threads, "SMALL_WORK", 2)
    with threads.team():
        yield


@numba.njit
def compiled_add_rows(out, matrix, rows, weights):
    add_rows(out, matrix, pointer(rows), pointer(weights), len(rows))


@pytest.mark.parametrize(("dtype", "rtol"), TOLERANCES)
def test_add_rows_at_every_width_stays_within_its_output(dtype, rtol):
    rng = np.random.default_rng(0)
    matrix, weights = rng.random((9, 270), dtype), rng.random(5, dtype)
    rows = np.uint32([8, 0, 3, 3, 5])
    for width in range(270):
        ours, plain = np.ones((2, 270), dtype)
        compiled_add_rows(ours[:width], matrix, rows, weights)
        add_rows(plain[:width], matrix, rows, weights, len(rows))
        assert_allclose(ours, plain, rtol=rtol)


def thin(rng, shape, density, dtype=float):
    return (rng.random(shape) * (rng.random(shape) < density)).astype(dtype)


@pytest.mark.parametrize(("dtype", "atol"), TOLERANCES)
@pytest.mark.parametrize("keep_zeros", [False, True])
@pytest.mark.parametrize(("rank", "batch_bytes"), [(1, 10**9), (70, 10**9), (5, 0), (70, 0)])
def test_sweeps_are_coordinate_descent(rank, batch_bytes, keep_zeros, dtype, atol, monkeypatch):
    monkeypatch.setattr(rowwise, "_BATCH_BYTES", batch_bytes)
    rng = np.random.default_rng(0)
    other = thin(rng, (200, rank), 0.3)
    other[:, 3::9] = 0
    hessian, start = other.T @ other, thin(rng, (130, rank), 0.3, dtype)
    target = (thin(rng, (130, rank), 0.4) @ hessian).astype(dtype)

    swept = rowwise.sweep(start, target, hessian, 1.01, 2, keep_zeros)

    expected = start * (hessian.diagonal() > 0).astype(float)
    for j in [*range(rank)] * 2:
        if j % 32 == 0:  # a row at a time, the zeros that may move are picked once a block
            may_move = (expected > 0) | (target > expected @ hessian) | (batch_bytes > 0)
        slope = target[:, j] - expected @ hessian[j]
        moves = expected[:, j] > 0 if keep_zeros else may_move[:, j]
        expected[:, j] += moves * slope / (1.01 * hessian[j, j] or np.inf)
        expected[:, j] = expected[:, j].clip(0)
    assert swept.dtype == dtype
    assert_allclose(swept, expected, atol=atol)


@pytest.mark.parametrize(("dtype", "rtol"), TOLERANCES)
@pytest.mark.parametrize("density", [0, 0.02, 0.9])
@pytest.mark.parametrize(
    ("store", "shape"),
    [(sparse.csr_array, (210, 130)), (np.asarray, (210, 130)), (np.asarray, (20, 110, 9))],
)
def test_products_with_wide_and_nearly_empty_factors(
    store, shape, density, dtype, rtol, monkeypatch
):
    monkeypatch.setattr(dense, "SMALL_WORK", 0)
    rng = np.random.default_rng(0)
    X = thin(rng, shape, 0.5, dtype)
    data = local_data(store(X), shape[1:], if_negative=None)
    factors = [thin(rng, (n, 141), density, dtype) for n in shape]
    for mode, factor in enumerate(factors):
        others = without(factors, mode)
        expected = np.moveaxis(X, mode, 0).reshape(shape[mode], -1) @ khatri_rao(others)
        assert_allclose(data.mttkrp(others, mode), expected, rtol=rtol)
        assert_allclose(data.factor_gram(factor), factor.T @ factor, rtol=rtol)


def test_a_product_is_forgotten_with_its_factor():
    data = local_data(np.eye(3), (3,), if_negative=None)
    for value in range(20):  # Python reuses the identity of a freed array
        assert_array_equal(data.mttkrp([np.full((3, 1), value, float)], 0), value)
        assert_array_equal(data.factor_gram(np.full((3, 1), value, float)), 3 * value**2)
    assert not data._memory


@pytest.mark.parametrize("bits", [128, 256, 512])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_are_gathered_with_registers_of_every_width(dtype, bits, monkeypatch):
    def register(context, kind):
        return lowering.ir.VectorType(context.get_data_type(kind), bits // kind.bitwidth)

    monkeypatch.setattr(lowering, "_register", register)
    gather = numba.njit(lambda out, M, i: gather_columns(out, M, pointer(i), len(i), False))
    rng = np.random.default_rng(0)
    matrix, rows = rng.random((50, 32), dtype), rng.integers(50, size=21, dtype=np.uint32)
    gather(out := np.zeros((32, 32), dtype)[:19], matrix, rows)
    assert_array_equal(out[:, :24], matrix[np.pad(rows, (0, 3), "edge"), :19].T)
