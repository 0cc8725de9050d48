"""Rows of a dense matrix, and their conversion to a batch of updates or of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode import checks
from schatten_readers.options import Options
from schatten_readers.symmetry import Stored, Symmetry
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Rows, Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec

BATCH_VALUES = 1 << 22


@dataclass(frozen=True)
class Dense:
    values: Array
    """The values, in the type in which they were stored."""
    first: int = 0
    """The number of the first row."""
    labels: Any = None
    header: Sequence[str] | None = None
    """With text keys, `labels` are the row keys and `header` the col keys."""
    times: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def updates(self, options: Options) -> Iterator[Updates]:
        require_real(self.values)
        header = checks.keys(self.header, 1, options, lambda _: "the header") if options.text and self.header else None
        step = max(checks.BATCH // max(self.values.shape[1], 1), 1)
        for start in range(0, len(self), step):
            rows, cols = np.nonzero(self.values[start : start + step])
            rows += start
            updates = entries(rows + self.first, cols, self.values[rows, cols], options)
            updates = Updates(
                updates.rows if self.labels is None else self.labels.take(rows),
                updates.cols if header is None else header.take(cols),
                updates.deltas,
                None if self.times is None else self.times[rows],
            )
            if options.spec.symmetric:
                places = self._places_among_cols(updates.rows, header) if options.text else rows + self.first
                updates = Stored.of(updates, places, cols)
            yield updates

    def without_bad_rows(self, options: Options) -> Iterator["Dense"]:
        """Yield the runs of rows that are all finite, if bad lines are skipped. Each row keeps its number."""
        if not (options.skip_bad_lines and self.values.dtype.kind == "f"):
            yield self
            return
        bad = np.flatnonzero(~(np.abs(self.values).max(axis=1, initial=0).astype(float) <= checks.MAX_DELTA)).tolist()
        if bad:
            options.notes.skip(InvalidInput(f"row {self.first + bad[0]} has a value that is not finite"), len(bad))
        for above, below in pairwise([-1, *bad, len(self)]):
            if above + 1 < below:
                yield Dense(self.values[above + 1 : below], self.first + above + 1)

    def _places_among_cols(self, keys: Any, header: Any) -> Array:
        """Return the column that has each of these text keys, or −1. A table's rows may come in another order."""
        names = pa.array(np.arange(self.values.shape[1])) if header is None else header
        places = pc.index_in(keys.cast(pa.large_string()), names.cast(pa.large_string()))
        return places.fill_null(-1).to_numpy()

    def rows(self, spec: Spec) -> Rows:
        width = self.values.shape[1]
        if not width:
            raise InvalidInput("the rows have no values")
        require_width(width, spec, "each row")
        flat = self.values.ravel()
        values = checks.values(flat, "value", lambda i: f"row {self.first + i // width}, column {i % width}")
        return Rows(values.reshape(-1, width), times=self.times)


Piece = Updates | Dense
"""What a reader yields."""


def as_updates(pieces: Iterator[Piece], options: Options) -> Iterator[Updates]:
    """Yield the pieces as updates.

    A symmetric matrix gets only one triangle of a stored matrix. If the two triangles differ, the error can only be
    raised after the last piece.
    """
    own = Symmetry()
    for piece in pieces:
        symmetry = options.stacked if options.stacked and options.notes.height else own
        for updates in piece.updates(options) if isinstance(piece, Dense) else [piece]:
            yield symmetry.one_triangle(updates) if isinstance(updates, Stored) else updates
    own.require_symmetric_or_triangular()


def entries(rows: Array, cols: Array, values: Array, options: Options) -> Updates:
    """Validate entries of a stored matrix and return them as updates. They count from 0, whatever the base."""
    updates = checks.checked(rows, cols, values, replace(options, base=None), lambda i: f"entry ({rows[i]}, {cols[i]})")
    return Stored.of(updates, rows, cols) if options.spec.symmetric else updates


def require_real(array: Array) -> None:
    if array.dtype.kind not in "biuf":
        raise InvalidInput(f"the array has type {array.dtype}, but a matrix holds real numbers")


def require_width(width: int, spec: Spec, where: str) -> None:
    if spec.shape and spec.shape[1] not in (None, width):
        raise InvalidInput(f"{where} has {width} values, but the matrix has {spec.shape[1]} columns")
