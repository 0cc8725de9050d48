"""Edge lists and tables in text.

pyarrow parses a chunk if it is clean. A chunk that it refuses is read again line by line, which copes with comments,
odd numerals and repeated headers, and names the line of a real fault.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any, NoReturn

import pyarrow as pa

from schatten_readers.decode import lines
from schatten_readers.decode.checks import Place
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import bad_line, valid_parts
from schatten_readers.options import Options
from schatten_readers.reading import Reading
from schatten_readers.sniff.layout import sniff_text, warn_of_ambiguous_points, with_decimal_mark, with_decimal_point
from schatten_readers.sniff.sample import RECORDS
from schatten_readers.source import Source
from schatten_readers.text import Chunk, chunks, opening
from schatten_readers.text.rewrites import REWRITES
from schatten_sketches.errors import InvalidInput

SMALL = 1 << 14  # bytes. Where bad lines are skipped, a larger chunk that has one is tried again in parts

Check = Callable[[list[Any], Place], Piece]
"""Validates and converts the columns, of which there is one for each entry of `reading.uses`."""


def read_table(source: Source, options: Options) -> Iterator[Piece]:
    if not (source.head and opening(source).startswith("#") and "#Fields:" in opening(source)):
        return _read_chunks(chunks(source), options)
    sections = groupby(_by_fields(chunks(source, quoted=False)), key=itemgetter(0))
    return (piece for _, section in sections for piece in _read_chunks(map(itemgetter(1), section), options))


def _by_fields(parts: Iterator[Chunk]) -> Iterator[tuple[bytes, Chunk]]:
    """Split a W3C log at each #Fields directive, and yield each section with its directive.

    The fields change when the server is reconfigured.
    """
    fields = b""
    for line, data in parts:
        for section in filter(None, re.split(rb"(?m)^(?=#Fields:)", data) if b"#Fields:" in data else [data]):
            fields = section[: section.index(b"\n")] if section.startswith(b"#Fields:") else fields
            if fields or re.search(rb"(?m)^[^#\n]", section):  # skip the directives above the first #Fields
                yield fields, Chunk(line, section)
            line += section.count(b"\n")


def _read_chunks(rest: Iterator[Chunk], options: Options) -> Iterator[Piece]:
    above, records_read = None, 0
    for chunk in rest:
        chunk = Chunk(above.first_line, above.data + chunk.data) if above else chunk
        sniffed = sniff_text(chunk, options)
        if sniffed:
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


def _line_of(chunk: Chunk, reading: Reading, record: int) -> str:
    """Name the line of a record in a clean chunk, which may still have blank lines, or line breaks within quotes."""
    if b"\n\n" not in chunk.data and b'"' not in chunk.data and not chunk.data.startswith(b"\n"):
        return f"line {chunk.first_line + record}"
    numbers = (number for number, _ in lines.rows_in(chunk, reading, lambda _: None))
    return f"line {next(islice(numbers, record, None), chunk.first_line)}"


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

        piece = self._if_clean(chunk, check)
        if piece is not None:
            return piece
        columns, numbers = self._line_by_line(chunk, refuse)
        return check(columns, lambda i: f"line {numbers[i]}")

    def _decoded(self, columns: list[Any], place: Place) -> Piece:
        return decode(columns, self.reading, self._options, place)

    def _pieces(self, chunk: Chunk) -> Iterator[Piece]:
        def part(span: slice) -> Piece:
            return self._decoded([column[span] for column in columns], lambda i: f"line {numbers[span.start + i]}")

        piece = self._if_clean(chunk, self._decoded)
        if piece is not None:
            yield piece
            return
        is_worth_cutting = self._options.skip_bad_lines and len(chunk.data) > SMALL
        parts = list(chunk.parts(len(chunk.data) // 16)) if is_worth_cutting else []
        if len(parts) > 1:
            for smaller in parts:
                yield from self._pieces(smaller)
            return
        columns, numbers = self._line_by_line(chunk, partial(bad_line, options=self._options))
        yield from valid_parts(part, 0, len(numbers), self._options)

    def _if_clean(self, chunk: Chunk, check: Check) -> Piece | None:
        assert self.reading.layout
        key_types = [lines.TEXT] if self._options.text else [pa.int64(), pa.float64()]
        for key_type in key_types[: 1 if self.reading.layout.separator == ";" or self.reading.is_dense else None]:
            with suppress(pa.ArrowInvalid, InvalidInput):
                columns = lines.clean_columns(chunk.data, self.reading, key_type)
                decided = with_decimal_point(self.reading, columns) if b"." in chunk.data else self.reading
                if decided is not self.reading:
                    warn_of_ambiguous_points(self.reading, chunk.data, self._options)
                    self.reading = decided
                return check(columns, partial(_line_of, chunk, self.reading))
        return None

    def _line_by_line(self, chunk: Chunk, refuse: lines.Refuse) -> tuple[list[Any], list[int]]:
        rows, text_keys = list(lines.rows_in(chunk, self.reading, refuse)), self._options.text
        numeric = lines.numeric_positions(self.reading, text_keys)
        self.reading = with_decimal_mark(self.reading, (cells[j] for _, cells in rows for j in numeric))
        warn_of_ambiguous_points(self.reading, chunk.data, self._options)
        return lines.columns_of(rows, self.reading, text_keys, refuse)
