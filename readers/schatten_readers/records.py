"""Some records of a table, column by column. Every format gives them in this form."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from schatten_readers.options import Options
from schatten_readers.skipping import bad_line
from schatten_readers.text.numerals import PLAIN, Notation
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput

TEXT = pa.large_string()
FIELD = "field"  # the role of a column that an expression uses. A format that has no types gives it as text

Place = Callable[[int], str]
"""Names the place in the input of the i-th record."""


def numbered(noun: str, first: int = 0) -> Place:
    return lambda i: f"{noun} {first + i}"


def is_arrow(column: Any) -> bool:
    return isinstance(column, pa.Array | pa.ChunkedArray)


def is_text(column: Any) -> bool:
    return is_arrow(column) and column.type in (TEXT, pa.string())


def nulls_in(column: Any) -> Any:
    """Return which values are missing, as an array or as one False."""
    if isinstance(column, list):
        return np.array([value is None for value in column], bool) if any(x is None for x in column) else np.False_
    return np.asarray(column.is_null()) if is_arrow(column) and column.null_count else np.False_


@dataclass(frozen=True)
class Records:
    columns: list[Any]
    """Each is an Arrow array, a numpy array or a list. Nothing in them has been checked."""
    place: Place
    notation: Notation = PLAIN
    """How the numbers are written, in any column of text that holds them."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, span: slice) -> "Records":
        if span.stop - span.start == len(self):
            return self
        return Records([column[span] for column in self.columns], lambda i: self.place(span.start + i), self.notation)

    def taken(self, kept: Array) -> "Records":
        """Return the records with these numbers."""
        columns = [[one[i] for i in kept] if isinstance(one, list) else one.take(kept) for one in self.columns]
        return Records(columns, lambda i: self.place(int(kept[i])), self.notation)

    def with_column(self, position: int, column: Any) -> "Records":
        return replace(self, columns=[*self.columns[:position], column, *self.columns[position + 1 :]])

    def without_bad(
        self, is_bad: Any, fault: Callable[[int], InvalidInput], options: Options, may_suggest: bool = True
    ) -> "Records":
        """Treat some records as bad lines, and return the others. `fault` gives the error for one of them."""
        if not is_bad.any():
            return self
        first = int(is_bad.argmax())
        leaves_nothing = options.is_file and is_bad.all()
        bad_line(fault(first).at(self.place(first)), options, int(is_bad.sum()), may_suggest and not leaves_nothing)
        return self.taken(np.flatnonzero(~is_bad))


def in_sequence(parts: Iterable[list[Any]], noun: str) -> Iterator[Records]:
    """Yield records for some lists of columns, numbered on from one part to the next."""
    seen = 0
    for columns in parts:
        yield Records(columns, numbered(noun, seen))
        seen += len(columns[0])
