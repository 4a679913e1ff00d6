import gc
import itertools
import os

import numpy as np
import pytest
from hypothesis import settings

from skggbpl._factorisation.steps import coordinate, linearised
from skggbpl._solver.iteration import iterate

from .helpers import DISCARDED_RISES, noisy

# The same examples in every run; the first call of a kernel may compile it.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


# Idle BLAS threads spin, and would take the cores from the other workers, which inherit this.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def pytest_collection_finish():
    gc.freeze()  # or every collection would walk through all that has been imported


def pytest_addoption(parser):
    parser.addoption("--products", action="store_true", help="every combination of parameters")


def pytest_collection_modifyitems(config, items):
    """Of each test's grid, run only enough cases to cover every pair of its parameters' values."""
    if not config.getoption("--products"):
        grids = itertools.groupby(items, lambda item: (item.path, item.originalname))
        items[:] = [item for _, grid in grids for item in covering(list(grid))]


def covering(grid):
    """Greedily: each next case is the one that has most pairs which no earlier one has."""
    left, chosen = {item: pairs_of(item) for item in grid}, set()
    while left := {item: pairs for item, pairs in left.items() if pairs}:
        chosen.add(best := max(left, key=lambda item: len(left[item])))
        left = {item: pairs - left[best] for item, pairs in left.items()}
    return [item for item in grid if item in chosen]


def pairs_of(item):
    params = item.callspec.params if hasattr(item, "callspec") else {}
    values = [(name, id(value)) for name, value in params.items()]
    return set(itertools.combinations(values, 2)) or {item.name}


@pytest.fixture(params=[(40, 24), (30, 9, 8)], ids=["matrix", "tensor"])
def X(request):
    return noisy(request.param)


@pytest.fixture(autouse=True)
def record_discarded_rises(monkeypatch):
    def recording(problem, *args):
        half_digits = np.sqrt(np.finfo(problem.data.dtype).eps)
        for state in iterate(problem, *args):
            DISCARDED_RISES.append(state.discarded_rise / (half_digits * problem.noise or 1))
            yield state

    DISCARDED_RISES.clear()
    for module in (coordinate, linearised):
        monkeypatch.setattr(module, "iterate", recording)
