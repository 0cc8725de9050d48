"""Logs that are parsed by regular expression: access logs, key=value logs, and any with a user's pattern."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers import sql
from schatten_readers.decode.dense import Piece
from schatten_readers.formats.log_lines import Lines, lines_of
from schatten_readers.options import ROLES, Options
from schatten_readers.patterns import capturing, groups_of
from schatten_readers.records import TEXT, Records
from schatten_readers.sample import RECORDS, Sample, sample_of_fields
from schatten_readers.sniff import logs
from schatten_readers.source import Source
from schatten_readers.tables import Wanted, read_table
from schatten_readers.text import WESTERN, containers, numerals
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.patterns import SURROGATE

Extract = Callable[[Any, list[str]], list[Any]]
"""Takes lines as bytes and the names of fields, and returns a column of bytes for each: null where a line lacks it."""


class _Log(NamedTuple):
    kind: str
    first: list[dict[str, str]]
    """The fields of its first lines."""
    extract: Extract
    mismatch: str | None
    """What to say of a line that does not fit. None if each line names its own fields, and may lack any."""


def read_pattern(source: Source, options: Options) -> Iterator[Piece]:
    pattern, groups = str(options.pattern), list(groups_of(str(options.pattern)))

    def extract(lines: Any, names: list[str]) -> list[Any]:
        return _groups(lines.view(TEXT), pattern, names)

    def sniffed(lines: Any) -> _Log:
        return _Log("pattern", _first(groups, extract(lines, groups)), extract, "does not match the pattern")

    roles = {name: name for name in groups if name in ROLES}
    if containers.is_wrapped(source, options):
        roles.setdefault("time", containers.TIME)
    columns = None if options.select else ",".join(f"{role}:{name}" for role, name in roles.items())
    return _read(source, replace(options, columns=columns, layout="updates"), sniffed)


def read_access_log(source: Source, options: Options) -> Iterator[Piece]:
    def sniffed(first: Any) -> _Log:
        def extract(lines: Any, names: list[str]) -> list[Any]:
            return list(map(_dashed, _first_to_fit(lines, logs.access_patterns(first, names), names)))

        fields = list(logs.ACCESS_FIELDS)
        return _Log("access", _first(fields, extract(first, fields)), extract, "is not a line of an access log")

    return _read(source, options, sniffed)


def _first_to_fit(lines: Any, patterns: list[str], names: list[str]) -> list[Any]:
    columns = _groups(lines, patterns[0], names)
    if not (columns[0].null_count and patterns[1:]):
        return columns
    is_odd = columns[0].is_null()
    odd = _first_to_fit(lines.filter(is_odd), patterns[1:], names)
    return [pc.replace_with_mask(one, is_odd, other) for one, other in zip(columns, odd, strict=True)]


def _dashed(column: Any) -> Any:
    """Write "no value" as the log itself does, for a field such as the path of a request that is garbage."""
    is_empty = pc.equal(pc.binary_length(column), 0)
    return pc.if_else(is_empty, pa.scalar(b"-", column.type), column) if pc.any(is_empty).as_py() else column


def read_key_values(source: Source, options: Options) -> Iterator[Piece]:
    def sniffed(first: Any) -> _Log:
        texts = _texts(first)
        separator = logs.pair_separator(texts)

        def value(lines: Any, name: str) -> Any:
            quoted, bare = _groups(lines, logs.pair_pattern(name, separator), ["quoted", "bare"])
            quoted = pc.replace_substring_regex(quoted, r'\\(["\\])', r"\1")
            bare = pc.replace_substring_regex(bare, r"^\s+|\s+$", "") if separator != " " else bare
            either = pc.if_else(pc.equal(pc.binary_length(bare), 0), quoted, bare)
            return pc.if_else(pc.equal(pc.binary_length(either), 0), None, either)

        records = [logs.pairs_in(text, separator) for text in texts]
        return _Log("key=value", records, lambda lines, names: [value(lines, name) for name in names], None)

    return _read(source, options, sniffed)


def _read(source: Source, options: Options, sniffed: Callable[[Any], _Log]) -> Iterator[Piece]:
    parts = lines_of(containers.inner_chunks(source, options), options)
    first = next(parts, None)
    if first is None:
        return iter(())
    log = sniffed(first.texts[: None if options.pattern else RECORDS])
    times = [] if first.times is None else [{containers.TIME: time} for time in _texts(first.times[:RECORDS])]
    sample = sample_of_fields([*log.first[:RECORDS], *times], log.kind, numerals.values_of)
    if log.mismatch:
        _require_fields(sample, options)
    return read_table(
        replace(sample, log=log.kind),
        lambda wanted: (_records(lines, log, wanted, options) for lines in chain([first], parts)),
        options,
    )


def _require_fields(sample: Sample, options: Options) -> None:
    """Refuse a name that a log with fixed fields does not have. Every line would lack it."""
    fixed = replace(sample, fields_of=None)
    sql.fields_in(fixed, options)
    for _, name in options.column_items if options.by_name else ():
        fixed.named(name, "columns")


def _records(lines: Lines, log: _Log, wanted: Wanted, options: Options) -> Records:
    names = [column.name for column in wanted if column.name != containers.TIME] or list(log.first[0])[:1]
    found = dict(zip(names, log.extract(lines.texts, names), strict=True))
    found[containers.TIME] = pa.nulls(len(lines.texts), pa.large_binary()) if lines.times is None else lines.times
    columns = [found[column.name] for column in wanted]
    records = Records(columns, lambda i: f"line {lines.numbers[i]}")
    if log.mismatch and found[names[0]].null_count:
        records = records.without_bad(
            np.asarray(found[names[0]].is_null()),
            lambda i: InvalidInput(f"it {log.mismatch}: {shown(_texts(lines.texts[i : i + 1])[0])}"),
            options,
        )
    for position, column in enumerate(wanted):
        try:
            text = records.columns[position].cast(TEXT)
        except pa.ArrowInvalid:
            values = records.columns[position].to_pylist()
            texts = ((value or b"").decode(errors="surrogateescape") for value in values)
            is_bad = np.array([bool(SURROGATE.search(one)) for one in texts])
            fault = InvalidInput(f"{column} is not UTF-8, so give the text's encoding", WESTERN)
            records = records.without_bad(is_bad, lambda _, fault=fault: fault, options)  # type: ignore[misc]
            text = records.columns[position].cast(TEXT)
        records = records.with_column(position, text)
    return records


def _groups(lines: Any, pattern: str, names: list[str]) -> list[Any]:
    found = pc.extract_regex(lines, capturing(pattern, names))
    return [pc.struct_field(found, [name]).view(pa.large_binary()) for name in names]


def _texts(column: Any) -> list[Any]:
    return [None if value is None else value.decode(errors="replace") for value in column.to_pylist()]


def _first(names: list[str], columns: list[Any]) -> list[dict[str, str]]:
    """Return the first records. If no line fits, one blank record still names the fields."""
    rows = zip(*(_texts(column.drop_null()[:RECORDS]) for column in columns), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows] or [dict.fromkeys(names, "")]
