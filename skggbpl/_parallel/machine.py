"""How many threads and how much memory this process may use."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import joblib
from threadpoolctl import ThreadpoolController


@functools.cache
def libraries() -> ThreadpoolController:
    return ThreadpoolController()


def n_threads() -> int:
    """The cores, or the container's quota of them; and no more than BLAS or OpenMP may use."""
    # A build with no threads, such as the BLAS inside OpenCV, reports 1 though nobody asked for it.
    limits = [
        library.num_threads
        for library in libraries().lib_controllers
        if getattr(library, "threading_layer", None) not in ("disabled", "sequential")
    ]
    with suppress(KeyError, ValueError):  # Apple's Accelerate, which threadpoolctl cannot see
        limits.append(max(int(os.environ["VECLIB_MAXIMUM_THREADS"]), 0))
    return min([joblib.cpu_count(), *filter(None, limits)])


def memory(root: Path = Path("/")) -> float:
    """The machine's, or the least limit of its control groups; infinite if none is known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files(root):
        with suppress(ValueError, OSError):  # it holds "max", or is not there
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """The files of limits for this process's group and those above it, in cgroup v2 and v1."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            yield root / "sys/fs/cgroup" / controller / folder / name
