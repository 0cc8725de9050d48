"""Names for the arrays that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Words = NDArray[np.uint64]
Bytes = bytes | bytearray | memoryview

EPS = 2.0**-52
EXACT_LIMIT = 2.0**53  # whole numbers below this add without rounding


def frozen(array: Array, dtype: type) -> Array:
    """A contiguous, aligned, read-only view or copy. Numba compiles once for each mix of those flags."""
    view = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view
