"""Every container gives the result of the clean array, in fit and in transform."""

import anndata
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sparse as pydata
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skggbpl import HeldOutSearch
from tests.helpers import estimator_for, hide, ignore_fit_warnings, noisy

pytestmark = ignore_fit_warnings

MATRIX, TENSOR = np.round(3 * noisy((30, 12))), np.round(3 * noisy((20, 6, 5)))


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def messy_coo(X):
    """Shuffled 64-bit indices, every cell in two halves, and explicit zeros."""
    order = np.random.default_rng(0).permutation(2 * X.size)
    coords = np.tile(np.indices(X.shape).reshape(X.ndim, -1), 2)[:, order]
    return sparse.coo_array((np.tile(X.ravel() / 2, 2)[order], tuple(coords)), X.shape)


def messy_csr(X):
    indices = np.tile(np.arange(X.shape[1])[::-1], 2 * len(X))
    values = np.tile(X[:, ::-1] / 2, 2).ravel().astype(float)
    return sparse.csr_array((values, indices, np.arange(len(X) + 1) * 2 * X.shape[1]))


ANY_ORDER = {
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=-1)[..., ::2],
    "big-endian": lambda X: X.astype(">f8"),
    "object": lambda X: X.astype(object),
    "object with nulls": lambda X: np.where(np.isnan(X), np.array(pd.NA), X.astype(object)),
    "masked": np.ma.masked_invalid,
    "xarray": xr.DataArray,
    "coo": sparse.coo_array,
    "messy coo": messy_coo,
    "pydata COO": pydata.COO.from_numpy,
    "pydata GCXS": pydata.GCXS.from_numpy,
    "float16": lambda X: X.astype(np.float16),
}
TABLES = {
    "pandas": pd.DataFrame,
    "pandas nullable": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "Float64"}),
    "pandas object": lambda X: pd.DataFrame(X).astype({0: "Int64"}).astype(object),
    "pandas sparse": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "pandas sparse NaN": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float)),
    "pandas part sparse": lambda X: pd.DataFrame(X).astype({0: pd.SparseDtype(float, 0)}),
    "polars": lambda X: pl.DataFrame(X, nan_to_null=True).cast({"column_0": pl.Int32}),
    "messy csr": messy_csr,
    "Arrow": lambda X: pa.Table.from_pandas(
        pd.DataFrame(X).rename(columns=str).astype({"0": "Int64"})
    ),
    "pandas Arrow": lambda X: pd.DataFrame(X).convert_dtypes(dtype_backend="pyarrow"),
    "AnnData": anndata.AnnData,
    "AnnData sparse": lambda X: anndata.AnnData(sparse.csr_matrix(X)),
    **{
        name: getattr(sparse, name)
        for kind in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
        for name in (f"{kind}_array", f"{kind}_matrix")
    },
}


def assert_same_result(container, clean):
    expected, model = (estimator_for(clean, 3, max_iter=10) for _ in range(2))
    codes = expected.fit_transform(clean)
    assert_allclose(model.fit_transform(container), codes, atol=1e-7)
    assert_allclose(model.transform(container), codes, atol=1e-7)
    assert_allclose(model.components_, expected.components_, atol=1e-7)


@pytest.mark.parametrize("hidden", [0, 0.1])
@pytest.mark.parametrize("clean", [MATRIX, TENSOR], ids=["matrix", "tensor"])
@pytest.mark.parametrize("name", ANY_ORDER)
@pytest.mark.slow
def test_containers_of_any_order(name, clean, hidden):
    clean = hide(clean, hidden)
    assert_same_result(ANY_ORDER[name](clean), clean)


@pytest.mark.parametrize("hidden", [0, 0.1])
@pytest.mark.parametrize("name", TABLES)
def test_tables_and_sparse_formats(name, hidden):
    clean = hide(MATRIX, hidden)
    assert_same_result(TABLES[name](clean), clean)


@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("dtype", ["bool", "uint8", "int8", "int16", "uint32", "int64", "uint64"])
def test_integers_and_booleans(dtype, store):
    X = TENSOR.astype(dtype)
    assert_same_result(store(X), X.astype(float))


def test_dense_data_that_is_nearly_all_zeros():
    X = noisy((60, 50)) * (np.random.default_rng(0).random((60, 50)) < 0.03)
    assert_same_result(sparse.csr_array(X), X)


def test_memory_map(tmp_path):
    np.save(tmp_path / "X.npy", TENSOR)
    assert_same_result(np.load(tmp_path / "X.npy", mmap_mode="r"), TENSOR)


def test_values_under_a_mask_are_never_read():
    clean = hide(MATRIX, 0.2)
    masked = np.ma.array(np.nan_to_num(clean, nan=-99).astype(int), mask=np.isnan(clean))
    assert_same_result(masked, clean)


@pytest.mark.parametrize("store", [messy_coo, messy_csr])
def test_sparse_input_is_not_tidied_in_place(store):
    X = store(MATRIX)
    estimator_for(X, max_iter=1).fit(X)
    assert_array_equal(X.data, store(MATRIX).data)


@pytest.mark.parametrize("store", [pd.DataFrame, pl.DataFrame, sparse.csr_array, xr.DataArray])
def test_float32_stays_in_any_container(store):
    X = store(MATRIX.astype(np.float32))
    assert estimator_for(X, max_iter=1).fit_transform(X).dtype == np.float32


def stored_in(library, folder, X):
    if library == "zarr":
        zarr.save_array(folder / "X.zarr", X)
        return zarr.open_array(folder / "X.zarr")
    if library == "h5py":
        return h5py.File(folder / "X.h5", "w").create_dataset("X", data=X)
    anndata.AnnData(sparse.csr_matrix(X) if "sparse" in library else X).write_h5ad(
        folder / "X.h5ad"
    )
    backed = anndata.read_h5ad(folder / "X.h5ad", backed="r")
    return backed.X if library.endswith(".X") else backed


@pytest.mark.parametrize("library", ["zarr", "h5py", "backed", "backed sparse", "backed sparse.X"])
def test_arrays_on_disk(library, tmp_path):
    assert_same_result(stored_in(library, tmp_path, MATRIX), MATRIX)


def test_a_group_of_arrays_says_what_to_pass(tmp_path):
    with h5py.File(tmp_path / "X.h5", "w") as file, pytest.raises(ValueError, match=r"X\[name\]"):
        estimator_for(MATRIX).fit(file)


@pytest.mark.parametrize("make", ["tensor", "sptensor"])
def test_pyttb(make):
    dense = pytest.importorskip("pyttb").tensor(np.asfortranarray(TENSOR))
    assert_same_result(dense if make == "tensor" else dense.to_sptensor(), TENSOR)


@pytest.mark.parametrize("change", ["requires_grad_", "to_sparse"])
def test_torch(change):
    assert_same_result(getattr(pytest.importorskip("torch").tensor(TENSOR), change)(), TENSOR)


@pytest.mark.parametrize("name", [*ANY_ORDER, *TABLES])
@pytest.mark.slow
def test_the_held_out_search_takes_what_fit_takes(name):
    clean = hide(MATRIX, 0.1)
    model = estimator_for(clean, max_iter=3)
    expected, search = (
        HeldOutSearch(model, {"n_components": [2]}, n_splits=1, random_state=0).fit(X)
        for X in (clean, (ANY_ORDER | TABLES)[name](clean))
    )
    assert search.best_score_ == pytest.approx(expected.best_score_)
