"""JSON documents and JSON Lines.

pyarrow parses the usual forms without holding the interpreter. What it refuses goes to the standard parser, which
keeps long integers and text keys, and names the position of a fault.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers import checks
from sketches.readers.checks import Options, Place, checked, numbered, shown
from sketches.readers.json_pieces import SHORT, Pieces, document_in, loads
from sketches.readers.roles import Roles, names_both_indices, roles_of
from sketches.readers.source import Source
from sketches.readers.text import Chunk, chunks

_FIELDS = ("rows", "cols", "deltas")
_LINE = re.compile(
    r'\[\s*[^\s\[\]{]|\{[^\[\n]*\}[ \t\r]*(\n|$)|\{(?!\s*"(updates|rows|cols|deltas)")[^\n]*\}\s*\n\s*\{'
    r'|\{(?!.*"(updates|rows|cols|deltas)"\s*:) *"[^"]*" *: *[^\s\[].*\Z'  # a line that is longer than the head
)
_FORMS = 'send {"updates": [[row, col, delta], …]} or {"rows": […], "cols": […], "deltas": […]}'


def read_json(source: Source, opening: str, options: Options) -> Iterator[Updates]:
    if "ndjson" in options.media_type or (_LINE.match(opening) and not re.match(r'\{\s*("updates"|\})', opening)):
        for chunk in chunks(source):
            yield _lines(chunk, options)
    else:
        yield from _document(document_in(source), options)


def _document(document: Any, options: Options) -> Iterator[Updates]:
    fields = {"updates": document} if isinstance(document, list) else document
    if not isinstance(fields, dict):
        raise InvalidInput(f"the JSON is not an object: {_FORMS}")
    for name, value in fields.items():
        if name not in (("updates",) if "updates" in fields else _FIELDS):
            raise InvalidInput(f"unknown field {shown(name)}: {_FORMS}")
        if not isinstance(value, list):
            raise InvalidInput(f"{name} is not a list: {_FORMS}")
    if "updates" in fields:
        quickly, carefully = partial(_quick_triples, options=options), partial(_items, options=options)
        return _in_pieces(fields["updates"], quickly, carefully, "updates[{}]")
    if "rows" not in fields or "cols" not in fields:
        raise InvalidInput(f"a field is missing: {_FORMS}")
    columns = [_column(fields[name], axis, options) for axis, name in enumerate(_FIELDS) if name in fields]
    if "deltas" in fields or not options.partition:
        return _side_by_side(columns)
    weight = roles_of(_FIELDS[:2], 2, options).constants[2]
    return _side_by_side(
        columns, 1 if weight is None else checks.values([weight.as_py()], "delta", lambda _: "the folder")[0]
    )


def _in_pieces(
    listed: list[Any], quickly: Callable[[bytes], Any], carefully: Callable[..., Any], place: str
) -> Iterator[Any]:
    """`quickly` takes the text of a piece, and may refuse it. `carefully` takes its items and their `place`."""
    if not isinstance(listed, Pieces):
        yield carefully(listed, place=place.format)
        return
    seen = 0
    for piece in listed:
        try:
            part = quickly(piece.as_list())
        except (pa.ArrowException, InvalidInput):
            part = carefully(piece.items(), place=lambda i, first=seen: place.format(first + i))
        seen += len(part)
        yield part


def _column(listed: list[Any], axis: int, options: Options) -> Iterator[Any]:
    def check(items: Any, place: Place) -> Any:
        return checks.keys(items, axis, options, place) if axis < 2 else checks.values(items, "delta", place)

    kind = pa.string() if options.text and axis < 2 else pa.float64()
    return _in_pieces(listed, lambda text: check(_quick_list(text, kind), str), check, "position {}")


def _side_by_side(columns: list[Iterator[Any]], weight: float = 1) -> Iterator[Updates]:
    def complaint(short: int, seen: int) -> str:
        return f"rows, cols and deltas must be equally long, but {_FIELDS[short]} ends after {seen} items"

    for rows, cols, *deltas in checks.aligned(columns, complaint):
        yield Updates(rows, cols, deltas[0] if deltas else np.full(len(rows), weight, np.float64))


def _arrow(data: bytes, fields: dict[str, Any], block_size: int) -> Any:
    parse = pyarrow.json.ParseOptions(pa.schema(fields), block_size > len(data), unexpected_field_behavior="error")
    return pyarrow.json.read_json(pa.BufferReader(data), pyarrow.json.ReadOptions(block_size=block_size), parse)


def _quick_list(text: bytes, kind: Any) -> Any:
    """Raises ArrowInvalid or InvalidInput at anything unusual."""
    data = b'{"items":%b}' % text
    table = _arrow(data, {"items": pa.list_(kind)}, len(data) + 1)
    if len(table) != 1 or not len(items := table["items"][0].values) or items.null_count:
        raise InvalidInput("not one full list")
    items.validate(full=True)
    return items


def _quick_triples(text: bytes, options: Options) -> Updates:
    if options.text or options.columns or options.partition:
        raise InvalidInput("not triples of numbers")
    items = _quick_list(text, pa.list_(pa.float64()))
    widths, numbers = np.diff(items.offsets.to_numpy()), items.flatten()
    if widths.min() != widths.max() or widths[0] not in (2, 3) or numbers.null_count:
        raise InvalidInput("not all triples, nor all pairs")
    rows, cols, *deltas = numbers.to_numpy().reshape(-1, widths[0]).T
    return checked(rows, cols, deltas[0] if deltas else None, options, numbered("update"))


def _lines(chunk: Chunk, options: Options) -> Updates:
    data = chunk.data.strip()
    if len(data) > SHORT and not options.columns:
        with suppress(pa.ArrowException, InvalidInput):
            return _quick_lines(data, options)
    lines = [(n, line) for n, line in enumerate(chunk.data.split(b"\n"), chunk.first_line) if line.strip()]
    return _items([loads(line, n) for n, line in lines], options, lambda i: f"line {lines[i][0]}")


def _quick_lines(data: bytes, options: Options) -> Updates:
    if data.startswith(b"["):
        updates = _quick_triples(b"[%b]" % data.replace(b"]\n", b"],"), options)
    else:
        first = loads(data[: data.find(b"\n")])
        roles = _roles(names := tuple(first) if isinstance(first, dict) else (), options)
        types = {name: pa.string() if isinstance(first[name], str) else pa.float64() for name in names}
        updates = checked(*roles.picked(_arrow(data, types, 1 << 20).column), options, numbered("line"))
    if len(updates) != data.count(b"\n") + 1:
        raise InvalidInput("not one update on each line")
    return updates


def _roles(form: tuple[str, ...] | int, options: Options) -> Roles:
    """Of a list of some length, or of an object with some fields. Those have no order, so only their names count."""
    if isinstance(form, int):
        return roles_of(None, form, options)
    with suppress(InvalidInput):
        if options.columns or names_both_indices([*form, *dict(options.partition)]):
            roles = roles_of(form, len(form), options)
            if not roles.presumed:
                return roles
    raise InvalidInput(f"the fields {shown(', '.join(form))} are not row, col and delta")


def _items(items: list[Any], options: Options, place: Place) -> Updates:
    @cache
    def recipe(form: tuple[str, ...] | int) -> tuple[list[Any], list[int]]:
        """What to put after an item's values, and where its row, col and delta then are."""
        roles = _roles(form, options)
        defaults = [1 if constant is None else constant.as_py() for constant in roles.constants]
        return defaults, [i - 3 if position is None else position for i, position in enumerate(roles.positions)]

    rows, cols, deltas = [], [], []
    for i, item in enumerate(items):
        try:
            if isinstance(item, dict):
                (defaults, (row, col, delta)), item = recipe(tuple(item)), list(item.values())
            elif isinstance(item, list) and (options.columns or len(item) in (2, 3)):
                defaults, (row, col, delta) = recipe(len(item))
            else:
                raise InvalidInput(f"{shown(item)} is not [row, col, delta]")
        except InvalidInput as error:
            raise InvalidInput(f"{place(i)}: {error}") from None
        values = item + defaults
        rows.append(values[row])
        cols.append(values[col])
        deltas.append(values[delta])
    return checked(rows, cols, deltas, options, place)
