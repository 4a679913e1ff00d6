"""A change inside numba costs speed, and nothing else."""

import re
from pathlib import Path

import numpy as np
import pytest
from numba.core import event
from numpy.testing import assert_allclose
from scipy import sparse

import skggbpl
from skggbpl._data.nonzeros import count_by_column
from tests.helpers import counts, estimator_for, ignore_fit_warnings, noisy, run_python

CHANGES = {
    "a module": "sys.modules['numba.misc.appdirs'] = None",
    "a method": "del numba.core.compiler.CompileResult._reduce",
    "a meaning": "numba.core.compiler.CompileResult._rebuild = classmethod(lambda *_: 1 / 0)",
}
PROGRAM = """
import sys, warnings, numba.core.compiler
{}
with warnings.catch_warnings(record=True, action="always") as caught:
    import skggbpl
    from tests.kernels import test_jit
    print(*test_jit.{}())
print(*(each.message for each in caught if "numba" in str(each.message)), sep="|")
"""


def a_count():
    return count_by_column(np.tri(2, 3))


def objectives():
    """One fit is annealed, and the other steps its rows by Newton's method."""
    fits = [
        (noisy((60, 40)), {"n_components": 12}),
        (sparse.coo_array(counts((12, 6, 5))), {"beta_loss": 1, "sparsity": None}),
    ]
    return [estimator_for(X, tol=1e-2, **params).fit(X).objective_ for X, params in fits]


def after(change, function, cache):
    program = PROGRAM.format(change, function.__name__)
    *_, results, warnings = run_python(program, {"NUMBA_CACHE_DIR": str(cache)}).splitlines()
    return [*map(float, results.split())], warnings


@pytest.mark.slow
@pytest.mark.parametrize("change", ["a method", "a meaning"])
def test_a_change_is_one_warning(change, tmp_path):
    results, warnings = after(CHANGES[change], a_count, tmp_path)
    assert results == [2, 1, 0]
    assert re.fullmatch(r"skggbpl does not know the internals of numba[^|]*", warnings)


@pytest.mark.slow
@ignore_fit_warnings
def test_plain_numba_gives_the_same_fits(tmp_path):
    results, warnings = after(CHANGES["a module"], objectives, tmp_path)
    assert warnings
    assert_allclose(results, objectives(), rtol=1e-6)


def test_a_fit_needs_no_events(X, monkeypatch):
    expected = estimator_for(X).fit(X).objective_
    monkeypatch.delattr(event, "install_listener")
    assert estimator_for(X, verbose=1).fit(X).objective_ == expected


def test_numbas_private_names_are_in_one_module():
    private = re.compile(r"numba\.(core|misc)(?! import event$)", re.MULTILINE)
    files = Path(skggbpl.__file__).parent.rglob("*.py")
    assert [each.name for each in files if private.search(each.read_text())] == ["internals.py"]


@ignore_fit_warnings
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.slow
def test_a_read_only_x_compiles_nothing_more(store):
    X = store(np.random.default_rng(0).random((400, 400)))
    model = estimator_for(X, 160, sparsity=0.02, init="uniform", max_iter=1)
    expected = model.fit_transform(X)
    for array in [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X]:
        array.setflags(write=False)
    with event.install_recorder("numba:compiler_lock") as seen:
        assert_allclose(model.fit_transform(X), expected)
    assert not seen.buffer
