"""From the lines of a text table to its records.

pyarrow parses a chunk if it is clean. Where it is not, the part at fault is read line by line, which copes with
comments and repeated headers, and names the line of a real fault.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from schatten_readers.options import Options
from schatten_readers.records import FIELD, TEXT, Records
from schatten_readers.sample import Column
from schatten_readers.skipping import bad_line
from schatten_readers.text import WESTERN, Chunk, numerals
from schatten_readers.text.cells import PADDING, SPACE, outside_quotes, records
from schatten_readers.text.numerals import Notation
from schatten_readers.text.rewrites import REWRITES
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput, printable, shown
from schatten_sketches.patterns import SURROGATE

SMALL = 1 << 16  # bytes. A larger chunk that is not clean is tried again in parts

_REMARK = r"[#%]+( |$)"
_OF_A_LOG = re.compile(r'\s*\{".*\}$|\s*(\S+ ){3,4}\[[^]]+\] "')  # split at a comma, it might pass for two keys


@dataclass(frozen=True)
class Layout:
    """How the lines of a text table become cells."""

    separator: str
    width: int
    header: list[str] | None = None
    """A later line that equals this header is skipped."""
    blank: list[int] = field(default_factory=list)
    """These columns began empty, and must stay so."""
    bare: bool = False
    """Each line is a word followed by numbers, as in word vectors. Quotes and # have no special meaning."""
    rewrite: str | None = None
    """The key in `REWRITES` of the function that turns a tool's dialect into a plain table."""
    ragged: bool = False
    """A line may have further cells, which are ignored."""


def is_remark(line: str) -> bool:
    """Say whether a line is surely meant as a comment. A text key may well begin with # or %, but not with "# "."""
    return line.startswith(("#", "%")) and bool(re.match(_REMARK, line))


class TextTable:
    """Reads some columns of a table's chunks. If the decimal mark is open, the first number that shows it decides."""

    def __init__(self, layout: Layout, notation: Notation, wanted: dict[Column, str], options: Options) -> None:
        self._layout, self.notation, self._wanted, self._options = layout, notation, wanted, options
        positions = {column.position for column in wanted}
        self._blank = [j for j in layout.blank if j not in positions]
        self._has_comments = not options.text and not ("value" in wanted.values() and 0 not in positions)
        self._is_typed = True  # whether pyarrow could read the last chunk's numbers itself

    def records(self, chunk: Chunk) -> Iterator[Records]:
        rewrite = self._layout.rewrite
        return self._records(Chunk(chunk.first_line, REWRITES[rewrite](chunk.data)) if rewrite else chunk)

    def _records(self, chunk: Chunk) -> Iterator[Records]:
        columns = self._if_clean(chunk.data)
        if columns is not None:
            numbers = cache(lambda: [number for number, _ in self._rows(chunk, lambda _: None)] or [chunk.first_line])
            yield self._with_notation(columns, lambda i: f"line {numbers()[min(i, len(numbers()) - 1)]}")
            return
        parts = list(chunk.parts(16, outside_quotes)) if len(chunk.data) > SMALL else []
        if parts[1:]:
            for part in parts:
                yield from self._records(part)
            return
        rows = list(self._rows(chunk, lambda error: bad_line(error, self._options)))
        cells = [pa.array([cells[column.position] for _, cells in rows], TEXT) for column in self._wanted]
        yield self._with_notation(cells, lambda i: f"line {rows[i][0]}")

    def _with_notation(self, columns: list[Any], place: Callable[[int], str]) -> Records:
        """A field of an expression may be text, such as the list 22,80. So fields show the mark only if they agree."""
        if self.notation.mark is None:
            by_role = list(zip(self._wanted.values(), columns, strict=True))
            of_numbers = (_decimal_mark(column) for role, column in by_role if role in ("delta", "value"))
            of_fields = {_decimal_mark(column) for role, column in by_role if role == FIELD} - {None}
            mark = next(filter(None, of_numbers), of_fields.pop() if len(of_fields) == 1 else None)
            self.notation, self._is_typed = self.notation._replace(mark=mark), self._is_typed or mark is not None
        return Records(columns, place, self.notation)

    def _if_clean(self, data: bytes) -> list[Any] | None:
        """Return the columns as pyarrow reads them, as numbers or else as text; or None at anything unusual."""
        comment = b"[#%]" if self._has_comments else _REMARK.encode()
        if (b"#" in data or b"%" in data) and not self._layout.bare and re.search(b"(?m)^" + comment, data):
            return None
        may_have_a_log = (b"{" in data and b'{"' in data) or (b"]" in data and b'] "' in data)
        if may_have_a_log and self._options.text and not self._layout.header:
            return None
        for is_typed in (True, False) if self._is_typed else (False,):
            with suppress(pa.ArrowInvalid):
                types = {
                    column.position: self._type_of(column, role) if is_typed else TEXT
                    for column, role in self._wanted.items()
                }
                columns = _clean_columns(data, self._layout, types, self._blank, self.notation.mark or ".")
                self._is_typed = is_typed
                return columns
        return None

    def _type_of(self, column: Column, role: str) -> Any:
        if role in ("delta", "value"):
            return pa.float64() if self.notation.mark or self.notation.takes_points else pa.int64()
        is_index = role in ("row", "col") and not self._options.text
        if is_index or (role == "time" and column.is_numeric and "%" not in (self._options.time_format or "")):
            has_fractions = float in map(type, column.numbers) and self.notation.takes_points
            return pa.float64() if has_fractions else pa.int64()
        return TEXT

    def _rows(self, chunk: Chunk, refuse: Callable[[InvalidInput], None]) -> Iterator[tuple[int, list[str]]]:
        """Split each line into its cells, and skip comments and repeated headers."""
        layout, lines = self._layout, enumerate(chunk.lines(), chunk.first_line)
        used = max(set(range(layout.width)).difference(self._blank)) + 1
        found: Iterator[tuple[int, str, list[str]]]
        if layout.bare:
            found = ((n, line, line.strip(SPACE).rsplit(SPACE, layout.width - 1)) for n, line in lines if line.strip())
        else:
            found = records(lines, layout.separator, not self._has_comments)
        for number, line, cells in found:
            is_header = cells == layout.header and not numerals.is_numeric(cells[-1])
            if not (is_header or (is_remark(line) and len(cells) != used)):
                fault = self._fault_of(number, line, cells, used)
                if fault:
                    refuse(fault)
                else:
                    yield number, cells

    def _fault_of(self, number: int, line: str, cells: list[str], used: int) -> InvalidInput | None:
        layout = self._layout
        if cells == [line] and line.count('"') % 2:
            return InvalidInput(f"line {number}: a quote is opened and not closed")
        if len(cells) < used or (any(cells[layout.width :]) and not layout.ragged):
            return InvalidInput(f"line {number} has {len(cells)} cells where {used} are expected: {shown(line)}")
        if any(cells[j] for j in self._blank[: bisect_left(self._blank, len(cells))]):
            return InvalidInput(f"line {number} has a value in a column that began empty: {shown(line)}")
        if is_remark(line) and not layout.bare:
            return InvalidInput(f"line {number} may be a comment or a record, so remove it or quote its first cell")
        if not layout.header and _OF_A_LOG.match(line):
            return InvalidInput(f"line {number} is a line of a log, and not of this table: {shown(line)}")
        odd = [] if line.isascii() else [cells[c.position] for c in self._wanted if SURROGATE.search(cells[c.position])]
        if odd:
            return InvalidInput(f"line {number}: {shown(odd[0])} is not UTF-8, so give the text's encoding", WESTERN)
        return None


def _decimal_mark(column: Any) -> str | None:
    if column.type != TEXT:
        return "." if pa.types.is_floating(column.type) and np.modf(column.to_numpy())[0].any() else None
    marked = column.filter(pc.match_substring_regex(column, "^[-+]?[0-9.,]*[.,][0-9]*$"))
    return numerals.decimal_mark(pc.unique(marked).to_pylist())


def _clean_columns(data: bytes, layout: Layout, types: dict[int, Any], blank: list[int], mark: str) -> list[Any]:
    """Return the columns at some positions. Raise `ArrowInvalid` at anything unusual."""
    if layout.ragged and layout.separator != SPACE:
        data = _first_cells(data, layout)
    table = _parsed(data, layout, {str(j): kind for j, kind in (types | dict.fromkeys(blank, pa.null())).items()}, mark)
    is_suspect = b'"' in data and not layout.bare and (len(table) < data.count(b"\n") or data.count(b'"') % 2)
    if is_suspect and not _has_valid_quotes(data, layout.separator):
        raise pa.ArrowInvalid("perhaps a quote that is not closed, and has swallowed lines")
    columns = [_trimmed(table[str(j)], data, layout, j) if kind == TEXT else table[str(j)] for j, kind in types.items()]
    if any(column.null_count for column in columns):
        raise pa.ArrowInvalid("an empty cell")
    if all(column.type == TEXT and pc.min(pc.binary_length(column)).as_py() == 0 for column in columns):
        raise pa.ArrowInvalid("perhaps an empty row")
    return columns


def _has_valid_quotes(data: bytes, separator: str) -> bool:
    """Say whether every quoted cell ends at its closing quote. pyarrow would add what follows to the cell."""
    mark = re.escape(separator).encode()
    within_a_cell, quoted = rb'(?<=[^ \t\n%b])"' % mark, rb'"(?:[^"]++|"")*+"(?=[ \t]*[\n%b])' % mark
    return bool(re.fullmatch(rb'(?:[^"]++|%b|%b)*+' % (within_a_cell, quoted), data))


def _parsed(data: bytes, layout: Layout, types: dict[str, Any], mark: str) -> Any:
    def read(body: bytes | Array, quote: str | bool = '"') -> Any:
        names = list(map(str, range(layout.width)))
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(body) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator, quote_char=quote, newlines_in_values=bool(quote) and b'"' in data
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=[""], decimal_point=mark
            ),
        )

    if layout.bare:
        return read(data.replace(b" \n", b"\n"), quote=False)
    if layout.separator != SPACE:
        return read(data)
    if b"\t" in data or data.startswith(b" ") or len(types) < layout.width:
        if b'"' in data and (b"\t" in data or b"  " in data):
            raise pa.ArrowInvalid("space within quotes must be kept")
        return read(_single_spaced(data))
    try:
        return read(data)
    except pa.ArrowInvalid:
        if b'"' in data:
            raise
        return read(_single_spaced(data))


def _first_cells(data: bytes, layout: Layout) -> bytes:
    """Cut each line after the cells that the header names."""
    mark = re.escape(layout.separator).encode()
    cell = rb'(?:"[^"\n]*+")*+[^"\n%b]*+' % mark
    return b"\n".join(re.findall(rb"(?m)^((?:%b%b){%d}%b(?=%b)|.+)" % (cell, mark, layout.width - 1, cell, mark), data))


def _trimmed(column: Any, data: bytes, layout: Layout, position: int) -> Any:
    if layout.bare:
        return column
    quoted = b'"' in data
    if any(mark.encode()[:1] in data for mark in PADDING if quoted or mark != layout.separator):
        column = pc.utf8_trim(column, PADDING)
    name = printable(layout.header[position]) if position < len(layout.header or ()) and layout.header else ""
    if (name and pc.any(pc.equal(column, name)).as_py()) or (quoted and pc.any(pc.starts_with(column, '"')).as_py()):
        raise pa.ArrowInvalid("perhaps the header again, or a quote after a space")
    return column


def _single_spaced(data: bytes) -> Array:
    """Keep one space between cells, and none at either end of a line."""
    raw = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    follows_gap = np.concatenate([[True], (raw[:-1] == 32) | (raw[:-1] == 10)])
    raw = raw[(raw != 32) | ~follows_gap]
    return raw[np.concatenate([(raw[:-1] != 32) | (raw[1:] != 10), [True]])] if len(raw) else raw
