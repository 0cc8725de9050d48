"""JSON documents and JSON Lines."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.checks import aligned
from schatten_readers.decode.dense import Piece
from schatten_readers.formats.item_lists import Lists, is_list
from schatten_readers.formats.item_objects import read_objects, sample_size
from schatten_readers.formats.items import InMemory, Unusual, Values
from schatten_readers.formats.json_documents import SlicedList, document_in, runs_of
from schatten_readers.formats.json_values import JsonLines, after_last_object
from schatten_readers.options import ROLES, Options
from schatten_readers.records import FIELD, Records, in_sequence
from schatten_readers.sample import RECORDS, Column, Sample
from schatten_readers.schema import ITEMS, Schema
from schatten_readers.source import Source
from schatten_readers.tables import Wanted, read_table
from schatten_readers.text import Chunk, after_last_line, containers
from schatten_sketches.arrays import EXACT_LIMIT
from schatten_sketches.errors import InvalidInput, shown

_PREFIX = re.compile(rb"(?m)^[^{\n]+(?=\{)")
_CREATE_TIME = re.compile(rb'(?m)^(?:Create|LogAppend)Time:([0-9]{1,18})\b[^{\n]*\{(?= *")')
_INDENTED = re.compile(r'[{\[][ \t\r]*\n|[^\n]*[,{\[]\r?\n[ \t]*"')
_FIELDS = ("rows", "cols", "deltas", "times")
_FORMS = 'send {"updates": [[row, col, delta], …]} or {"rows": […], "cols": […], "deltas": […]}'


def read_runs(runs: Iterable[Values], options: Options, are_lines: bool = False) -> Iterator[Piece]:
    """Read runs of items, which are all lists or all objects. Each run is a table, and the schema makes them agree."""
    stream = options.schema if are_lines and options.schema.source else Schema()
    lists = Lists(options)
    for run in runs:
        first = [] if stream.get(ITEMS) == "lists" else run.first(sample_size(options))
        if any(item is not None for item in first):  # a tombstone says nothing of the others
            are_objects = sum(isinstance(item, dict) for item in first) >= max(sum(map(is_list, first)), 1)
            stream.fix(ITEMS, "objects" if are_objects else "lists")
        yield from lists.read(run) if stream.get(ITEMS) == "lists" else read_objects(run, first, options)


def read_json_lines(source: Source, options: Options) -> Iterator[Piece]:
    is_indented = bool(_INDENTED.match(containers.inner_opening(source, options)))
    chunks = containers.inner_chunks(source, options, after_last_object if is_indented else after_last_line)
    return read_runs((JsonLines(_with_times(chunk), is_indented) for chunk in chunks), options, are_lines=True)


def read_prefixed_json(source: Source, options: Options) -> Iterator[Piece]:
    """Read lines that have a prefix before their object. A Kafka console consumer's timestamp becomes a field."""

    def stripped(chunk: Chunk) -> Values:
        data = _PREFIX.sub(rb"", _CREATE_TIME.sub(rb'{"CreateTime":\1,', chunk.data))
        return JsonLines(_with_times(chunk._replace(data=data)), is_indented=False)

    return read_runs(map(stripped, containers.inner_chunks(source, options)), options)


def _with_times(chunk: Chunk) -> Chunk:
    """Add to each object the time that a container's runtime gave its line."""
    if not chunk.times:
        return chunk
    lines = (
        b'{"%b":%b,%b' % (containers.TIME.encode(), json.dumps(time).encode(), line[1:]) if line[:2] == b'{"' else line
        for line, time in zip(chunk.data.split(b"\n"), [*chunk.times, None], strict=True)
    )
    return Chunk(chunk.first_line, b"\n".join(lines))


def read_json(source: Source, options: Options) -> Iterator[Piece]:
    document = document_in(source, options)
    if isinstance(document, list):
        return read_runs(runs_of(document, "item {}"), options)
    if not isinstance(document, dict):
        raise InvalidInput(f"the JSON is not an object: {_FORMS}")
    listing = next((name for name in ("updates", "Records") if name in document), None)
    is_short = not any(isinstance(value, SlicedList | None) for value in document.values())
    if document and is_short and not listing and not {"rows", "cols"} & document.keys():
        return read_runs([InMemory([document], "item {}".format, is_json=True)], options)
    for name, value in document.items():
        if name not in ((listing,) if listing else _FIELDS[: 3 + options.timed]):
            raise InvalidInput(f"unknown field {shown(name)}: {_FORMS}")
        if not isinstance(value, list):
            raise InvalidInput(f"{name} is not a list: {_FORMS}")
    if listing:
        return read_runs(runs_of(document[listing], f"{listing}[{{}}]"), replace(options, layout="updates"))
    if "rows" not in document or "cols" not in document:
        raise InvalidInput(f"a field is missing: {_FORMS}")
    return _read_columns(document, replace(options, layout="updates", columns=None))


def _read_columns(document: dict[str, Any], options: Options) -> Iterator[Piece]:
    """Read a document that has one list for each role."""

    def first_of(name: str) -> list[Any]:
        run = next(runs_of(document[name], ""))
        return run.for_sample(run.first(RECORDS))

    def parts_of(name: str, role: str) -> Iterator[Any]:
        return filter(len, (_column(run, role, options) for run in runs_of(document[name], "")))

    def fetch(wanted: Wanted) -> Iterator[Records]:
        names = [_FIELDS[column.position] for column in wanted]

        def describe_mismatch(short: int, count: int) -> str:
            return f"{', '.join(names)} must be equally long, but {names[short]} ends after {count} items"

        return in_sequence(aligned(list(map(parts_of, names, wanted.values())), describe_mismatch), "position")

    columns = [Column(j, ROLES[j], partial(first_of, name)) for j, name in enumerate(_FIELDS) if name in document]
    return read_table(Sample(columns, len(_FIELDS), has_header=True), fetch, options)


def _column(run: Values, role: str, options: Options) -> Any:
    is_text = options.text and role in ("row", "col")
    if run.is_fast and role != FIELD:
        with suppress(Unusual, pa.ArrowInvalid):
            column, _ = run.typed(pa.string() if is_text else pa.float64())
            column.validate(full=True)
            if is_text or role == "delta" or (pc.max(column).as_py() or 0) < EXACT_LIMIT:
                return column
    return run.plain(options)[0]
