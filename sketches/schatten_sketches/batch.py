"""The input of a sketch: batches of updates or of whole rows, which `schatten_readers` has checked against the spec."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from schatten_sketches.arrays import Array, Floats, Words, frozen
from schatten_sketches.hashing.names import Names

NO_TIME = -(2**63)  # marks an update that has no timestamp


@dataclass(frozen=True)
class Updates:
    """A[rows[i], cols[i]] += deltas[i], in arrays of any numeric type that holds the values."""

    rows: Array
    cols: Array
    deltas: Array
    times: Array | None = None
    """Each update's time in whole seconds, where the input gives them and the matrix has windows."""
    names: tuple[Names, Names] | None = None
    """The names of the rows and of the cols, once text keys have become indices."""

    def __len__(self) -> int:
        return len(self.deltas)

    def __getitem__(self, part: slice | Array) -> "Updates":
        rows, cols = (_part_of(keys, part) for keys in (self.rows, self.cols))
        names = self.names and (self.names[0][part], self.names[1][part])
        return Updates(rows, cols, self.deltas[part], _part_of(self.times, part), names)

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in (self.rows, self.cols, self.deltas, *(self.names or ())))

    def timeless(self) -> "Updates":
        return Updates(self.rows, self.cols, self.deltas, None, self.names)

    def in_order(self) -> "Updates":
        """Return the updates sorted by row, and then by column."""
        return self[np.lexsort((self.cols, self.rows))]

    def mirrored(self, sign: int = 1) -> "Updates":
        """Return these updates, plus a transposed copy, times `sign`, of each one that is off the diagonal."""
        return Updates.join([self, self[self.rows != self.cols].transposed(sign)])

    def transposed(self, sign: int = 1) -> "Updates":
        return Updates(self.cols, self.rows, self.deltas * float(sign), self.times, self.names and self.names[::-1])

    @staticmethod
    def join(parts: Sequence["Updates"]) -> "Updates":
        if len(parts) == 1:
            return parts[0]
        parts = parts or [Updates(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        rows, cols, deltas = map(np.concatenate, zip(*((p.rows, p.cols, p.deltas) for p in parts), strict=True))
        return Updates(rows, cols, deltas, _joined_times(parts), _joined_names(parts))


@dataclass(frozen=True)
class Rows:
    """A batch of whole rows, dense or sparse.

    If `starts` is None, `values` is a matrix. Otherwise the layout is CSR: row i has values[starts[i]:starts[i + 1]],
    in the columns at the same span of `indices`.
    """

    values: Array
    starts: Array | None = None
    indices: Array = field(default_factory=lambda: np.empty(0, np.int64))
    sign: int = 1
    """1 adds the rows, and −1 removes rows that were added earlier."""
    times: Array | None = None

    def __len__(self) -> int:
        return len(self.values) if self.starts is None else len(self.starts) - 1

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.indices.nbytes + (0 if self.starts is None else self.starts.nbytes)

    @property
    def lengths(self) -> Array:
        return np.full(len(self), self.values.shape[1]) if self.starts is None else np.diff(self.starts)

    def squared_norms(self) -> Floats:
        """Return the sum of each row's squares. Empty sparse rows at the end are left out."""
        if self.starts is None:
            return np.vecdot(self.values, self.values)
        owners = np.repeat(np.arange(len(self)), self.lengths)
        return np.bincount(owners, np.square(self.values)).astype(float, copy=False)

    def __getitem__(self, part: slice | Array) -> "Rows":
        times = _part_of(self.times, part)
        if self.starts is None:
            return replace(self, values=self.values[part], times=times)
        firsts, ends = self.starts[:-1][part], self.starts[1:][part]
        starts = np.r_[0, np.cumsum(ends - firsts)]
        places = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], ends - firsts)
        return Rows(self.values[places], starts, self.indices[places], self.sign, times)

    def timeless(self) -> "Rows":
        return replace(self, times=None)

    def sparse(self) -> "Rows":
        if self.starts is not None:
            return self
        count, width = self.values.shape
        starts, indices = width * np.arange(count + 1), np.tile(np.arange(width), count)
        return replace(self, values=self.values.ravel(), starts=starts, indices=indices)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """Join rows that have one sign, and are all sparse or all dense with one width."""
        if len(parts) == 1:
            return parts[0]
        values, indices = np.concatenate([p.values for p in parts]), np.concatenate([p.indices for p in parts])
        lengths = [p.lengths for p in parts if p.starts is not None]
        starts = np.cumsum(np.concatenate([[0], *lengths])) if lengths else None
        return Rows(values, starts, indices, parts[0].sign, _joined_times(parts))


def _part_of(column: Any, part: slice | Array) -> Any:
    """Return a part of a numpy array or of an Arrow array of text keys; or None if there is no column."""
    if column is None:
        return None
    if isinstance(column, np.ndarray) or isinstance(part, slice):
        return column[part]
    return column.filter(part) if part.dtype == bool else column.take(part)


def _joined_times(parts: "Sequence[Updates | Rows]") -> Array | None:
    if all(part.times is None for part in parts):
        return None
    return np.concatenate([np.full(len(part), NO_TIME) if part.times is None else part.times for part in parts])


def _joined_names(parts: Sequence[Updates]) -> tuple[Names, Names] | None:
    if all(part.names is None for part in parts):
        return None
    rows, cols = zip(*(part.names or (Names.unknown(len(part)),) * 2 for part in parts), strict=True)
    both, count = Names.join(rows + cols), sum(map(len, parts))  # the two sides may share their tables
    return both[:count], both[count:]


Batch = Updates | Rows


def widened(updates: Updates) -> tuple[Words, Words, Floats]:
    """Return the three columns in the types that the kernels are compiled for."""
    rows, cols = (frozen(indices, np.int64).view(np.uint64) for indices in (updates.rows, updates.cols))
    return rows, cols, frozen(updates.deltas, np.float64)


def compact(updates: Updates) -> tuple[Array, Array, Array]:
    """Return the columns as `widened` does, but keep 32-bit indices and 8-bit deltas. The hot kernels accept both."""
    sides = updates.rows, updates.cols
    is_narrow = all(side.dtype in (np.uint16, np.uint32) for side in sides)
    rows, cols = (frozen(side, np.uint32) if is_narrow else frozen(side, np.int64).view(np.uint64) for side in sides)
    return rows, cols, compact_values(updates.deltas)


def compact_values(values: Array) -> Array:
    return frozen(values, np.int8 if values.dtype == np.int8 else np.float64)
