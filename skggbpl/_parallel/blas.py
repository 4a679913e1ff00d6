"""Holds BLAS to one thread, in a way that other users of threadpoolctl cannot make permanent.

A pthreads build has one limit for the whole process. Another thread's `threadpool_limits` block
that overlaps ours would save our 1, and restore it once we are gone. So while we hold such a
library, threadpoolctl reads and writes a stand-in for its limit, which takes effect when we leave.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from skggbpl._parallel.machine import libraries


@contextmanager
def held_to_one_thread() -> Iterator[None]:
    shared = _blas(process_wide=True)
    limits = {library.filepath: library.num_threads for library in shared}
    with hold_in_this_thread():
        try:
            for library in shared:
                library.set_num_threads(1)
            with ExitStack() as stack:
                for kind in set(map(type, shared)):
                    stack.enter_context(_standing_in(kind, limits))
                yield
        finally:
            for library in shared:
                library.set_num_threads(limits[library.filepath])


def hold_in_this_thread() -> AbstractContextManager[object]:
    """The other builds keep their limit by thread."""
    paths = [library.filepath for library in _blas(process_wide=False)]
    return libraries().select(filepath=paths).limit(limits=1)


def _blas(process_wide: bool) -> list[Any]:
    return [
        library
        for library in libraries().lib_controllers
        if library.user_api == "blas"
        and (getattr(library, "threading_layer", None) == "pthreads") == process_wide
    ]


@contextmanager
def _standing_in(kind: Any, limits: dict[str, int]) -> Iterator[None]:
    """Make this class of controllers use `limits` for the libraries that it lists."""
    real_get, real_set = kind.get_num_threads, kind.set_num_threads

    def get(library: Any) -> int:
        return limits.get(library.filepath) or real_get(library)

    def set_(library: Any, num_threads: int) -> None:
        if library.filepath in limits:
            limits[library.filepath] = num_threads
        else:
            real_set(library, num_threads)

    kind.get_num_threads, kind.set_num_threads = get, set_
    try:
        yield
    finally:
        kind.get_num_threads, kind.set_num_threads = real_get, real_set
