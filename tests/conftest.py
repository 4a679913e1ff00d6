import numpy as np
import pytest
from hypothesis import settings

from skggbpl._factorisation.steps import coordinate, linearised
from skggbpl._solver.iteration import iterate

from .helpers import DISCARDED_RISES, noisy

# The same examples in every run; the first call of a kernel may compile it.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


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
