"""Arrays that grow, and rows taken from them."""

import math
from typing import Any

import numpy as np

_CACHE_LINE = 64  # bytes; vector operations are slower on rows that straddle one


def ensure_capacity(array: np.ndarray, rows: int) -> np.ndarray:
    """The array, or a larger copy of it padded with zeros, so as to have at least ``rows`` rows."""
    if rows <= len(array):
        return array
    shape = max(rows, len(array) * 3 // 2), *array.shape[1:]
    size = math.prod(shape) * array.itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    grown = buffer[-buffer.ctypes.data % _CACHE_LINE :][:size].view(array.dtype).reshape(shape)
    grown[: len(array)] = array
    return grown


def rows_of(array: np.ndarray, rows: Any) -> np.ndarray:
    """``array[rows]``. For an array of indices it uses `take`, which is several times faster."""
    are_indices = isinstance(rows, np.ndarray) and rows.dtype.kind == "i"
    return array.take(rows, axis=0) if are_indices else array[rows]
