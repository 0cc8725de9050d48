"""Text keys become indices by a hash, so no dictionary is kept."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sketches.arrays import Array, frozen
from sketches.batch import Batch, Updates
from sketches.hashing import text_indices

AnyBatch = TypeVar("AnyBatch", bound=Batch)


def indexed(batch: AnyBatch) -> AnyBatch:
    if not isinstance(batch, Updates) or isinstance(batch.rows, np.ndarray):
        return batch
    return replace(batch, rows=_hashed(batch.rows), cols=_hashed(batch.cols))


def _hashed(column: Any) -> Array:
    """Of an Arrow array of large strings."""
    if not len(column):
        return np.empty(0, np.int64)
    _, offsets, utf8 = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    return text_indices(frozen(np.frombuffer(utf8, np.uint8), np.uint8), frozen(bounds, np.int64))
