"""Arrow record batches, from a file or a table in memory, in pieces of bounded size."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from schatten_readers.decode.checks import BATCH, numbered, require_flat
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import BATCH_VALUES, Piece
from schatten_readers.decode.encodings import EncodedColumn, plain_type
from schatten_readers.options import Options
from schatten_readers.reading import Reading
from schatten_readers.sniff.arrow import is_list, leaf_of, sample_of, with_leaves
from schatten_readers.sniff.table import sniff
from schatten_readers.source import require_within
from schatten_sketches.errors import InvalidInput

PIECE = 1 << 25  # bytes of one column that are decoded at a time


def require_plain(schema: Any, reading: Reading) -> None:
    for position, role in reading.uses.items():
        if role != "vector":
            require_flat(schema.field(position).type, role)


def _column_at(batch: Any, paths: list[tuple[str, ...]], position: int) -> Any:
    return batch.column(position) if position < batch.num_columns else leaf_of(batch, paths[position])


class Records:
    """Turns the batches of one input into pieces, and counts their plain size against the limit as it goes."""

    def __init__(self, options: Options, first: int = 0) -> None:
        self._options, self._first = options, first
        self._seen = self._size = 0

    def read_batches(self, batches: Iterable[Any]) -> Iterator[Piece]:
        """Decode batches of one schema. The first is the sample from which the reading is sniffed."""
        reading = None
        for batch in filter(len, batches):
            if reading is None:
                schema, paths = with_leaves(batch.schema, self._options)
                reading = sniff(sample_of(schema, partial(_column_at, batch, paths)), self._options)
                require_plain(schema, reading)
            yield from self.read([_column_at(batch, paths, position) for position in reading.uses], reading)

    def read(self, used: list[Any], reading: Reading) -> Iterator[Piece]:
        """Decode the columns, of which there is one for each entry of `reading.uses`."""
        width = sum(_width(column) if is_list(plain_type(column.type)) else 1 for column in used)
        step = min(max(BATCH_VALUES // max(width, 1), 1), BATCH)
        for start in range(0, len(used[0]), step):
            for columns in self._unfolded([column[start : start + step] for column in used]):
                piece = decode(columns, reading, self._options, numbered("record", self._first + self._seen))
                self._seen += len(columns[0])
                yield piece

    def _unfolded(self, columns: list[Any]) -> Iterator[list[Any]]:
        try:
            folded = list(map(EncodedColumn, columns))
            sizes = [column.plain_bytes for column in folded]
            require_within(self._size + sum(sizes), self._options.limit)
            half = len(columns[0]) // 2
            if max(sizes) > PIECE and half:
                yield from self._unfolded([column[:half] for column in columns])
                yield from self._unfolded([column[half:] for column in columns])
                return
            plain = [column.unfolded() for column in folded]
        except pa.ArrowException as error:
            raise InvalidInput(f"the Arrow data after record {self._first + self._seen} is damaged: {error}") from None
        self._size += sum(sizes)
        yield plain


def _width(vectors: Any) -> int:
    return len(EncodedColumn(vectors[:1]).unfolded().flatten())
