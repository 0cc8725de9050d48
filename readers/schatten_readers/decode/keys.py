"""Text keys are hashed to indices, so no dictionary is needed. The batch keeps the names, since a few are stored."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from schatten_sketches.batch import Batch, Updates
from schatten_sketches.hashing import text_indices
from schatten_sketches.hashing.names import Names

AnyBatch = TypeVar("AnyBatch", bound=Batch)


def indexed(batch: AnyBatch) -> AnyBatch:
    if not isinstance(batch, Updates) or isinstance(batch.rows, np.ndarray):
        return batch
    names = _names(batch.rows), _names(batch.cols)
    rows, cols = (text_indices(side.utf8, side.offsets) for side in names)
    return replace(batch, rows=rows, cols=cols, names=names)


def _names(column: Any) -> Names:
    """Return the names of an Arrow array of large strings, whose memory they share."""
    if not len(column):
        return Names.of(np.empty(0, np.uint8), np.empty(0, np.int64))
    _, offsets, utf8 = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    return Names(np.frombuffer(utf8, np.uint8), bounds, np.arange(len(column)))
