"""Picks the runner for the scheduler that a Dask array would use."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.multiprocessing
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from joblib.externals.loky import ProcessPoolExecutor

from skggbpl._parallel.tasks import Runner


@contextmanager
def runner_for(X: Any) -> Iterator[Runner]:
    get = get_scheduler(collections=[X])
    client = getattr(get, "__self__", None)
    if hasattr(client, "who_has"):
        from skggbpl._parallel.cluster import ClusterRunner, seceded

        with seceded():
            yield ClusterRunner(client)
    elif get is dask.multiprocessing.get and not dask.config.get("pool", None):
        with _pool() as pool:  # Dask would start one for each of a fit's hundreds of calls
            yield Runner(get_scheduler(scheduler=pool))
    else:
        yield Runner(get)


def _pool() -> ProcessPoolExecutor:
    """A pool as Dask's settings describe it. Like Dask's own, it can send a lambda."""
    return ProcessPoolExecutor(
        dask.config.get("num_workers", None) or CPU_COUNT,
        context=dask.multiprocessing.get_context(),
        initializer=dask.config.get("multiprocessing.initializer", None),
    )
