"""How kernels are compiled: by way of numba's `internals` if those work, or by plain numba."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from skggbpl._checks import warn

F = TypeVar("F", bound=Callable[..., Any])

# Casts for kernels. Numba compiles a routine anew for each literal or integer type that it
# is passed, and checks each signed index for being negative.
signed: Any = np.int64
unsigned: Any = np.uint64

# Enough to vectorise sums, while infinities and NaN keep their meaning.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}

try:
    from skggbpl._kernels import internals, lowering

    internals.check(_OPTIONS)
    _is_plain, ROUTINE = False, _OPTIONS | internals.ROUTINE
except Exception as error:  # any name there may be gone, or mean something else
    _is_plain, ROUTINE = True, _OPTIONS
    warn(
        f"skggbpl does not know the internals of numba {numba.__version__} ({error!r:.200}). Fits "
        "are the same, but slower, and each process compiles anew. Upgrade skggbpl, or install "
        "'numba<0.69'.",
        RuntimeWarning,
    )


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the result on disk where that is possible."""
    compiled: Any
    if _is_plain:  # numba's own cache would miss a change to a routine
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    else:
        compiled = internals.cached_kernel(function, _OPTIONS)
    # By its name, a kernel that is sent to a worker finds that worker's cache.
    compiled.__reduce_ex__ = lambda protocol: function.__name__
    return compiled


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    jit: Any = register_jitable if _is_plain else numba.njit
    return jit(**ROUTINE)(function)


def intrinsic(plain: F) -> F:
    """A routine for which `lowering` has better code."""
    (routine if _is_plain else lowering.attach)(plain)
    return plain


@contextmanager
def listening(
    kind: str, on_start: Callable[..., None], on_end: Callable[..., None]
) -> Iterator[None]:
    """Pass numba's events of this kind on. No fit needs them, so none fails for lack of them."""
    with ExitStack() as stack:
        with suppress(Exception):
            from numba.core import event

            methods = {"on_start": staticmethod(on_start), "on_end": staticmethod(on_end)}
            listener = type("Listener", (event.Listener,), methods)()
            stack.enter_context(event.install_listener(kind, listener))
        yield
