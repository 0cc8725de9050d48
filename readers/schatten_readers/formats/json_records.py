"""JSON objects from a log, which may be nested and may differ in their fields. One reading names the fields to use.

pyarrow picks those fields out of a chunk. A chunk that it refuses is cut up, and the part at fault goes to the standard
parser.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from schatten_readers.decode.checks import Place
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import bad_line, valid_parts
from schatten_readers.options import Options
from schatten_readers.sniff.fields import JSON, flattened, sniff_fields
from schatten_readers.sniff.sample import RECORDS
from schatten_readers.text.numerals import unquoted
from schatten_sketches.errors import InvalidInput, shown

Path = tuple[str, ...]


class LogRecords:
    def __init__(self, sample: Sequence[Any], options: Options) -> None:
        records = [item for item in sample[:RECORDS] if isinstance(item, dict)]
        self._options = options
        self._reading = sniff_fields(list(map(flattened, records)), JSON, lambda x: list(map(unquoted, x)), options)
        self._fields = list(zip(self._reading.names or (), self._reading.uses.values(), strict=True))
        self._paths: list[dict[Path, Any]] = []
        """For each field, the ways in which it may be nested, and the type of each."""
        self._unseen = ["weight", "delta"] if options.columns is None else []
        """Fields that are not counted, though they might be expected to be. pyarrow refuses a chunk that has one."""
        self.learn_types(records)

    def learn_types(self, items: Sequence[Any]) -> None:
        """Infer from sample items the types in which pyarrow is to read the fields."""
        self._paths = []
        for name, role in self._fields:
            found = [one for item in items[:RECORDS] for one in _nestings(item, name)]
            values = [value for _, value in found if value is not None]
            paths = sorted({(name,), tuple(name.split(".")), *(path for path, _ in found)}, key=len)
            self._paths.append(dict.fromkeys(paths, _type_of(values, role)))

    def decode_parsed(self, items: Sequence[Any], place: Place) -> Iterator[Piece]:
        """Decode items that the standard parser has read."""
        rows, kept = [], list[int]()
        for i, item in enumerate(items):
            fields = flattened(item) if isinstance(item, dict) else {}
            self._warn_of_weights(item if isinstance(item, dict) else {})
            if any(name not in fields for name, _ in self._fields):
                folded = {name.casefold(): value for name, value in fields.items()}
                fields = {name: folded.get(name.casefold()) for name, _ in self._fields} | fields
            lacking = [name for name, _ in self._fields if fields.get(name) is None]
            if lacking:
                bad_line(InvalidInput(f"{place(i)} lacks {shown(lacking[0])}"), self._options)
            else:
                rows.append([self._converted(fields[name], role) for name, role in self._fields])
                kept.append(i)
        columns = list(map(list, zip(*rows, strict=True)))

        def part(span: slice) -> Piece:
            return decode(
                [one[span] for one in columns], self._reading, self._options, lambda i: place(kept[span.start + i])
            )

        return valid_parts(part, 0, len(kept), self._options)

    def lines(self, data: bytes, count: int, place: Place) -> Piece:
        """Decode `count` lines with pyarrow. Raise `ArrowException` or `InvalidInput` at anything unusual."""
        table = _parsed(data.lstrip(), self._struct(), newlines=False)
        if len(table) != count:
            raise InvalidInput("not one object on each line")
        return self._decoded(table.to_struct_array().combine_chunks(), place)

    def listed(self, text: bytes, place: Place) -> tuple[Piece, int]:
        """Decode the text of a JSON list, as `lines` does. Also return the count of its items."""
        table = _parsed(b'{"items":%b}' % text, pa.struct({"items": pa.list_(self._struct())}), newlines=True)
        items = table["items"][0].values if len(table) == 1 else ()
        if not len(items):
            raise InvalidInput("not one full list")
        return self._decoded(items, place), len(items)

    def _warn_of_weights(self, record: dict[str, Any]) -> None:
        weight = next((name for name in self._unseen if record.get(name) is not None), None)
        if weight:
            self._options.notes.warn(f"each record counts 1, though some have {weight!r}: name it in columns")
            self._unseen = []

    def _struct(self) -> Any:
        tree: dict[str, Any] = dict.fromkeys(self._unseen, pa.null())
        for path, kind in (item for paths in self._paths for item in paths.items()):
            level = tree
            for name in path[:-1]:
                level = level.setdefault(name, {})
                if not isinstance(level, dict):
                    raise InvalidInput("a field is both a value and an object")
            level[path[-1]] = kind

        def struct(level: dict[str, Any]) -> Any:
            return pa.struct({name: struct(one) if isinstance(one, dict) else one for name, one in level.items()})

        return struct(tree)

    def _decoded(self, records: Any, place: Place) -> Piece:
        columns = []
        for paths, (_, role) in zip(self._paths, self._fields, strict=True):
            ways = [pc.struct_field(records, list(path)) for path in paths]
            ways = [way for way in ways if way.null_count < len(way)] or ways[:1]
            column = ways[0] if len(ways) == 1 else pc.coalesce(*ways)
            column.validate(full=True)
            if column.type == pa.string() and self._is_numeric(role):
                column = column.cast(pa.float64() if role == "delta" else pa.int64())
            elif column.type == pa.float64() and role != "delta" and (pc.max(column).as_py() or 0) >= 2**53:
                raise InvalidInput("too many digits")
            columns.append(column)
        return decode(columns, self._reading, self._options, place)

    def _is_numeric(self, role: str) -> bool:
        return role == "delta" or (role in ("row", "col") and not self._options.text)

    def _converted(self, value: Any, role: str) -> Any:
        if role == "delta" and value in self._reading.absent:
            return 0
        return unquoted(value) if self._is_numeric(role) else value


def _nestings(item: Any, name: str, above: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each way in which an item holds a dotted name, with the value there."""
    for key, value in item.items() if isinstance(item, dict) else ():
        if key == name:
            yield (*above, key), value
        elif name.startswith(f"{key}."):
            yield from _nestings(value, name[len(key) + 1 :], (*above, key))


def _type_of(values: list[Any], role: str) -> Any:
    kinds = set(map(type, values))
    if str in kinds or not kinds:
        return pa.string()
    return pa.int64() if kinds == {int} and role != "delta" else pa.float64()


def _parsed(data: bytes, struct: Any, newlines: bool) -> Any:
    if not data.startswith(b"{"):  # pyarrow crashes on a block that begins with null
        raise InvalidInput("not an object")
    parse = pyarrow.json.ParseOptions(pa.schema(struct), newlines, unexpected_field_behavior="ignore")
    read = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    return pyarrow.json.read_json(pa.BufferReader(data), read, parse)
