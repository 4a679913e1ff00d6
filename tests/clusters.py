"""Dask clusters on this machine."""

from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster


@contextmanager
def cluster(n_workers=2, processes=False, **options):
    """A client of one-thread workers, with no dashboard."""
    options |= {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "silence_logs": 50,
    }
    with (
        # A worker's own client makes itself the default, and restores that out of turn.
        dask.config.set(scheduler=None),
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, processes=processes, **options
        ) as c,
        Client(c, set_as_default=False) as client,
    ):
        yield client
