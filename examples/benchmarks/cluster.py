"""Fits on a local Dask cluster of two one-thread workers: memory, time and traffic.

From the root of a checkout: python -m examples.benchmarks.cluster
It writes 4.5 GB of made-up data to a temporary folder.
"""

import tempfile
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster, wait
from scipy import sparse
from sklearn.callback import FitCallback

from . import common
from .common import iteration_seconds, medians, ours


@contextmanager
def two_workers(memory_limit):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "memory_limit": memory_limit,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def made_up(n_samples, n_features, n_chunks):
    """Rank 50, with factors that are 40% nonzero, plus noise."""

    def chunk(rows, block_id):
        H = np.random.default_rng(0).uniform(-1.5, 1, (50, n_features)).clip(0)
        rng = np.random.default_rng(1 + block_id[0])
        return rng.uniform(-1.5, 1, (len(rows), 50)).clip(0) @ H + 0.1 * rng.random(rows.shape)

    shape, chunks = (n_samples, n_features), (n_samples // n_chunks, -1)
    return da.empty(shape, chunks=chunks).map_blocks(chunk, meta=np.empty((0, 0)))


def streamed(quick):
    limit, size = (2e9, (400, 50, 4)) if quick else (0.7e9, (280_000, 2000, 140))
    with tempfile.TemporaryDirectory() as folder:
        made_up(*size).to_zarr(folder, compressors=None)
        X = da.from_zarr(folder)
        with two_workers(int(limit)) as client:
            workers = set(client.nthreads())
            model = ours(X, 10, init="uniform", max_iter=3, tol=0)
            seconds, _ = common.timed(model.fit, X)
            peak = max(client.run(common.peak_gigabytes).values())
            lost = len(workers - set(client.nthreads()))
    yield [
        f"{X.nbytes / 1e9:.2f} GB in Zarr, rank 10, {model.n_iter_} iterations",
        f"{seconds:.0f} s; a worker's peak {peak:.2f} GB; {lost} workers lost",
        f"the workers' limits together: {2 * limit / 1e9:.1f} GB",
        f"{X.nbytes / (2 * limit):.1f}x the memory",
    ]


def made_up_counts(n_samples, n_features, n_chunks):
    """Sparse chunks, in which a twentieth of the cells hold a count."""

    def chunk(rows, block_id):
        rng, size = np.random.default_rng(block_id[0]), n_features // 20
        columns = 20 * np.arange(size, dtype=np.int32) + rng.integers(
            20, size=(len(rows), size), dtype=np.int32
        )
        starts = size * np.arange(len(rows) + 1, dtype=np.int32)
        values = 1.0 + rng.poisson(1, columns.size)
        return sparse.csr_array((values, columns.ravel(), starts), (len(rows), n_features))

    rows = da.empty((n_samples, 1), chunks=(n_samples // n_chunks, 1))
    return rows.map_blocks(
        chunk, chunks=(rows.chunks[0], n_features), meta=sparse.csr_array((0, 0))
    )


def _ratios(X, whole, rank, variants, quick):
    size = whole.data.nbytes + whole.indices.nbytes if sparse.issparse(whole) else whole.nbytes
    with two_workers(None):
        X = X.persist()
        wait(X)
        for label, variant in variants.items():

            def trial(seed, variant=variant):
                params = {"n_iter": 2 if quick else 6, "seed": seed, "init": "uniform", **variant}
                return [iteration_seconds(data, rank, **params) for data in (X, whole)]

            spread, local = medians(trial, 1 if quick else 3)
            yield [
                f"{common.by(X.shape)} ({size / 1e9:.1f} GB), rank {rank}, {label}: one iteration",
                f"{spread:.3g} s",
                f"in memory: {local:.3g} s",
                f"{spread / local:.2f}x the time",
            ]


def speed(quick):
    X, rank = (made_up(400, 50, 2), 4) if quick else (made_up(50_000, 5000, 8), 50)
    variants = {"dense": {}} | ({} if quick else {"dense, row_sum": {"metric": "row_sum"}})
    yield from _ratios(X, X.compute(), rank, variants, quick)
    X = made_up_counts(400, 100, 2) if quick else made_up_counts(160_000, 20_000, 8)
    whole = sparse.vstack(dask.compute(*X.to_delayed().ravel()), "csr")
    yield from _ratios(X, whole, rank, {"sparse": {}}, quick)
    X, whole = X[: len(X) // 4], whole[: len(X) // 4]
    divergence = {"sparse, Kullback-Leibler, no budget": {"beta_loss": 1, "sparsity": None}}
    yield from [] if quick else _ratios(X, whole, 20, divergence, quick)


class Traffic(FitCallback):
    """A callback that reads the loopback counter: all that any process sends."""

    def __init__(self):
        self.readings = []

    def on_fit_task_end(self, estimator, context):
        if context.task_name == "iteration":
            counters = psutil.net_io_counters(pernic=True)
            self.readings.append(
                next(c.bytes_sent for name, c in counters.items() if name.lower().startswith("lo"))
            )


def traffic(quick):
    n_samples, n_features, rank = (200, 50, 4) if quick else (10_000, 1000, 20)
    moved = []
    with two_workers(None):
        for scale in (1, 10):
            X, meter = made_up(scale * n_samples, n_features, 8).persist(), Traffic()
            ours(X, rank, init="uniform", max_iter=2 if quick else 11, tol=0).set_callbacks(
                meter
            ).fit(X)
            moved.append(np.diff(meter.readings).mean() / 1e6)
    yield [
        f"{10 * n_samples:,} x {n_features:,} in 8 chunks, rank {rank}: sent in one iteration",
        f"{moved[1]:.2f} MB",
        f"a tenth of the samples: {moved[0]:.2f} MB",
        f"{moved[1] / moved[0]:.2f}x the bytes",
    ]


def main():
    parts = {part.__name__: part for part in (streamed, speed, traffic)}
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    common.quiet()
    common.write_machine(options.out / "cluster-machine.txt")
    for name in options.only:
        rows = list(parts[name](options.quick))
        common.write_table(options.out / f"cluster-{name}.csv", common.HEADER, rows)


if __name__ == "__main__":
    main()
