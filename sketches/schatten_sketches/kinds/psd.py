"""Y = S A Sᵀ for a positive semidefinite A, and A's trace (Li, Nguyễn and Woodruff, Algorithm 8.1)."""

from schatten_sketches import hashing
from schatten_sketches.arrays import Floats
from schatten_sketches.batch import Updates
from schatten_sketches.kinds.general import General
from schatten_sketches.kinds.protocol import AddResult
from schatten_sketches.spec import Spec


class Psd(General):
    """The general layout, without the columns' occupancy, and with the trace as its last word."""

    col_stream = hashing.ROW_BLOCKS

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._lengths[-1] = 0
        self.words = sum(self._lengths) + 1

    def add(self, values: Floats, batch: Updates) -> AddResult:
        values[-1] += batch.deltas[batch.rows == batch.cols].sum(dtype=float)
        return super().add(values, batch)
