"""Array types, numeric limits and small array functions that the modules share."""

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
MAX_SUM = 1e250  # far above any real sum, and far below overflow


def frozen(array: Array, dtype: type) -> Array:
    """Return a contiguous, aligned, read-only view or copy. Numba compiles once for each mix of those flags."""
    view: Array = np.ascontiguousarray(array, dtype)
    view = view.view() if view.flags.aligned else view.copy()
    view.setflags(write=False)
    return view


def unit_near(size: float) -> float:
    """Return a power of two just above `size`. Dividing by it is exact, and keeps squares from overflowing."""
    return math.ldexp(1, min(max(math.frexp(size)[1], -1000), 1023))
