"""Edge lists and tables in text.

pyarrow parses a chunk if it is clean. A chunk that it refuses is read again line by line, which copes with comments,
odd numerals and repeated headers, and names the line of a real fault.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sketches.arrays import Array
from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers import numerals
from sketches.readers.checks import Options, Place, checked, numbered, shown
from sketches.readers.layout import PADDING, SAMPLE, SPACE, Layout, recognise, records
from sketches.readers.roles import ROLES, Roles
from sketches.readers.source import Source
from sketches.readers.text import Chunk, chunks

Result = TypeVar("Result")


def read_table(source: Source, options: Options) -> Iterator[Updates]:
    layout, above = None, None
    for chunk in chunks(source):
        if layout is None:
            chunk = Chunk(above.first_line, above.data + chunk.data) if above else chunk
            if (found := recognise(chunk, options)) is None:  # no data yet, but perhaps the header
                above = chunk.after(max(chunk.data.count(b"\n") - SAMPLE, 0))
                continue
            layout, chunk = found
        yield parse(chunk, layout, options.text, partial(_checked, layout.roles, options))


def _checked(roles: Roles, options: Options, columns: list[Any], place: Place) -> Updates:
    return checked(*roles.completed(columns), options, place)


def parse(chunk: Chunk, layout: Layout, text: bool, check: Callable[[list[Any], Place], Result]) -> Result:
    """Passes the row, col and delta columns to `check`. A role that the layout lacks is None."""
    key_types = [pa.large_string()] if text else [pa.int64()] if layout.separator == ";" else [pa.int64(), pa.float64()]
    for key_type in key_types:
        with suppress(pa.ArrowInvalid, InvalidInput):
            return check(_quickly(chunk.data, layout, key_type), numbered("line"))
    columns, lines = _carefully(chunk, layout, text)
    return check(columns, lambda i: f"line {lines[i]}")


def _quickly(data: bytes, layout: Layout, key_type: Any) -> list[Any]:
    names = [str(j) for j in range(layout.width)]
    roles = [None if j is None else names[j] for j in layout.roles.positions]
    types = {name: kind for name, kind in zip(roles, (key_type, key_type, pa.float64()), strict=True) if name}
    types |= {names[j]: pa.null() for j in layout.blank}
    if key_type != pa.large_string() and any(mark in data and b"\n" + mark in b"\n" + data for mark in (b"#", b"%")):
        raise InvalidInput("a comment")

    def read(body: bytes | Array, delimiter: str) -> Any:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(body) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in data),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=[""], decimal_point=layout.decimal or "."
            ),
        )

    table = None
    if layout.separator == SPACE and (b"\t" in data or data.startswith(b" ") or len(types) < layout.width):
        if b'"' in data and (b"\t" in data or b"  " in data):
            raise InvalidInput("space within quotes must be kept")
        table = read(_single_spaced(data), SPACE)
    elif layout.separator == SPACE:
        with suppress(pa.ArrowInvalid):
            table = read(data, SPACE)
        if table is None and b'"' not in data:
            table = read(_single_spaced(data), SPACE)
    table = read(data, layout.separator) if table is None else table
    columns: list[Any] = [name and table[name] for name in roles]
    if key_type == pa.large_string():
        for axis, position in enumerate(layout.roles.positions[:2]):
            if position is not None:
                columns[axis] = _trimmed(columns[axis], layout, position)
    if layout.decimal is None and columns[2] is not None and b"." in data and np.modf(columns[2].to_numpy())[0].any():
        layout.decimal = "."
    return columns


def _trimmed(column: Any, layout: Layout, position: int) -> Any:
    column = pc.utf8_trim(column, PADDING)
    repeated = layout.header and pc.any(pc.equal(column, [*layout.header, ""][position])).as_py()
    if repeated or pc.any(pc.starts_with(column, '"')).as_py():
        raise InvalidInput("perhaps the header again, or a quote after a space")
    return column


def _single_spaced(data: bytes) -> Array:
    """Keeps one space between cells, and none at either end of a line."""
    raw = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    follows_gap = np.concatenate([[True], (raw[:-1] == 32) | (raw[:-1] == 10)])
    raw = raw[(raw != 32) | ~follows_gap]
    return raw[np.concatenate([(raw[:-1] != 32) | (raw[1:] != 10), [True]])] if len(raw) else raw


def _records(chunk: Chunk, layout: Layout, text: bool) -> Iterator[tuple[int, list[str]]]:
    used = max(j for j in range(layout.width) if j not in layout.blank) + 1
    blank = sorted(layout.blank)
    for number, line, cells in records(enumerate(chunk.lines(), chunk.first_line), layout.separator, text):
        if cells == [line] and line.count('"') % 2:
            raise InvalidInput(f"line {number}: a quote is opened and not closed")
        if cells == layout.header:
            continue
        if len(cells) < used or any(cells[layout.width :]):
            raise InvalidInput(f"line {number} has {len(cells)} cells where {used} are expected: {shown(line)}")
        if any(cells[j] for j in blank[: bisect_left(blank, len(cells))]):
            raise InvalidInput(f"line {number} has a value in a column that began empty: {shown(line)}")
        yield number, cells


def _carefully(chunk: Chunk, layout: Layout, text: bool) -> tuple[list[Any], list[int]]:
    rows = list(_records(chunk, layout, text))
    present = [(role, j) for role, j in enumerate(layout.roles.positions) if j is not None]
    numeric = [j for role, j in present if role == 2 or not text]
    if layout.decimal is None and layout.lenient:
        layout.decimal = numerals.decimal_mark(cells[j] for _, cells in rows for j in numeric)
    columns: list[Any] = [None if j is None else [] for j in layout.roles.positions]
    for number, cells in rows:
        for role, j in present:
            try:
                columns[role].append(_number(cells[j], role, layout) if j in numeric else _key(cells[j]))
            except ValueError as error:
                raise InvalidInput(f"line {number}: {ROLES[role]} {error}") from None
    return columns, [number for number, _ in rows]


def _number(cell: str, role: int, layout: Layout) -> int | float | str:
    if role < 2 and cell and layout.lenient and not numerals.is_numeric(cell):
        return cell  # the check of indices explains text keys
    mark = "," if role < 2 and layout.separator == ";" and layout.decimal is None else layout.decimal
    try:
        return numerals.parse(cell, mark, layout.lenient)
    except ValueError as error:
        if role == 2 and layout.roles.presumed and cell and not numerals.is_numeric(cell):
            raise ValueError(f"{error}; if this column is not the weight, skip it with columns=row,col,-") from None
        raise


def _key(cell: str) -> str:
    try:
        cell.encode()
    except UnicodeError:
        raise ValueError(f"{shown(cell)} is not UTF-8, and its code page cannot be known: save it as UTF-8") from None
    return cell
