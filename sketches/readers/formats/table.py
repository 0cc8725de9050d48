"""Edge lists and tables in text.

pyarrow parses a chunk if it is clean. A chunk that it refuses is read again line by line, which copes with comments,
odd numerals and repeated headers, and names the line of a real fault.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sketches.arrays import Array
from sketches.errors import InvalidInput, printable, shown
from sketches.readers.decode.checks import Place, numbered
from sketches.readers.decode.dense import Piece
from sketches.readers.decode.skipping import bad_line, sound_parts
from sketches.readers.options import Options
from sketches.readers.sniff.layout import Layout, recognise
from sketches.readers.sniff.sample import RECORDS
from sketches.readers.source import Source
from sketches.readers.text import Chunk, chunks, numerals
from sketches.readers.text.cells import PADDING, SPACE, records

SMALL = 1 << 14  # bytes. Where bad lines are skipped, a larger chunk that has one is tried again in parts
_KEYS = ("row", "col")
_TEXT = pa.large_string()

Check = Callable[[list[Any], Place], Piece]
"""Takes a column for each of the reading's uses."""


def read_table(source: Source, options: Options) -> Iterator[Piece]:
    layout, above, records_read = None, None, 0
    for chunk in chunks(source):
        if layout is None:
            chunk = Chunk(above.first_line, above.data + chunk.data) if above else chunk
            if (found := recognise(chunk, options)) is None:  # no data yet, but perhaps the header
                above = chunk.after(max(chunk.data.count(b"\n") - RECORDS, 0))
                continue
            layout, chunk = found
        elif layout.dialect.rewrite:
            chunk = chunk._replace(data=layout.dialect.rewrite(chunk.data))
        for piece in _pieces(chunk, layout, options):
            records_read += len(piece)
            yield piece
    if layout and layout.counts:
        layout.counts.verify(records_read, options)


def _pieces(chunk: Chunk, layout: Layout, options: Options) -> Iterator[Piece]:
    def check(columns: list[Any], place: Place) -> Piece:
        return layout.reading.piece(columns, options, place)

    def part(span: slice) -> Piece:
        return check([column[span] for column in columns], lambda i: f"line {lines[span.start + i]}")

    if (piece := _if_clean(chunk, layout, options.text, check)) is not None:
        yield piece
        return
    parts = list(chunk.parts(len(chunk.data) // 16)) if options.skip_bad_lines and len(chunk.data) > SMALL else []
    if len(parts) > 1:
        for smaller in parts:
            yield from _pieces(smaller, layout, options)
        return
    columns, lines = _carefully(chunk, layout, options.text, lambda error: bad_line(error, options))
    yield from sound_parts(part, 0, len(lines), options)


def parse(chunk: Chunk, layout: Layout, check: Check) -> Any:
    """For a table of indices in which no line may be skipped."""

    def refuse(error: InvalidInput) -> NoReturn:
        raise error from None

    if (piece := _if_clean(chunk, layout, False, check)) is not None:
        return piece
    columns, lines = _carefully(chunk, layout, False, refuse)
    return check(columns, lambda i: f"line {lines[i]}")


def _if_clean(chunk: Chunk, layout: Layout, text: bool, check: Check) -> Piece | None:
    key_types = [_TEXT] if text else [pa.int64(), pa.float64()]
    for key_type in key_types[: 1 if layout.separator == ";" or layout.reading.is_dense else None]:
        with suppress(pa.ArrowInvalid, InvalidInput):
            return check(_quickly(chunk.data, layout, key_type), numbered("line"))
    return None


def _quickly(data: bytes, layout: Layout, key_type: Any) -> list[Any]:
    time_type = {int: pa.int64(), float: pa.float64(), str: _TEXT}[layout.time_type]
    by_role = {"row": key_type, "col": key_type, "delta": pa.float64(), "value": pa.float64(), "time": time_type}
    types = {str(j): by_role.get(role, _TEXT) for j, role in layout.reading.uses.items()}
    if layout.comments and any(mark in data and b"\n" + mark in b"\n" + data for mark in (b"#", b"%")):
        raise InvalidInput("a comment")
    table = _parsed(data, layout, types | {str(j): pa.null() for j in layout.blank})
    columns = [
        _trimmed(table[name], data, layout, int(name)) if kind == _TEXT else table[name] for name, kind in types.items()
    ]
    amounts = (table[str(j)] for j, role in layout.reading.uses.items() if role in ("delta", "value"))
    if layout.decimal is None and b"." in data and any(np.modf(column.to_numpy())[0].any() for column in amounts):
        layout.decimal = "."
    return columns


def _parsed(data: bytes, layout: Layout, types: dict[str, Any]) -> Any:
    def read(body: bytes | Array, quote: str | bool = '"') -> Any:
        names = list(map(str, range(layout.width)))
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(body) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator, quote_char=quote, newlines_in_values=bool(quote) and b'"' in data
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=[""], decimal_point=layout.decimal or "."
            ),
        )

    if layout.dialect.bare:
        return read(data.replace(b" \n", b"\n"), quote=False)
    if layout.separator != SPACE:
        return read(data)
    if b"\t" in data or data.startswith(b" ") or len(types) < layout.width:
        if b'"' in data and (b"\t" in data or b"  " in data):
            raise InvalidInput("space within quotes must be kept")
        return read(_single_spaced(data))
    try:
        return read(data)
    except pa.ArrowInvalid:
        if b'"' in data:
            raise
        return read(_single_spaced(data))


def _trimmed(column: Any, data: bytes, layout: Layout, position: int) -> Any:
    if layout.dialect.bare:
        return column
    quoted = b'"' in data
    if any(mark.encode()[:1] in data for mark in PADDING if quoted or mark != layout.separator):
        column = pc.utf8_trim(column, PADDING)
    repeated = layout.header and layout.reading.uses[position] != "label"
    repeated = repeated and pc.any(pc.equal(column, printable([*(layout.header or ()), ""][position]))).as_py()
    if repeated or (quoted and pc.any(pc.starts_with(column, '"')).as_py()):
        raise InvalidInput("perhaps the header again, or a quote after a space")
    return column


def _single_spaced(data: bytes) -> Array:
    """Keeps one space between cells, and none at either end of a line."""
    raw = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    follows_gap = np.concatenate([[True], (raw[:-1] == 32) | (raw[:-1] == 10)])
    raw = raw[(raw != 32) | ~follows_gap]
    return raw[np.concatenate([(raw[:-1] != 32) | (raw[1:] != 10), [True]])] if len(raw) else raw


def _records(chunk: Chunk, layout: Layout, refuse: Callable[[InvalidInput], None]) -> Iterator[tuple[int, list[str]]]:
    used = max(j for j in range(layout.width) if j not in layout.blank) + 1
    blank, lines = sorted(layout.blank), enumerate(chunk.lines(), chunk.first_line)
    found: Iterator[tuple[int, str, list[str]]]
    if layout.dialect.bare:
        found = ((n, line, line.strip(SPACE).rsplit(SPACE, layout.width - 1)) for n, line in lines if line.strip())
    else:
        found = records(lines, layout.separator, not layout.comments)
    for number, line, cells in found:
        if cells == [line] and line.count('"') % 2:
            refuse(InvalidInput(f"line {number}: a quote is opened and not closed"))
        elif cells == layout.header and not (layout.reading.is_dense and numerals.is_numeric(cells[-1])):
            continue
        elif len(cells) < used or any(cells[layout.width :]):
            refuse(InvalidInput(f"line {number} has {len(cells)} cells where {used} are expected: {shown(line)}"))
        elif any(cells[j] for j in blank[: bisect_left(blank, len(cells))]):
            refuse(InvalidInput(f"line {number} has a value in a column that began empty: {shown(line)}"))
        else:
            yield number, cells


def _carefully(
    chunk: Chunk, layout: Layout, text: bool, refuse: Callable[[InvalidInput], None]
) -> tuple[list[Any], list[int]]:
    rows, uses = list(_records(chunk, layout, refuse)), layout.reading.uses
    numeric = {j for j, role in uses.items() if role in ("delta", "value") or (role in _KEYS and not text)}
    if layout.decimal is None and layout.lenient:
        layout.decimal = numerals.decimal_mark(cells[j] for _, cells in rows for j in uses if j in numeric)
    read, lines = [], []
    for number, cells in rows:
        values: list[Any] = []
        try:
            for j, role in uses.items():
                values.append(_number(cells[j], role, layout) if j in numeric else _key(cells[j]))
        except ValueError as error:
            refuse(InvalidInput(f"line {number}: {f'column {j + 1}' if role == 'value' else role} {error}"))
        else:
            read.append(values)
            lines.append(number)
    return [[values[i] for values in read] for i in range(len(uses))], lines


def _number(cell: str, role: str, layout: Layout) -> int | float | str:
    if role in _KEYS and cell and layout.lenient and not numerals.is_numeric(cell):
        return cell  # the check of indices explains text keys
    mark = "," if role in _KEYS and layout.separator == ";" and layout.decimal is None else layout.decimal
    return numerals.parse(cell, mark, layout.lenient)


def _key(cell: str) -> str:
    try:
        cell.encode()
    except UnicodeError:
        raise ValueError(f"{shown(cell)} is not UTF-8, and its code page cannot be known: save it as UTF-8") from None
    return cell
