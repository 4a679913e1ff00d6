"""Compiled leaves over C-ordered arrays and scalars.

Kernels allocate nothing: the caller passes outputs and scratch in. So they need no
reference counts, which makes calls between them cheap, and compiling quick.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from skggbpl._kernels.cache import KernelCache
from skggbpl._kernels.pipeline import KernelCompiler, RoutineCompiler
from skggbpl._typing import Array

CACHE_LINE = 64

# Casts for kernels. Numba compiles a routine anew for each literal or integer type that it
# is passed, and checks each signed index for being negative.
signed: Any = np.int64
unsigned: Any = np.uint64

_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    # Enough to vectorise sums, while infinities and NaN keep their meaning.
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}
ROUTINE = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": RoutineCompiler}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the result on disk where that is possible."""
    jit: Any = numba.njit
    compiled = jit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    # By its name, a kernel that is sent to a worker finds that worker's cache.
    compiled.__reduce_ex__ = lambda protocol: function.__name__
    return compiled


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    jit: Any = numba.njit
    return jit(**ROUTINE)(function)


def aligned_empty(n_rows: int, n_columns: int, dtype: Any = float) -> Array:
    """Widened so that each row fills whole cache lines.

    Vector loads that straddle two lines run at about half speed.
    """
    itemsize = np.dtype(dtype).itemsize
    width = -(-n_columns * itemsize // CACHE_LINE) * CACHE_LINE
    memory = np.empty(n_rows * width + CACHE_LINE, np.uint8)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % CACHE_LINE
    return np.ndarray((n_rows, width // itemsize), dtype, memory, offset)
