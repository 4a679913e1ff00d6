"""Threads, processes, signals and installs."""

import multiprocessing
import os
import platform
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from skggbpl._parallel import machine, threads
from tests import vectorised
from tests.helpers import estimator_for, ignore_fit_warnings, needs_callbacks, noisy, run_python

LARGE = noisy((600, 500), rank=12)  # enough work to be split over threads


def fit_codes(seed):
    return estimator_for(LARGE, 12, max_iter=5, tol=0, random_state=seed).fit_transform(LARGE)


def thread_counts():
    return {info["filepath"]: info["num_threads"] for info in threadpool_info()}


def test_fits_and_transforms_from_several_threads():
    before, expected = thread_counts(), [fit_codes(seed) for seed in range(4)]
    model = estimator_for(LARGE, 12).fit(LARGE)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(fit_codes, range(4))), expected, atol=1e-6)
        for codes in pool.map(model.transform, [LARGE] * 4):
            assert_allclose(codes, model.transform(LARGE), atol=1e-9)
    assert thread_counts() == before


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.slow
def test_fits_in_workers(method):
    expected = fit_codes(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        assert_allclose(pool.submit(fit_codes, 0).result(300), expected, atol=1e-6)


@pytest.mark.parametrize("user_api", ["blas", "openmp"])
def test_thread_limits_are_obeyed(user_api):
    with threadpool_limits(1, user_api), threads.team():
        workers = threads.split(lambda rows: threading.get_ident(), 100, work=1e12)
    assert workers == [threading.get_ident()]


def real_thread_counts():
    """As the libraries have them, behind any stand-in."""
    libraries = machine.libraries().select(internal_api="openblas").lib_controllers
    return [library._get_symbol("openblas_get_num_threads")() for library in libraries]


@contextmanager
def a_fit_elsewhere():
    """A team in another thread, until the block ends."""
    began, may_end = threading.Event(), threading.Event()

    def work():
        with threads.team():
            began.set()
            may_end.wait()

    thread = threading.Thread(target=work)
    thread.start()
    began.wait()
    try:
        yield
    finally:
        may_end.set()
        thread.join()


def team_size_and_thread_counts():
    counts = real_thread_counts()
    with threads.team():
        return len(threads.split(lambda rows: None, 1000, work=1e12, even=True)), counts


@pytest.mark.skipif(os.name != "posix", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_during_a_fit_gets_its_threads():
    expected = team_size_and_thread_counts()
    with a_fit_elsewhere(), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert set(real_thread_counts()) <= {1}
        assert pool.submit(team_size_and_thread_counts).result(60) == expected


@pytest.mark.parametrize("limit", [1, 3])
@pytest.mark.parametrize("fit_is_first", [True, False])
def test_a_limit_that_overlaps_a_fit_leaves_no_trace(limit, fit_is_first):
    before = team_size_and_thread_counts()
    with ExitStack() as first, ExitStack() as second:
        fit = first if fit_is_first else second
        for stack in (first, second):
            stack.enter_context(a_fit_elsewhere() if stack is fit else threadpool_limits(limit))
        first.close()
        assert not fit_is_first or set(real_thread_counts()) <= {limit}
    assert team_size_and_thread_counts() == before


@pytest.mark.parametrize("variable", ["LOKY_MAX_CPU_COUNT", "VECLIB_MAXIMUM_THREADS"])
def test_joblibs_count_of_cores_and_accelerates_limit_are_obeyed(variable, monkeypatch):
    monkeypatch.setenv(variable, "1")  # joblib reads the first beside a container's quota
    assert team_size_and_thread_counts()[0] == 1


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/7", "jobs/memory.max"),
        ("4:memory:/docker/f00\n0::/", "memory/memory.limit_in_bytes"),
        ("4:cpu,memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_a_memory_limit_is_found_in_either_cgroup_version(tmp_path, groups, file):
    files = {"proc/self/cgroup": groups, "sys/fs/cgroup/memory.max": "max"}
    for name, text in {**files, f"sys/fs/cgroup/{file}": "12345\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.memory(tmp_path) == 12345


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@needs_callbacks
@pytest.mark.slow
def test_ctrl_c_ends_a_fit():
    code = """
import os, signal, threading
from tests.helpers import Recorder, estimator_for, noisy
signal.signal(signal.SIGINT, signal.default_int_handler)
def act(iteration):
    if iteration == 0:
        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
X = noisy((600, 500))
model = estimator_for(X, 12, max_iter=10**9, tol=0).set_callbacks(Recorder(act))
try:
    model.fit(X)
except KeyboardInterrupt:
    print("fitted" if hasattr(model, "components_") else "clean")
"""
    assert run_python(code).strip() == "clean"


def test_a_blas_that_was_built_with_no_threads_sets_no_limit(monkeypatch):
    expected = machine.n_threads()
    serial = SimpleNamespace(user_api="blas", threading_layer="disabled", num_threads=1)
    libraries = machine.libraries()
    monkeypatch.setattr(libraries, "lib_controllers", [*libraries.lib_controllers, serial])
    assert machine.n_threads() == expected


@pytest.mark.skipif(platform.machine() != "x86_64", reason="compiles for an older x86")
@pytest.mark.slow
@ignore_fit_warnings
def test_a_cpu_with_no_masks_gets_vector_code_and_the_same_fit(tmp_path):
    env = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    code = """
from tests import vectorised
from tests.kernels import test_kernels
for tolerance in test_kernels.TOLERANCES:
    test_kernels.test_add_rows_at_every_width_stays_within_its_output(*tolerance)
vectorised.main()
"""
    output = run_python(code, env=env)
    figures = {name: float(value) for name, value in map(str.split, output.splitlines())}
    assert figures.pop("objective") == pytest.approx(vectorised.fit().objective_)
    assert min(figures.values()) > 0


@pytest.mark.slow
def test_importing_changes_no_global_state():
    code = """
import os, sys, threading, warnings
import numba, numpy, scipy.optimize, sklearn.callback, sklearn.model_selection, threadpoolctl
def state():
    pools = sorted(map(str, threadpoolctl.threadpool_info()))
    return pools, {**os.environ}, [*warnings.filters], threading.active_count(), numpy.geterr()
before = state()
import skggbpl
assert state() == before
print(sorted({"dask", "matplotlib", "tensorly"} & set(sys.modules)))
"""
    assert run_python(code).strip() == "[]"


@pytest.mark.slow
def test_the_kernels_give_the_same_fit_as_plain_python():
    code = """
from scipy import sparse
from tests.helpers import estimator_for, noisy
for X, scope in [(noisy((12, 9)), "item"), (sparse.coo_array(noisy((8, 6, 5))), "factor")]:
    for params in [{}, {"beta_loss": 1}, {"missing_values": 0, "alpha": 1}]:
        print(estimator_for(X, 3, sparsity_scope=scope, max_iter=5, **params).fit(X).objective_)
"""
    compiled, plain = (run_python(code, env={"NUMBA_DISABLE_JIT": flag}) for flag in "01")
    assert_allclose(*([*map(float, text.split())] for text in (compiled, plain)), rtol=1e-6)


@pytest.mark.slow
def test_after_precompile_every_kernel_is_there_and_no_fit_compiles():
    code = """
import gc, warnings
import numba, numpy as np
from scipy import sparse
import skggbpl
from skggbpl._kernels.internals import _KernelCache
from tests.helpers import SCOPES, counts, estimator_for, hide
warnings.simplefilter("ignore")
skggbpl.precompile()
kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
kernels = [k for k in kernels if isinstance(k._cache, _KernelCache)]
def loaded():
    return {(k.__name__, str(signature)) for k in kernels for signature in k.signatures}
print(len(kernels) > 20, [k.__name__ for k in kernels if not k.signatures])
before = loaded()
for dtype in "fd":
    for X in (counts((50, 9)).astype(dtype), counts((30, 5, 4, 3)).astype(dtype)):
        for form in (np.asarray, sparse.coo_array, lambda X: hide(X, 0.7)):
            for scope, loss in zip(SCOPES * 2, (2, 2, 2, 1, 1.5, 1)):
                estimator_for(X, sparsity_scope=scope, beta_loss=loss).fit(form(X)).score(X)
            estimator_for(X, "infer", sparsity="bic", beta_loss=1, dispersion="auto").fit(form(X))
            estimator_for(X, sparsity="auto", solver="palm", metric="euclidean").fit(form(X))
print(loaded() - before)
"""
    assert run_python(code).splitlines() == ["True []", "set()"]
