"""JSON documents and JSON Lines.

pyarrow parses the usual forms without holding the interpreter. What it refuses goes to the standard parser, which
keeps long integers and text keys, and names the position of a fault.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from sketches.batch import Updates
from sketches.errors import InvalidInput, TooLarge
from sketches.readers.checks import Options, Place, checked, numbered, shown
from sketches.readers.roles import Roles, names_both_indices, roles_of
from sketches.readers.source import Source
from sketches.readers.text import Chunk, blocks, chunks

MAX_DOCUMENT = 1 << 28  # a document is parsed whole
WORTH_ARROW = 1 << 14  # bytes
_FIELDS = ("rows", "cols", "deltas")
_LINE = re.compile(
    r'\[\s*[^\s\[\]{]|\{[^\[\n]*\}[ \t\r]*(\n|$)|\{(?!\s*"(updates|rows|cols|deltas)")[^\n]*\}\s*\n\s*\{'
)
_FORMS = 'send {"updates": [[row, col, delta], …]} or {"rows": […], "cols": […], "deltas": […]}'
_NUMBERS = pa.list_(pa.float64())


def read_json(source: Source, opening: str, options: Options) -> Iterator[Updates]:
    if "ndjson" in options.media_type or (_LINE.match(opening) and not re.match(r'\{\s*("updates"|\})', opening)):
        for chunk in chunks(source):
            yield _lines(chunk, options)
    else:
        yield _document(whole_text(source), options)


def whole_text(source: Source) -> bytes:
    parts, size = [], 0
    for block in blocks(source):
        parts.append(block)
        if (size := size + len(block)) > MAX_DOCUMENT:
            raise TooLarge(f"a JSON document is read whole, up to {MAX_DOCUMENT:,} bytes: write JSON Lines instead")
    return b"".join(parts)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same field twice")
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


def loads(data: bytes, first_line: int = 1) -> Any:
    try:
        return _DECODER.decode(data.decode())
    except json.JSONDecodeError as error:
        where = f"line {first_line + error.lineno - 1}, column {error.colno}"
        raise InvalidInput(f"{where}: the JSON is broken ({error.msg})") from None
    except RecursionError:
        raise InvalidInput(f"line {first_line}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InvalidInput(f"the JSON from line {first_line} cannot be read: {error}") from None


def _arrow(data: bytes, fields: dict[str, Any], block_size: int) -> Any:
    parse = pyarrow.json.ParseOptions(pa.schema(fields), block_size > len(data), unexpected_field_behavior="error")
    return pyarrow.json.read_json(pa.BufferReader(data), pyarrow.json.ReadOptions(block_size=block_size), parse)


def _quick_document(data: bytes, options: Options) -> Updates:
    """Raises ArrowInvalid or InvalidInput at anything unusual."""
    if b"null" in data or options.text:
        raise InvalidInput("not all numbers")
    table = _arrow(data, {"updates": pa.list_(_NUMBERS)} | dict.fromkeys(_FIELDS, _NUMBERS), len(data) + 1)
    given = {name: table[name][0].values for name in table.column_names if len(table) == 1 and table[name][0].is_valid}
    if given.keys() == {"updates"}:
        widths = np.diff(given["updates"].offsets.to_numpy())
        if len(widths) and widths.min() == widths.max() and widths[0] in (2, 3):
            columns = given["updates"].flatten().to_numpy().reshape(-1, widths[0]).T
            return checked(columns[0], columns[1], columns[2] if widths[0] == 3 else None, options, numbered("update"))
    elif given.keys() | {"deltas"} == set(_FIELDS):
        return checked(given["rows"], given["cols"], given.get("deltas"), options, numbered("update"))
    raise InvalidInput("not a usual form")


def _document(data: bytes, options: Options) -> Updates:
    if len(data) > WORTH_ARROW and data.lstrip()[:1] == b"{":
        with suppress(pa.ArrowException, InvalidInput):
            return _quick_document(data, options)
    document = loads(data)
    fields = {"updates": document} if isinstance(document, list) else document
    if not isinstance(fields, dict):
        raise InvalidInput(f"the JSON is not an object: {_FORMS}")
    for name, value in fields.items():
        if name not in (("updates",) if "updates" in fields else _FIELDS):
            raise InvalidInput(f"unknown field {shown(name)}: {_FORMS}")
        if not isinstance(value, list):
            raise InvalidInput(f"{name} is not a list: {_FORMS}")
    if "updates" in fields:
        return _items(fields["updates"], options, lambda i: f"updates[{i}]")
    if "rows" not in fields or "cols" not in fields:
        raise InvalidInput(f"a field is missing: {_FORMS}")
    return checked(fields["rows"], fields["cols"], fields.get("deltas"), options, numbered("position"))


def _lines(chunk: Chunk, options: Options) -> Updates:
    data = chunk.data.strip()
    if len(data) > WORTH_ARROW and not options.columns:
        with suppress(pa.ArrowException, InvalidInput):
            return _quick_lines(data, options)
    lines = [(n, line) for n, line in enumerate(chunk.data.split(b"\n"), chunk.first_line) if line.strip()]
    return _items([loads(line, n) for n, line in lines], options, lambda i: f"line {lines[i][0]}")


def _quick_lines(data: bytes, options: Options) -> Updates:
    if data.startswith(b"["):
        updates = _quick_document(b'{"updates":[' + data.replace(b"]\n", b"],") + b"]}", options)
    else:
        first = loads(data[: data.find(b"\n")])
        roles = _object_roles(names := tuple(first) if isinstance(first, dict) else (), None)
        types = {name: pa.string() if isinstance(first[name], str) else pa.float64() for name in names}
        table = _arrow(data, types, 1 << 20)
        deltas = None if roles.delta is None else table[roles.delta]
        updates = checked(table[roles.row], table[roles.col], deltas, options, numbered("line"))
    if len(updates) != data.count(b"\n") + 1:
        raise InvalidInput("not one update on each line")
    return updates


@lru_cache(maxsize=64)
def _object_roles(names: tuple[str, ...], columns: str | None) -> Roles:
    """An object's fields have no order, so only their names count."""
    with suppress(InvalidInput):
        if columns or names_both_indices(names):
            roles = roles_of(names, len(names), columns)
            if not roles.presumed:
                return roles
    raise InvalidInput(f"the fields {shown(', '.join(names))} are not row, col and delta")


def _items(items: list[Any], options: Options, place: Place) -> Updates:
    rows, cols, deltas = [], [], []
    for i, item in enumerate(items):
        try:
            if isinstance(item, dict):
                roles, item = _object_roles(tuple(item), options.columns), list(item.values())
            elif isinstance(item, list) and (options.columns or len(item) in (2, 3)):
                roles = _list_roles(len(item), options.columns)
            else:
                raise InvalidInput(f"{shown(item)} is not [row, col, delta]")
        except InvalidInput as error:
            raise InvalidInput(f"{place(i)}: {error}") from None
        rows.append(item[roles.row])
        cols.append(item[roles.col])
        deltas.append(1 if roles.delta is None else item[roles.delta])
    return checked(rows, cols, deltas, options, place)


@lru_cache(maxsize=64)
def _list_roles(width: int, columns: str | None) -> Roles:
    return roles_of(None, width, columns)
