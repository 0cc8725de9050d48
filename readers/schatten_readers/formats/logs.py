"""Logs that are parsed by regular expression: access logs, key=value logs, and any with a user's pattern."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.checks import Place
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import bad_line, valid_parts
from schatten_readers.options import Options
from schatten_readers.patterns import capturing, groups_of
from schatten_readers.reading import Reading
from schatten_readers.sniff import logs
from schatten_readers.sniff.fields import sniff_fields
from schatten_readers.sniff.roles import ROLES
from schatten_readers.sniff.sample import RECORDS
from schatten_readers.source import Source
from schatten_readers.text import Chunk, chunks, numerals
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput, shown

Extract = Callable[[Any], list[Any]]
"""Takes lines as bytes, and returns a column of bytes for each of a reading's fields: null where a line lacks it."""


def read_pattern(source: Source, options: Options) -> Iterator[Piece]:
    pattern = str(options.pattern)
    given_columns = ",".join(f"{name}:{name}" for name in groups_of(pattern) if name in ROLES)
    options = replace(options, columns=given_columns, layout="updates")

    def sniffed(lines: Any) -> tuple[Reading, Extract]:
        def extract(lines: Any, names: Any) -> list[Any]:
            return _groups(lines.view(pa.large_string()), pattern, names)

        records = _records(groups_of(pattern), extract(lines, groups_of(pattern)))
        reading = sniff_fields(records, "pattern", numerals.values_of, options)
        return reading, lambda lines: extract(lines, reading.names)

    return _read(source, options, sniffed, "does not match the pattern")


def read_access_log(source: Source, options: Options) -> Iterator[Piece]:
    def sniffed(lines: Any) -> tuple[Reading, Extract]:
        fields = list(logs.ACCESS_FIELDS)
        records = _records(fields, _first_to_fit(lines, logs.access_patterns(lines, fields), fields))
        reading = sniff_fields(records, "access", numerals.values_of, options)
        names = reading.names or []
        extract = partial(_first_to_fit, patterns=logs.access_patterns(lines, names), names=names)
        return replace(reading, absent=[*reading.absent, ""]), extract  # a request that is garbage has no path

    return _read(source, options, sniffed, "is not a line of an access log")


def _first_to_fit(lines: Any, patterns: list[str], names: list[str]) -> list[Any]:
    columns = _groups(lines, patterns[0], names)
    if not (columns[0].null_count and patterns[1:]):
        return columns
    is_odd = columns[0].is_null()
    odd = _first_to_fit(lines.filter(is_odd), patterns[1:], names)
    return [pc.replace_with_mask(one, is_odd, other) for one, other in zip(columns, odd, strict=True)]


def read_key_values(source: Source, options: Options) -> Iterator[Piece]:
    def sniffed(lines: Any) -> tuple[Reading, Extract]:
        texts = _texts(lines)
        separator = logs.pair_separator(texts)
        records = [logs.pairs_in(text, separator) for text in texts]
        reading = sniff_fields(records, "key=value", numerals.values_of, options)

        def value(lines: Any, name: str) -> Any:
            quoted, bare = _groups(lines, logs.pair_pattern(name, separator), ["quoted", "bare"])
            quoted = pc.replace_substring_regex(quoted, r'\\(["\\])', r"\1")
            bare = pc.replace_substring_regex(bare, r"^\s+|\s+$", "") if separator != " " else bare
            either = pc.if_else(pc.equal(pc.binary_length(bare), 0), quoted, bare)
            return pc.if_else(pc.equal(pc.binary_length(either), 0), None, either)

        return reading, lambda lines: [value(lines, name) for name in reading.names or ()]

    return _read(source, options, sniffed, "lacks {field}")


def _read(
    source: Source, options: Options, sniffed: Callable[[Any], tuple[Reading, Extract]], fault: str
) -> Iterator[Piece]:
    reading = None
    for chunk in chunks(source, quoted=False):
        lines, numbers = _lines_of(chunk)
        if not len(lines):
            continue
        if reading is None:
            reading, extract = sniffed(lines[:RECORDS])
        columns = extract(lines)
        is_bad = np.logical_or.reduce([np.asarray(column.is_null()) for column in columns])
        if is_bad.any():
            first = int(is_bad.argmax())
            field = next(
                name for name, one in zip(reading.names or (), columns, strict=True) if not one[first].is_valid
            )
            (text,) = _texts(lines[first : first + 1])
            cause = f"line {numbers[first]} {fault.format(field=shown(field))}: {shown(text)}"
            bad_line(InvalidInput(cause), options, int(is_bad.sum()))
            columns, numbers = [column.filter(~is_bad) for column in columns], numbers[~is_bad]
        yield from _pieces(columns, numbers, reading, options)


def _pieces(columns: list[Any], numbers: Array, reading: Reading, options: Options) -> Iterator[Piece]:
    def part(span: slice) -> Piece:
        def place(i: int) -> str:
            return f"line {numbers[span.start + i]}"

        roles = zip(columns, reading.uses.values(), strict=True)
        return decode(
            [_typed(one[span], role, reading, options, place) for one, role in roles], reading, options, place
        )

    return valid_parts(part, 0, len(numbers), options)


def _lines_of(chunk: Chunk) -> tuple[Any, Array]:
    """Return the lines that are not blank, without their line feeds, and their line numbers."""
    ends = np.flatnonzero(np.frombuffer(chunk.data, np.uint8) == 10)
    offsets = np.concatenate([[0], ends - np.arange(len(ends))])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(chunk.data.replace(b"\n", b""))]
    lines, numbers = pa.Array.from_buffers(pa.large_binary(), len(ends), buffers), np.arange(len(ends))
    short = np.flatnonzero(np.diff(offsets) < 8)
    blank = short[np.asarray(pc.match_substring_regex(lines.take(short), r"^\s*$"))]
    if len(blank):
        numbers = np.delete(numbers, blank)
        lines = lines.take(numbers)
    return lines, chunk.first_line + numbers


def _groups(lines: Any, pattern: str, names: Any) -> list[Any]:
    found = pc.extract_regex(lines, capturing(pattern, names))
    return [pc.struct_field(found, [name]).view(pa.large_binary()) for name in names]


def _texts(column: Any) -> list[Any]:
    return [None if value is None else value.decode(errors="replace") for value in column.to_pylist()]


def _records(names: Any, columns: list[Any]) -> list[dict[str, str]]:
    """Return the sample's records. If no line fits, one blank record still names the fields."""
    rows = zip(*map(_texts, columns), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows if row[0] is not None] or [dict.fromkeys(names, "")]


def _typed(column: Any, role: str, reading: Reading, options: Options, place: Place) -> Any:
    """Convert a column of bytes to text or numbers. A value that is no number stays text, for `decode` to refuse."""
    try:
        column = column.cast(pa.large_string())
    except pa.ArrowInvalid:
        at = next(i for i, text in enumerate(_texts(column)) if "\ufffd" in text)
        raise InvalidInput(f"{place(at)}: {role} is not UTF-8, and its code page cannot be known") from None
    if role == "delta" and reading.absent:
        column = pc.if_else(pc.equal(column, "-"), "0", column)
    if role == "delta" or (role in ("row", "col") and not options.text):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.float64() if role == "delta" else pa.int64())
        return list(map(numerals.unquoted, column.to_pylist()))
    return column
