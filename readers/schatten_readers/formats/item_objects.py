"""Items that are objects. They may be nested, and may differ in their fields, which are known by their dotted paths."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.dense import Piece
from schatten_readers.formats import changes
from schatten_readers.formats.items import DEFAULTS, Unusual, Values
from schatten_readers.options import Options
from schatten_readers.records import FIELD, Records
from schatten_readers.sample import RECORDS, Sample, sample_of_fields
from schatten_readers.sniff import names
from schatten_readers.sniff.stored import key_of_fields
from schatten_readers.tables import Wanted, read_table
from schatten_sketches.arrays import EXACT_LIMIT
from schatten_sketches.errors import InvalidInput, shown

JSON = "JSON"
SHORT_SAMPLE = 20  # records, when the reading is known and only their types are needed

_LATE = {"delta": (*names.USUAL["delta"].split(), "bytes"), "time": ("time", "timestamp", "ts")}
"""Fields that would fill these roles, if a record had one that the sample lacks."""

Path = tuple[str, ...]


def sample_size(options: Options) -> int:
    is_known = options.by_name or options.select or options.schema.get(key_of_fields(JSON, options))
    return SHORT_SAMPLE if is_known else RECORDS


def read_objects(run: Values, first: list[Any], options: Options) -> Iterator[Piece]:
    """Read a run by the fast path, and by the plain one only the parts of it that are unusual."""
    records = [item for item in first if isinstance(item, dict)]
    if run.is_fast and records and not any(map(changes.is_change, records)):
        sample = _sample(records, run)
        with suppress(Unusual):  # which is raised before any piece
            yield from read_table(sample, lambda wanted: [_typed(run, records, sample, wanted, options)], options)
            return
        parts = run.parts()
        if parts[1:]:
            for part in parts:
                yield from read_objects(part, part.first(sample_size(options)), options)
            return
    yield from _read_plain(run, options)


def _sample(records: list[Any], run: Values) -> Sample:
    """Return the sample. Nested records are a log's, unless their top level names the keys and the weight.

    Bytes are the weight only in a flat record. In a mix the first decides, as it would if each came in its own batch.
    """
    sample = sample_of_fields(list(map(_flattened, records)), JSON, run.for_sample)
    top = {str(name) for record in records for name, value in record.items() if not isinstance(value, dict)}
    are_nested = [any(isinstance(value, dict) for value in record.values()) for record in records]
    has_weight = any(names.role_of(name) == "delta" or (names.is_the_size(name) and not are_nested[0]) for name in top)
    is_table = (has_weight and names.names_both_keys(top)) or bool(top & names.CHANGES.keys())
    return replace(sample, log=JSON) if any(are_nested) and not is_table else sample


def _flattened(record: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a record's values by their dotted paths. Of two with the same path, the less deeply nested counts."""
    flat: dict[str, Any] = {}
    levels = [("", record)]
    for prefix, level in levels:
        for name, value in level.items():
            if isinstance(value, dict):
                levels.append((f"{prefix}{name}.", value))
            else:
                flat.setdefault(f"{prefix}{name}", value)
    return flat


def _nestings(record: Mapping[Any, Any], name: str, above: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each way in which a record holds a dotted name, with the value there. The least nested comes first."""
    if name in record:
        yield (*above, name), record[name]
    for key, inner in record.items() if "." in name else ():
        if isinstance(inner, dict) and name.startswith(f"{key}."):
            yield from _nestings(inner, name[len(str(key)) + 1 :], (*above, key))


def _has_defaults(sample: Sample, options: Options) -> bool:
    is_of_changes = any(column.name in names.CHANGES for column in sample.columns)
    return not (sample.log or is_of_changes) and options.columns is None


def _read_plain(run: Values, options: Options) -> Iterator[Piece]:
    items, place = changes.rows_of(*run.plain(options), options)
    is_bad = np.array([not isinstance(item, dict) for item in items], bool)
    kept = Records([items], place).without_bad(
        is_bad, lambda i: InvalidInput(f"{shown(items[i])} is no record"), options
    )
    records = kept.columns[0]
    if not records:
        return iter(())
    first = records[: sample_size(options)]
    late = set().union(*records) - set().union(*first)
    late = {name for name in map(str, late) if names.is_known(name)}
    sample = _sample(
        first + [next((one for one in records if name in one), {}) for name in sorted(late)[:RECORDS]], run
    )

    def column(name: str, role: str) -> list[Any]:
        default = DEFAULTS.get(role) if _has_defaults(sample, options) else None
        if "." not in name:
            return [record.get(name, default) for record in records]
        return [next(_nestings(record, name), ((), default))[1] for record in records]

    def fetch(wanted: Wanted) -> list[Records]:
        return [replace(kept, columns=[column(one.name, role) for one, role in wanted.items()])]

    return read_table(sample, fetch, options)


def _typed(run: Values, first: list[Any], sample: Sample, wanted: Wanted, options: Options) -> Records:
    """Have pyarrow pick the wanted fields, in the types and at the paths that the first records show."""
    seen = {column.name.partition(".")[0] for column in (*sample.columns, *wanted)}
    is_open = options.columns is None and not options.select and any("." not in c.name for c in wanted)
    open_roles = [
        role for role in ("delta", *["time"] * options.reads_times) if is_open and role not in wanted.values()
    ]
    late = [*names.CHANGES, *(name for role in open_roles for name in _LATE[role])]
    tree: dict[str, Any] = {name: pa.null() for name in late if name not in seen}  # pyarrow refuses any other value
    paths = []
    for column, role in wanted.items():
        found = [one for record in first for one in _nestings(record, column.name)]
        paths.append(sorted({(column.name,), tuple(column.name.split(".")), *(path for path, _ in found)}, key=len))
        for path in paths[-1]:
            _plant(tree, path, _type_of([value for _, value in found], role))
    structs, place = run.typed(_struct(tree))

    columns = []
    for own, role in zip(paths, wanted.values(), strict=True):
        ways = [pc.struct_field(structs, list(path)) for path in own]
        ways = [way for way in ways if way.null_count < len(way)] or ways[:1]
        column = ways[0] if len(ways) == 1 else pc.coalesce(*ways)
        if column.null_count and role in DEFAULTS and _has_defaults(sample, options):  # it may be null, or left out
            raise Unusual
        if column.type == pa.float64() and role != "delta" and (pc.max(pc.abs(column)).as_py() or 0) >= EXACT_LIMIT:
            raise Unusual
        try:
            column.validate(full=True)
        except pa.ArrowInvalid:
            raise Unusual from None
        columns.append(column.cast(pa.string()) if role == FIELD else column)
    return Records(columns, place)


def _type_of(values: list[Any], role: str) -> Any:
    kinds = set(map(type, values)) - {type(None)}
    if role == "vector" and kinds == {list}:
        return pa.list_(pa.float64())
    if kinds == {bool} and role == FIELD:
        return pa.bool_()
    if kinds - {int, float} or not kinds:
        return pa.string()
    return pa.int64() if role != "delta" and (kinds == {int} or role in ("row", "col")) else pa.float64()


def _plant(tree: dict[str, Any], path: Path, kind: Any) -> None:
    for name in path[:-1]:
        tree = tree.setdefault(name, {})
        if not isinstance(tree, dict):  # a field is both a value and an object
            raise Unusual
    if isinstance(tree.setdefault(path[-1], kind), dict):
        raise Unusual


def _struct(tree: dict[str, Any]) -> Any:
    return pa.struct({name: _struct(one) if isinstance(one, dict) else one for name, one in tree.items()})
