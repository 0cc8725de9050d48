"""Arrow record batches, from a file or a table in memory, in pieces of bounded size."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa

from schatten_readers.decode.checks import BATCH, require_flat
from schatten_readers.decode.dense import BATCH_VALUES, Piece
from schatten_readers.decode.encodings import EncodedColumn, plain_type
from schatten_readers.options import Options
from schatten_readers.records import FIELD, Records, numbered
from schatten_readers.sniff.arrow import is_list, leaf_of, sample_of, with_leaves
from schatten_readers.source import require_within
from schatten_readers.tables import Wanted, read_table
from schatten_sketches.errors import InvalidInput

PIECE = 1 << 25  # bytes of one column that are decoded at a time


def require_plain(schema: Any, wanted: Wanted) -> None:
    for column, role in wanted.items():
        kind = plain_type(schema.field(column.position).type)
        if role not in ("vector", FIELD) or (role == FIELD and not is_list(kind)):
            require_flat(kind, str(column) if role == FIELD else role)
        elif is_list(kind) and (pa.types.is_nested(kind.value_type) or plain_type(kind.value_type) != kind.value_type):
            raise InvalidInput(f"{column} is a list of more than plain values, which where and select cannot use")


def _column_at(batch: Any, paths: list[tuple[str, ...]], position: int) -> Any:
    return batch.column(position) if position < batch.num_columns else leaf_of(batch, paths[position])


class Unfolder:
    """Decodes the encoded columns of one input, and counts their plain size against the limit as it goes."""

    def __init__(self, options: Options, first: int = 0) -> None:
        self._options, self._first = options, first
        self._seen = self._size = 0

    def read_batches(self, batches: Iterable[Any]) -> Iterator[Piece]:
        """Read batches of one schema. The first is the sample."""
        batches = filter(len, batches)
        first = next(batches, None)
        if first is None:
            return iter(())
        schema, paths = with_leaves(first.schema, self._options)

        def fetch(wanted: Wanted) -> Iterator[Records]:
            require_plain(schema, wanted)
            for batch in chain([first], batches):
                yield from self.records([_column_at(batch, paths, column.position) for column in wanted])

        return read_table(sample_of(schema, partial(_column_at, first, paths)), fetch, self._options)

    def records(self, used: list[Any]) -> Iterator[Records]:
        width = sum(_width(column) if is_list(plain_type(column.type)) else 1 for column in used)
        step = min(max(BATCH_VALUES // max(width, 1), 1), BATCH)
        for start in range(0, len(used[0]), step):
            for columns in self._unfolded([column[start : start + step] for column in used]):
                yield Records(columns, numbered("record", self._first + self._seen))
                self._seen += len(columns[0])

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
