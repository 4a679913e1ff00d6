"""Scratch arrays, laid out for vector loads."""

import ctypes
from typing import Any

import numpy as np

from skggbpl._typing import Array

CACHE_LINE = 64
# A row's cells are padded to a multiple of this.
LANES = 8


def aligned_empty(n_rows: int, n_columns: int, dtype: Any = float) -> Array:
    """A matrix that is widened so that each row fills whole cache lines.

    Vector loads that straddle two lines run at about half speed.
    """
    itemsize = np.dtype(dtype).itemsize
    width = -(-n_columns * itemsize // CACHE_LINE) * CACHE_LINE
    memory = np.empty(n_rows * width + CACHE_LINE, np.uint8)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % CACHE_LINE
    return np.ndarray((n_rows, width // itemsize), dtype, memory, offset)
