"""Arrow record batches, from a file or a table in memory, in pieces of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from sketches.errors import InvalidInput
from sketches.readers.decode.checks import BATCH, numbered, require_flat
from sketches.readers.decode.columns import Reading
from sketches.readers.decode.dense import BATCH_VALUES, Piece
from sketches.readers.decode.encodings import Folded, plain_type
from sketches.readers.options import Options
from sketches.readers.sniff.sample import RECORDS, Column, Holds, Sample
from sketches.readers.sniff.settle import settle
from sketches.readers.source import require_within

PIECE = 1 << 25  # bytes of one column that are unfolded at a time
SAMPLE_BYTES = 1 << 20  # of one column


def sample_of(schema: Any, start_of: Callable[[int], Any], length: int | None = None) -> Sample:
    """`start_of` gives the beginning of the column at a position. Among vectors, those of floats come first."""
    kinds = [plain_type(field.type) for field in schema]
    floats = any(_is_list(kind) and pa.types.is_floating(kind.value_type) for kind in kinds)

    def column(position: int, field: Any) -> Column:
        kind, holds = kinds[position], _holds(kinds[position])
        encoded = getattr(field.type, "storage_type", field.type) != kind
        if holds == "vectors" and (encoded or floats != pa.types.is_floating(kind.value_type)):
            holds = "other"
        fetch = partial(_first_values, start_of, position) if holds in ("numbers", "names", "vectors") else list
        return Column(position, field.name, fetch, holds)

    return Sample([column(*item) for item in enumerate(schema)], len(schema), has_header=True, length=length)


def _is_list(kind: Any) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _holds(kind: Any) -> Holds:
    if pa.types.is_temporal(kind):
        return "times" if pa.types.is_timestamp(kind) or pa.types.is_date(kind) else "spans"
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or kind == pa.bool_():
        return "numbers"
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return "names"
    numbers = _is_list(kind) and (pa.types.is_integer(kind.value_type) or pa.types.is_floating(kind.value_type))
    return "vectors" if numbers else "other"


def _first_values(start_of: Callable[[int], Any], position: int) -> list[Any]:
    start = start_of(position)[:RECORDS]
    start = start[:1] if _is_list(plain_type(start.type)) else start
    while (folded := Folded(start)).plain_bytes > SAMPLE_BYTES:
        start = start[: len(start) // 4]
    plain = folded.unfolded()
    if pa.types.is_decimal(plain.type):
        plain = plain.cast(pa.string()).cast(pa.float64())
    return (plain.cast(pa.float32()) if plain.type == pa.float16() else plain).to_pylist()


def require_plain(schema: Any, reading: Reading) -> None:
    for position, role in reading.uses.items():
        if role != "vector":
            require_flat(schema.field(position).type, role)


class Records:
    """Turns the batches of one input into pieces, and counts their plain size against the limit as it goes."""

    def __init__(self, options: Options, first: int = 0) -> None:
        self._options, self._first = options, first
        self._seen = self._size = 0

    def read_batches(self, batches: Iterable[Any]) -> Iterator[Piece]:
        """Of one schema. The first settles their reading."""
        reading = None
        for batch in filter(len, batches):
            if reading is None:
                reading = settle(sample_of(batch.schema, batch.column), self._options)
                require_plain(batch.schema, reading)
            yield from self.read([batch.column(position) for position in reading.uses], reading)

    def read(self, used: list[Any], reading: Reading) -> Iterator[Piece]:
        """A column for each of the reading's uses."""
        width = sum(_width(column) if _is_list(plain_type(column.type)) else 1 for column in used)
        for start in range(0, len(used[0]), step := min(max(BATCH_VALUES // max(width, 1), 1), BATCH)):
            for columns in self._unfolded([column[start : start + step] for column in used]):
                piece = reading.piece(columns, self._options, numbered("record", self._first + self._seen))
                self._seen += len(columns[0])
                yield piece

    def _unfolded(self, columns: list[Any]) -> Iterator[list[Any]]:
        try:
            folded = list(map(Folded, columns))
            sizes = [column.plain_bytes for column in folded]
            require_within(self._size + sum(sizes), self._options.limit)
            if max(sizes) > PIECE and (half := len(columns[0]) // 2):
                yield from self._unfolded([column[:half] for column in columns])
                yield from self._unfolded([column[half:] for column in columns])
                return
            plain = [column.unfolded() for column in folded]
        except pa.ArrowException as error:
            raise InvalidInput(f"the Arrow data after record {self._first + self._seen} is damaged: {error}") from None
        self._size += sum(sizes)
        yield plain


def _width(vectors: Any) -> int:
    return len(Folded(vectors[:1]).unfolded().flatten())
