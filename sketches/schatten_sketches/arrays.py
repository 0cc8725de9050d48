"""Names for the arrays that pass between modules."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Words = NDArray[np.uint64]
Bytes = bytes | bytearray | memoryview

EPS = 2.0**-52
EXACT_LIMIT = 2.0**53  # whole numbers below this add without rounding
MAX_SUM = 1e250  # far past any real one, and far short of overflow


def frozen(array: Array, dtype: type) -> Array:
    """Return a contiguous, aligned, read-only view or copy. Numba compiles once for each mix of those flags."""
    view: Array = np.ascontiguousarray(array, dtype)
    view = view.view() if view.flags.aligned else view.copy()
    view.setflags(write=False)
    return view


def unit_near(size: float) -> float:
    """Return a power of two just above it. Dividing by that rounds nothing, and keeps squares within range."""
    return math.ldexp(1, min(max(math.frexp(size)[1], -1000), 1023))
