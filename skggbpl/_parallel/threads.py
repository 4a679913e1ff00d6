"""Row-parallel work on ordinary threads.

While a team works, BLAS is held to one thread and the team splits the matrix products
too, so two pools never fight over the cores. A team lives for one call, and there is
one at a time: other callers work alone.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from skggbpl._parallel import blas, machine

T = TypeVar("T")

# In multiply-adds. Below the first, any preparation, such as waking a thread, costs more than it
# saves. Above the second even a slow one pays, such as another slice.
SMALL_WORK, LARGE_WORK = 2e6, 2e7
_BATCH = 2**16
# BLAS needs about this many rows to reach its speed.
_BLAS_ROWS = 128

_local = threading.local()
_cores = threading.Lock()
_held = ExitStack()


def _forget_team() -> None:
    """A forked child has none of its parent's threads, which would have given all this back."""
    global _cores
    _held.close()
    _cores, _local.team = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_team)


@contextmanager
def team(work: float = math.inf) -> Iterator[None]:
    """Let `split` use all the threads that this process is allowed.

    `work` is the most multiply-adds in any one task, where that is known.
    """
    if work < SMALL_WORK / 20 or not (cores := _cores).acquire(blocking=False):
        yield
        return
    try:
        size = machine.n_threads()
        with _held, ThreadPoolExecutor(size, initializer=blas.hold_in_this_thread) as pool:
            _held.enter_context(blas.held_to_one_thread())
            _local.team = pool, size
            yield
    finally:
        _local.team = None
        cores.release()


def n_sharing(n_rows: int, work: float) -> int:
    """How many threads `split` would give such a task."""
    _, size = getattr(_local, "team", None) or (None, 1)
    return int(max(min(size, n_rows, 2 * work // SMALL_WORK), 1))


def split(task: Callable[[slice], T], n_rows: int, work: float, *, even: bool = False) -> list[T]:
    """Run `task` on slices that cover the rows, and return its results in order.

    `work` is the rough number of multiply-adds in all. Unless the rows are `even` in
    cost, there are several slices a thread, so that none waits long for another.
    """
    if work < SMALL_WORK:
        return [task(slice(0, n_rows))]
    pool, size = getattr(_local, "team", None) or (None, 1)
    each = 1 if even else min(max(work // (LARGE_WORK * size), 1), 4)
    count = int(min(each * size, n_rows, 2 * work // SMALL_WORK))
    if pool is None or size == 1 or count < 2:
        return [task(slice(0, n_rows))]

    pending = deque(range(count))
    results: dict[int, T] = {}

    def drain() -> None:
        while True:
            try:
                i = pending.popleft()
            except IndexError:
                return
            results[i] = task(slice(i * n_rows // count, (i + 1) * n_rows // count))

    helpers = [pool.submit(drain) for _ in range(min(size, count) - 1)]
    try:
        drain()
    finally:
        pending.clear()  # after Ctrl-C, helpers end with the slice that they hold
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[i] for i in range(count)]


def split_alike(task: Callable[[slice], None], n_rows: int, work: float) -> None:
    """`split`, into the same slices for any number of threads, so that BLAS rounds alike."""
    most = max(min(n_rows // _BLAS_ROWS, work // LARGE_WORK), 2) if work > SMALL_WORK else 1
    count = 2 ** int(math.log2(most))
    slices = [slice(i * n_rows // count, (i + 1) * n_rows // count) for i in range(count)]
    split(lambda s: [*map(task, slices[s])], count, work)


def in_batches(task: Callable[[slice], T], n_rows: int, size: int) -> list[T]:
    """`split`, for several passes over `size` values. A call gets what stays in the cache."""
    step = max(_BATCH * n_rows // (size or 1), 1)

    def of_slice(s: slice) -> list[T]:
        return [task(slice(i, min(i + step, s.stop))) for i in range(s.start, s.stop or 1, step)]

    return [each for part in split(of_slice, n_rows, 30 * size, even=True) for each in part]


def in_slices(task: Callable[[slice], T], array: Any) -> list[T]:
    """`split`, for one light pass over an array."""
    return split(task, len(array), 10 * array.size, even=True)
