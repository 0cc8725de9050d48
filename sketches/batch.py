"""What a sketch takes in. A batch has been checked against its spec: see `sketches.readers`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketches.arrays import Array


@dataclass(frozen=True)
class Updates:
    """A[rows[i], cols[i]] += deltas[i], in arrays of any numeric type that holds the values."""

    rows: Array
    cols: Array
    deltas: Array

    def __len__(self) -> int:
        return len(self.deltas)

    def __getitem__(self, part: slice | Array) -> "Updates":
        return Updates(self.rows[part], self.cols[part], self.deltas[part])

    def mirrored(self, sign: int = 1) -> "Updates":
        """These updates, and each one off the diagonal again at its mirror entry."""
        off = self[self.rows != self.cols]
        return Updates.join([self, Updates(off.cols, off.rows, off.deltas * float(sign))])

    @staticmethod
    def join(parts: Sequence["Updates"]) -> "Updates":
        if len(parts) == 1:
            return parts[0]
        parts = parts or [Updates(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        return Updates(*map(np.concatenate, zip(*((p.rows, p.cols, p.deltas) for p in parts), strict=True)))


Batch = Updates
