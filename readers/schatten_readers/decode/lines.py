"""From the lines of a text table to its columns, as a reading says: quickly by pyarrow, or line by line."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from schatten_readers.reading import Reading, TextLayout
from schatten_readers.text import Chunk, numerals
from schatten_readers.text.cells import PADDING, SPACE, records
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput, printable, shown

TEXT = pa.large_string()
_KEYS = ("row", "col")

Refuse = Callable[[InvalidInput], None]
"""A callback for each bad line. It may raise."""
Row = tuple[int, list[str]]
"""The number of a line, and its cells."""


def clean_columns(data: bytes, reading: Reading, key_type: Any) -> list[Any]:
    """Return the columns that the reading uses. Raise `ArrowInvalid` or `InvalidInput` at anything unusual."""
    layout = reading.layout
    assert layout
    time_type = {"integer": pa.int64(), "float": pa.float64(), "text": TEXT}[layout.time_type]
    by_role = {"row": key_type, "col": key_type, "delta": pa.float64(), "value": pa.float64(), "time": time_type}
    types = {str(j): by_role.get(role, TEXT) for j, role in reading.uses.items()}
    if layout.comments and any(mark in data and b"\n" + mark in b"\n" + data for mark in (b"#", b"%")):
        raise InvalidInput("a comment")
    if layout.ragged and layout.separator != SPACE:
        data = _first_cells(data, layout)
    fills_deltas = bool(reading.absent) and not layout.blank
    nulls = reading.absent if fills_deltas else [""]
    table = _parsed(data, layout, types | {str(j): pa.null() for j in layout.blank}, nulls)
    is_suspect = b'"' in data and not layout.bare and (len(table) < data.count(b"\n") or data.count(b'"') % 2)
    if is_suspect and not _has_valid_quotes(data, layout.separator):
        raise InvalidInput("perhaps a quote that is not closed, and has swallowed lines")
    columns = []
    for j, role in reading.uses.items():
        column = table[str(j)].fill_null(0) if fills_deltas and role == "delta" else table[str(j)]
        if column.null_count:
            raise InvalidInput("an empty cell")
        columns.append(_trimmed(column, data, layout, j, role) if types[str(j)] == TEXT else column)
    return columns


def _has_valid_quotes(data: bytes, separator: str) -> bool:
    """Say whether every quoted cell ends at its closing quote. pyarrow would add what follows to the cell."""
    mark = re.escape(separator).encode()
    within_a_cell, quoted = rb'(?<=[^ \t\n%b])"' % mark, rb'"(?:[^"]++|"")*+"(?=[ \t]*[\n%b])' % mark
    return bool(re.fullmatch(rb'(?:[^"]++|%b|%b)*+' % (within_a_cell, quoted), data))


def _parsed(data: bytes, layout: TextLayout, types: dict[str, Any], nulls: list[str]) -> Any:
    def read(body: bytes | Array, quote: str | bool = '"') -> Any:
        names = list(map(str, range(layout.width)))
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(body) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator, quote_char=quote, newlines_in_values=bool(quote) and b'"' in data
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=nulls, decimal_point=layout.decimal or "."
            ),
        )

    if layout.bare:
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


def _first_cells(data: bytes, layout: TextLayout) -> bytes:
    """Cut each line after the cells that the header names."""
    mark = re.escape(layout.separator).encode()
    cell = rb'(?:"[^"\n]*+")*+[^"\n%b]*+' % mark
    return b"\n".join(re.findall(rb"(?m)^((?:%b%b){%d}%b(?=%b)|.+)" % (cell, mark, layout.width - 1, cell, mark), data))


def _trimmed(column: Any, data: bytes, layout: TextLayout, position: int, role: str) -> Any:
    if layout.bare:
        return column
    quoted = b'"' in data
    if any(mark.encode()[:1] in data for mark in PADDING if quoted or mark != layout.separator):
        column = pc.utf8_trim(column, PADDING)
    repeated = layout.header and role != "label"
    repeated = repeated and pc.any(pc.equal(column, printable([*(layout.header or ()), ""][position]))).as_py()
    if repeated or (quoted and pc.any(pc.starts_with(column, '"')).as_py()):
        raise InvalidInput("perhaps the header again, or a quote after a space")
    return column


def _single_spaced(data: bytes) -> Array:
    """Keep one space between cells, and none at either end of a line."""
    raw = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    follows_gap = np.concatenate([[True], (raw[:-1] == 32) | (raw[:-1] == 10)])
    raw = raw[(raw != 32) | ~follows_gap]
    return raw[np.concatenate([(raw[:-1] != 32) | (raw[1:] != 10), [True]])] if len(raw) else raw


def rows_in(chunk: Chunk, reading: Reading, refuse: Refuse) -> Iterator[Row]:
    """Split each line into its cells, and skip comments and repeated headers."""
    layout = reading.layout
    assert layout
    used = max(set(range(layout.width)).difference(layout.blank)) + 1
    blank, lines = layout.blank, enumerate(chunk.lines(), chunk.first_line)
    found: Iterator[tuple[int, str, list[str]]]
    if layout.bare:
        found = ((n, line, line.strip(SPACE).rsplit(SPACE, layout.width - 1)) for n, line in lines if line.strip())
    else:
        found = records(lines, layout.separator, not layout.comments)
    for number, line, cells in found:
        if cells == [line] and line.count('"') % 2:
            refuse(InvalidInput(f"line {number}: a quote is opened and not closed"))
        elif cells == layout.header and not (reading.is_dense and numerals.is_numeric(cells[-1])):
            continue
        elif len(cells) < used or (any(cells[layout.width :]) and not layout.ragged):
            refuse(InvalidInput(f"line {number} has {len(cells)} cells where {used} are expected: {shown(line)}"))
        elif any(cells[j] for j in blank[: bisect_left(blank, len(cells))]):
            refuse(InvalidInput(f"line {number} has a value in a column that began empty: {shown(line)}"))
        else:
            yield number, cells


def numeric_positions(reading: Reading, text_keys: bool) -> list[int]:
    return [j for j, role in reading.uses.items() if role in ("delta", "value") or (role in _KEYS and not text_keys)]


def columns_of(rows: list[Row], reading: Reading, text_keys: bool, refuse: Refuse) -> tuple[list[Any], list[int]]:
    """Return the columns that the reading uses, as lists, and the number of each line that went into them."""
    uses, layout, numeric = reading.uses, reading.layout, set(numeric_positions(reading, text_keys))
    assert layout
    read, lines = [], []
    for number, cells in rows:
        values: list[Any] = []
        try:
            for j, role in uses.items():
                if role == "delta" and cells[j] in reading.absent:
                    values.append(0)
                else:
                    values.append(_number(cells[j], role, layout) if j in numeric else _key(cells[j]))
        except ValueError as error:
            refuse(InvalidInput(f"line {number}: {f'column {j + 1}' if role == 'value' else role} {error}"))
        else:
            read.append(values)
            lines.append(number)
    return [[values[i] for values in read] for i in range(len(uses))], lines


def _number(cell: str, role: str, layout: TextLayout) -> int | float | str:
    if role in _KEYS and cell and layout.lenient and not numerals.is_numeric(cell):
        return cell  # `checks.indices` will refuse it, and suggest text keys
    mark = "," if role in _KEYS and layout.separator == ";" and layout.decimal is None else layout.decimal
    return numerals.parse(cell, mark, layout.lenient)


def _key(cell: str) -> str:
    try:
        cell.encode()
    except UnicodeError:
        raise ValueError(f"{shown(cell)} is not UTF-8, and its code page cannot be known: save it as UTF-8") from None
    return cell
