"""Timing and reporting, as all benchmarks do them."""

import argparse
import csv
import multiprocessing
import os
import platform
import statistics
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info

from skggbpl import DegenerateFitWarning, SparseNCP, SparseNMF

HEADER = ["Work", "skggbpl", "Beside", "Ratio"]


def parser(description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--out", type=Path, default=Path("benchmark-results"), help="for tables and plots"
    )
    options.add_argument("--quick", action="store_true", help="tiny sizes, bundled data")
    return options


def quiet() -> None:
    """Benchmarks cut fits short on purpose, and count empty components themselves."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", DegenerateFitWarning)


def ours(X, rank: int, seed: int = 0, **params):
    return (SparseNMF if X.ndim == 2 else SparseNCP)(rank, random_state=seed, **params)


def timed(function, *args, **kwargs):
    """The seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - began, result


def medians(trial, repeats: int) -> list[float]:
    """Of each figure that `trial(seed)` returns. Rivals alternate, and so share the noise."""
    return [statistics.median(figures) for figures in zip(*map(trial, range(repeats)), strict=True)]


def iteration_seconds(X, rank: int, n_iter: int = 10, **params) -> float:
    """The mean over `n_iter` iterations, restarts included."""
    times = ours(X, rank, max_iter=n_iter + 1, tol=0, **params).fit(X).history_["time"]
    return float(np.diff(times).mean())


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes(function, *args) -> int:
    """The most memory that a call holds at once, of what it allocates itself."""
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_gigabytes() -> float:
    """This process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would report the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def by(shape) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def write_table(path: Path, header: list[str], rows) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table = [header, *rows]
    with path.open("w", newline="", encoding="utf-8") as file:
        for stream in (file, sys.stdout):
            csv.writer(stream, lineterminator="\n").writerows(table)
    print(flush=True)


def write_machine(path: Path) -> None:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in info.read_text():
        cpu = info.read_text().split("model name")[1].split(":")[1].splitlines()[0].strip()
    blas = next((lib for lib in threadpool_info() if lib["user_api"] == "blas"), {})
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "numba", "scikit-learn", "tensorly")
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f"Measured on {cpu} with {os.cpu_count()} cores; {blas.get('internal_api')} with "
        f"{blas.get('architecture')} kernels; Python {platform.python_version()}, {packages}.\n"
    )
