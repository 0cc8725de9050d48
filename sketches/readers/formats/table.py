"""Edge lists and tables in text.

pyarrow parses a chunk if it is clean. A chunk that it refuses is read again line by line, which copes with comments,
odd numerals and repeated headers, and names the line of a real fault.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NoReturn

import pyarrow as pa

from sketches.errors import InvalidInput
from sketches.readers.decode import lines
from sketches.readers.decode.checks import Place, numbered
from sketches.readers.decode.columns import decode
from sketches.readers.decode.dense import Piece
from sketches.readers.decode.skipping import bad_line, sound_parts
from sketches.readers.options import Options
from sketches.readers.reading import Reading
from sketches.readers.sniff.layout import sniff_text, with_decimal_mark, with_decimal_point
from sketches.readers.sniff.sample import RECORDS
from sketches.readers.source import Source
from sketches.readers.text import Chunk, chunks
from sketches.readers.text.rewrites import REWRITES

SMALL = 1 << 14  # bytes. Where bad lines are skipped, a larger chunk that has one is tried again in parts

Check = Callable[[list[Any], Place], Piece]
"""Takes a column for each of the reading's uses."""


def read_table(source: Source, options: Options) -> Iterator[Piece]:
    rest, above, records_read = chunks(source), None, 0
    for chunk in rest:
        chunk = Chunk(above.first_line, above.data + chunk.data) if above else chunk
        if sniffed := sniff_text(chunk, options):
            break
        above = chunk.after(max(chunk.data.count(b"\n") - RECORDS, 0))  # no data yet, but perhaps the header
    else:
        return
    table = TextTable(sniffed.reading, options)
    for chunk in chain([sniffed.data], rest):
        for piece in table.pieces(chunk):
            records_read += len(piece)
            yield piece
    if sniffed.counts:
        sniffed.counts.verify(records_read, options)


class TextTable:
    """Decodes the chunks of one table. If the reading leaves the decimal mark open, `sniff` sees each chunk first."""

    def __init__(self, reading: Reading, options: Options) -> None:
        self.reading, self._options = reading, options

    def pieces(self, chunk: Chunk) -> Iterator[Piece]:
        rewrite = self.reading.layout and self.reading.layout.rewrite
        return self._pieces(chunk._replace(data=REWRITES[rewrite](chunk.data)) if rewrite else chunk)

    def whole(self, chunk: Chunk, check: Check) -> Any:
        """Decode a chunk in which no line may be skipped, with the caller's own check."""

        def refuse(error: InvalidInput) -> NoReturn:
            raise error from None

        if (piece := self._if_clean(chunk, check)) is not None:
            return piece
        columns, numbers = self._line_by_line(chunk, refuse)
        return check(columns, lambda i: f"line {numbers[i]}")

    def _decoded(self, columns: list[Any], place: Place) -> Piece:
        return decode(columns, self.reading, self._options, place)

    def _pieces(self, chunk: Chunk) -> Iterator[Piece]:
        def part(span: slice) -> Piece:
            return self._decoded([column[span] for column in columns], lambda i: f"line {numbers[span.start + i]}")

        if (piece := self._if_clean(chunk, self._decoded)) is not None:
            yield piece
            return
        is_worth_cutting = self._options.skip_bad_lines and len(chunk.data) > SMALL
        if is_worth_cutting and len(parts := list(chunk.parts(len(chunk.data) // 16))) > 1:
            for smaller in parts:
                yield from self._pieces(smaller)
            return
        columns, numbers = self._line_by_line(chunk, partial(bad_line, options=self._options))
        yield from sound_parts(part, 0, len(numbers), self._options)

    def _if_clean(self, chunk: Chunk, check: Check) -> Piece | None:
        assert self.reading.layout
        key_types = [lines.TEXT] if self._options.text else [pa.int64(), pa.float64()]
        for key_type in key_types[: 1 if self.reading.layout.separator == ";" or self.reading.is_dense else None]:
            with suppress(pa.ArrowInvalid, InvalidInput):
                columns = lines.clean_columns(chunk.data, self.reading, key_type)
                if b"." in chunk.data:
                    self.reading = with_decimal_point(self.reading, columns)
                return check(columns, numbered("line"))
        return None

    def _line_by_line(self, chunk: Chunk, refuse: lines.Refuse) -> tuple[list[Any], list[int]]:
        rows, text_keys = list(lines.rows_in(chunk, self.reading, refuse)), self._options.text
        numeric = lines.numeric_positions(self.reading, text_keys)
        self.reading = with_decimal_mark(self.reading, (cells[j] for _, cells in rows for j in numeric))
        return lines.columns_of(rows, self.reading, text_keys, refuse)
