"""JSON documents and JSON Lines.

pyarrow parses the usual forms without holding the GIL. What it refuses goes to the standard parser, which
keeps long integers and text keys, and names the position of a fault.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from schatten_readers.decode import checks
from schatten_readers.decode.checks import Place, numbered
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import bad_line
from schatten_readers.decode.times import times
from schatten_readers.formats.items import Items, form_of
from schatten_readers.formats.json_pieces import SHORT, SlicedList, document_in, lists_in, loads
from schatten_readers.formats.json_records import LogRecords
from schatten_readers.options import Options
from schatten_readers.sniff.fields import are_log_records, flattened, is_known
from schatten_readers.sniff.foreign import refuse_listed_records
from schatten_readers.sniff.names import names_both_keys
from schatten_readers.sniff.sample import RECORDS, Column, TableSample
from schatten_readers.sniff.table import require_keys, sniff
from schatten_readers.source import Source
from schatten_readers.text import Chunk, chunks
from schatten_readers.text.numerals import unquoted
from schatten_sketches.arrays import EXACT_LIMIT
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown

SHORT_SAMPLE = 20  # lines in the sample, when the reading is known and only the types are needed
_PREFIX = re.compile(rb"(?m)^[^{\n]+(?=\{)")
_CREATE_TIME = re.compile(rb'(?m)^(?:Create|LogAppend)Time:([0-9]{1,18})\b[^{\n]*\{(?= *")')
_FIELDS = ("rows", "cols", "deltas", "times")
_FORMS = 'send {"updates": [[row, col, delta], …]} or {"rows": […], "cols": […], "deltas": […]}'


def read_json_lines(source: Source, options: Options) -> Iterator[Piece]:
    return _read_lines(chunks(source, quoted=False), options)


def read_prefixed_json(source: Source, options: Options) -> Iterator[Piece]:
    """Read lines that have a prefix before their object. A Kafka console consumer's timestamp becomes a field."""

    def stripped(chunk: Chunk) -> Chunk:
        data = _PREFIX.sub(rb"", _CREATE_TIME.sub(rb'{"CreateTime":\1,', chunk.data))
        return chunk._replace(data=data)

    options.notes.warn("what stands before the JSON object on each line was left out")
    return _read_lines(map(stripped, chunks(source, quoted=False)), options)


def _read_lines(parts: Iterator[Chunk], options: Options) -> Iterator[Piece]:
    reader: Items | LogRecords | None = None
    for chunk in parts:
        opening = _opening(chunk, options) if reader is None else []
        if opening:
            reader = (
                LogRecords(opening, options) if are_log_records(opening, options) else _usual_form(opening, options)
            )
        if isinstance(reader, LogRecords):
            yield from _record_lines(chunk, reader, options)
        else:
            yield from _lines(chunk, reader or Items(options), options)


def read_json(source: Source, options: Options) -> Iterator[Piece]:
    document = document_in(source)
    if isinstance(document, list):
        yield from _listed(document, "updates[{}]" if options.layout != "dense" else "item {}", options)
    elif isinstance(document, dict) and _is_one_record(document, options):
        yield from _listed([document], "item {}", options)
    else:
        yield from _fields(document, options)


def _is_one_record(document: dict[str, Any], options: Options) -> bool:
    if (
        "updates" in document
        or {"rows", "cols"} <= document.keys()
        or any(isinstance(x, SlicedList) for x in document.values())
    ):
        return False
    return options.by_name or names_both_keys(flattened(document))


def _listed(listed: list[Any], place: str, options: Options) -> Iterator[Piece]:
    opening = next(filter(None, lists_in(listed)), [])[:RECORDS]
    if are_log_records(opening, options):
        records = LogRecords(opening, options)
        return _in_pieces(listed, records.listed, records.decode_parsed, "item {}")
    items = Items(options, length=None if isinstance(listed, SlicedList) else len(listed))

    def fast_path(text: bytes, _: Place) -> tuple[Piece, int]:
        piece = _quick_lists(text, items, options)
        return piece, len(piece)

    return _in_pieces(listed, fast_path, items.valid_pieces, place)


def _fields(fields: Any, options: Options) -> Iterator[Piece]:
    if not isinstance(fields, dict):
        raise InvalidInput(f"the JSON is not an object: {_FORMS}")
    for name, value in fields.items():
        if name not in (("updates",) if "updates" in fields else _FIELDS[: 3 + options.timed]):
            refuse_listed_records({name: next(lists_in(value), None) if isinstance(value, list) else None})
            raise InvalidInput(f"unknown field {shown(name)}: {_FORMS}")
        if not isinstance(value, list):
            raise InvalidInput(f"{name} is not a list: {_FORMS}")
    options = replace(options, layout="updates")
    if "updates" in fields:
        return _listed(fields["updates"], "updates[{}]", options)
    if "rows" not in fields or "cols" not in fields:
        raise InvalidInput(f"a field is missing: {_FORMS}")
    names = [name for name in _FIELDS if name in fields and (name != "times" or options.time is None)]
    weight = 1.0 if "deltas" in fields or not options.partition else _weight_in_folders(options)
    return _side_by_side({name: _column(fields[name], name, options) for name in names}, weight)


def _weight_in_folders(options: Options) -> float:
    keys = [Column(position, name, list) for position, name in enumerate(_FIELDS[:2])]
    weight = sniff(TableSample(keys, 2, has_header=True), options).constants.get("delta", 1.0)
    return checks.values([weight], "delta", lambda _: "the folder")[0]


def _in_pieces(
    listed: list[Any],
    fast_path: Callable[[bytes, Place], tuple[Any, int]],
    slow_path: Callable[[list[Any], Place], Iterable[Any]],
    place: str,
) -> Iterator[Any]:
    """Decode a list piece by piece.

    `fast_path` takes the text of any piece but the first, and returns the result and the count of items. It may raise
    to refuse the piece. `slow_path` takes the parsed items of the first piece, and of those that were refused.
    """
    if not isinstance(listed, SlicedList):
        yield from slow_path(listed, place.format) if listed else ()
        return
    seen = 0

    def place_of(i: int) -> str:
        return place.format(seen + i)

    for list_slice in listed:
        part, count = None, 0
        with suppress(pa.ArrowException, InvalidInput):
            part, count = fast_path(list_slice.as_list(), place_of) if seen else (None, 0)
        if part is not None:
            yield part
        else:
            items = list_slice.items()
            count = len(items)
            if count:
                yield from slow_path(items, place_of)
        seen += count


def _column(listed: list[Any], name: str, options: Options) -> Iterator[Any]:
    axis, sampled = _FIELDS.index(name), False
    is_text = options.text and axis < 2

    def check(items: Any, place: Place) -> Any:
        if name == "times":
            return times(_exact(items), options, place)
        return checks.keys(items, axis, options, place) if axis < 2 else checks.values(items, "delta", place)

    def slow_path(items: list[Any], place: Place) -> Any:
        nonlocal sampled
        items = items if is_text or name == "times" else list(map(unquoted, items))
        if axis < 2 and not sampled:
            require_keys(Column(axis, name, lambda: items[:RECORDS]), options)
        sampled = True
        return [check(items, place)]

    def fast_path(text: bytes, place: Place) -> tuple[Any, int]:
        column = check(_quick_list(text, pa.string() if is_text else pa.float64()), place)
        return column, len(column)

    return _in_pieces(listed, fast_path, slow_path, "position {}")


def _side_by_side(columns: dict[str, Iterator[Any]], weight: float) -> Iterator[Updates]:
    def describe_mismatch(short: int, seen: int) -> str:
        return f"{', '.join(columns)} must be equally long, but {list(columns)[short]} ends after {seen} items"

    for parts in checks.aligned(list(columns.values()), describe_mismatch):
        rows, cols, deltas, seconds = map(dict(zip(columns, parts, strict=True)).get, _FIELDS)
        yield Updates(rows, cols, np.full(len(rows), weight, np.float64) if deltas is None else deltas, seconds)  # type: ignore[arg-type]


def _exact(column: Any) -> Any:
    """Return a column of times, or raise `InvalidInput` if it has floats too large to be exact.

    pyarrow reads times as floats, which may round one in nanoseconds up to the next second.
    """
    if isinstance(column, list):
        return column
    numbers = np.asarray(column)
    if numbers.dtype.kind == "f" and (numbers >= EXACT_LIMIT).any():
        raise InvalidInput("too many digits")
    return column


def _arrow(data: bytes, fields: dict[str, Any], block_size: int) -> Any:
    parse = pyarrow.json.ParseOptions(pa.schema(fields), block_size > len(data), unexpected_field_behavior="error")
    return pyarrow.json.read_json(pa.BufferReader(data), pyarrow.json.ReadOptions(block_size=block_size), parse)


def _quick_list(text: bytes, kind: Any) -> Any:
    """Parse a JSON list with pyarrow. Raise `ArrowInvalid` or `InvalidInput` at anything unusual."""
    data = b'{"items":%b}' % text
    table = _arrow(data, {"items": pa.list_(kind)}, len(data) + 1)
    items = table["items"][0].values if len(table) == 1 else None
    if items is None or not len(items) or items.null_count:
        raise InvalidInput("not one full list")
    items.validate(full=True)
    return items


def _quick_piece(column_at: Callable[[int], Any], items: Items, options: Options) -> Piece:
    assert items.first
    reading = items.first[1]
    columns = [_exact(column_at(j)) if role == "time" else column_at(j) for j, role in reading.uses.items()]
    if any(getattr(column, "null_count", 0) for column in columns):  # pyarrow has null for a field that is left out
        raise InvalidInput("a field is null, or has its default")
    return decode(columns, reading, options, numbered("item"))


def _quick_lists(text: bytes, items: Items, options: Options, count: int | None = None) -> Piece:
    width = items.first[0] if items.first else None
    if options.text or not isinstance(width, int):
        raise InvalidInput("not lists of numbers")
    lists = _quick_list(text, pa.list_(pa.float64()))
    numbers = lists.flatten()
    if (np.diff(lists.offsets.to_numpy()) != width).any() or numbers.null_count or count not in (None, len(lists)):
        raise InvalidInput("not all like the first")
    return _quick_piece(numbers.to_numpy().reshape(-1, width).T.__getitem__, items, options)


def _quick_lines(data: bytes, items: Items, options: Options) -> Piece:
    count = data.count(b"\n") + 1
    if data.startswith(b"["):
        return _quick_lists(b"[%b]" % data.replace(b"]\n", b"],"), items, options, count)
    first = loads(data[: data.find(b"\n")])
    if options.by_position or not items.first or not isinstance(first, dict) or tuple(first) != items.first[0]:
        raise InvalidInput("not objects like the first")
    if data.count(b"\n{") != count - 1:  # pyarrow crashes on a block that begins with null
        raise InvalidInput("not an object on each line")
    kinds = {str: pa.string(), bool: pa.bool_(), list: pa.list_(pa.float64())}
    fields = {name: kinds.get(type(value), pa.float64()) for name, value in first.items()}
    keys = (name for j, name in enumerate(first) if options.text and items.first[1].uses.get(j) in ("row", "col"))
    table = _arrow(data, fields | {name: pa.int64() for name in keys if type(first[name]) is int}, 1 << 20)
    if len(table) != count:
        raise InvalidInput("not one object on each line")
    return _quick_piece(lambda position: table.column(position).combine_chunks(), items, options)


def _lines(chunk: Chunk, items: Items, options: Options) -> Iterator[Piece]:
    data = chunk.data.strip()
    if len(data) > SHORT:
        try:
            piece = _quick_lines(data, items, options)
        except (pa.ArrowException, InvalidInput):
            pass
        else:
            yield piece
            return
    yield from items.valid_pieces(*_parsed_lines(chunk, options))


def _record_lines(chunk: Chunk, records: LogRecords, options: Options) -> Iterator[Piece]:
    if len(chunk.data) > SHORT:
        piece = None
        with suppress(pa.ArrowException, InvalidInput):
            piece = records.lines(chunk.data, chunk.line_count(), numbered("line", chunk.first_line))
        if piece is not None:
            yield piece
            return
        parts = list(chunk.parts(len(chunk.data) // 16, quoted=False))
        if len(parts) > 1:
            for part in parts:
                yield from _record_lines(part, records, options)
            return
    items, place = _parsed_lines(chunk, options)
    records.learn_types(items)
    yield from records.decode_parsed(items, place)


def _parsed_lines(chunk: Chunk, options: Options) -> tuple[list[Any], Place]:
    values, numbers = [], list[int]()
    for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
        try:
            if line.strip():
                values.append(loads(line, number))
                numbers.append(number)
        except InvalidInput as error:
            bad_line(error, options)
    return values, lambda i: f"line {numbers[i]}"


def _opening(chunk: Chunk, options: Options) -> list[Any]:
    """Return the values of the first lines that can be parsed. A few are enough if the reading is known."""
    opening = []
    for line in chunk.data.split(b"\n", SHORT_SAMPLE if is_known(options) else RECORDS)[:-1]:
        with suppress(InvalidInput):
            opening.append(loads(line))
    return opening


def _usual_form(opening: list[Any], options: Options) -> Items:
    """Return a decoder whose first reading is that of the commonest form among the first lines.

    An error here is one of the whole input, so it cannot be skipped as a bad line.
    """
    items = Items(options)
    if isinstance(opening[0], dict) and not names_both_keys(flattened(opening[0])):
        refuse_listed_records(opening[0])
    forms = Counter(form for form in map(form_of, opening) if form is not None)
    if forms:
        items.reading_of(forms.most_common(1)[0][0], opening)
    return items
