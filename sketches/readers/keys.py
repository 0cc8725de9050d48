"""Text keys become indices by a hash, so no dictionary is kept."""

from typing import Any

import numpy as np

from sketches.arrays import Array, frozen
from sketches.batch import Updates
from sketches.hashing import text_indices


def indexed(updates: Updates) -> Updates:
    if isinstance(updates.rows, np.ndarray):
        return updates
    return Updates(_hashed(updates.rows), _hashed(updates.cols), updates.deltas)


def _hashed(column: Any) -> Array:
    """Of an Arrow array of large strings."""
    if not len(column):
        return np.empty(0, np.int64)
    _, offsets, utf8 = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    return text_indices(frozen(np.frombuffer(utf8, np.uint8), np.uint8), frozen(bounds, np.int64))
