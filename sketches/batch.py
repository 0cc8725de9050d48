"""What a sketch takes in. A batch has been checked against its spec: see `sketches.readers`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sketches.arrays import Array, Floats, Words, frozen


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

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.cols.nbytes + self.deltas.nbytes

    def in_order(self) -> "Updates":
        """By row, and then by column."""
        return self[np.lexsort((self.cols, self.rows))]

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


@dataclass(frozen=True)
class Rows:
    """Whole rows: a matrix of values; or row i has values[starts[i]:starts[i + 1]], at the same span of `indices`."""

    values: Array
    starts: Array | None = None
    indices: Array = field(default_factory=lambda: np.empty(0, np.int64))
    sign: int = 1
    """−1 takes them back."""

    def __len__(self) -> int:
        return len(self.values) if self.starts is None else len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        return np.full(len(self), self.values.shape[1]) if self.starts is None else np.diff(self.starts)

    def __getitem__(self, part: slice) -> "Rows":
        if self.starts is None:
            return replace(self, values=self.values[part])
        first, last, _ = part.indices(len(self))
        span = slice(self.starts[first], self.starts[last])
        return Rows(self.values[span], self.starts[first : last + 1] - span.start, self.indices[span], self.sign)

    def sparse(self) -> "Rows":
        if self.starts is not None:
            return self
        count, width = self.values.shape
        return Rows(self.values.ravel(), width * np.arange(count + 1), np.tile(np.arange(width), count), self.sign)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """Of one sign, and all sparse or all dense with one width."""
        if len(parts) == 1:
            return parts[0]
        values, indices = np.concatenate([p.values for p in parts]), np.concatenate([p.indices for p in parts])
        lengths = [p.lengths for p in parts if p.starts is not None]
        return Rows(values, np.cumsum(np.concatenate([[0], *lengths])) if lengths else None, indices, parts[0].sign)


Batch = Updates | Rows


def widened(updates: Updates) -> tuple[Words, Words, Floats]:
    """The three columns in the types that the kernels are compiled for."""
    rows, cols = (frozen(indices, np.int64).view(np.uint64) for indices in (updates.rows, updates.cols))
    return rows, cols, frozen(updates.deltas, np.float64)
