"""A run of JSON values, and the two ways of parsing it.

pyarrow is the fast path, and does not hold the GIL. What it refuses goes to the standard parser, which keeps long
integers and names the position of a fault.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json

from schatten_readers.formats.items import Unusual, Values
from schatten_readers.options import Options
from schatten_readers.records import Place, numbered
from schatten_readers.skipping import bad_line
from schatten_readers.text import Chunk, after_last_line
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput

SHORT = 1 << 14  # bytes, up to which the standard parser alone is quickest

_SPACE = re.compile(r"[ \t\r\n]*")
_LINES, _OBJECTS = re.compile(rb"[^\n]*\n"), re.compile(rb"(?s).*?(?:\}\s*\n(?=\{)|\Z)")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("an object has the same field twice")
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


def broken(line: int, column: int, cause: str) -> InvalidInput:
    return InvalidInput(f"line {line}, column {column}: the JSON is broken ({cause})")


def _values_in(data: Bytes, line: int, column: int, only_one: bool) -> list[Any]:
    try:
        text, values, at = str(data, "utf-8").rstrip(), list[Any](), 0
        while (at := _SPACE.match(text, at).end()) < len(text) or not values:  # type: ignore[union-attr]
            if values and (only_one or text[at] != "{"):
                raise json.JSONDecodeError("Extra data", text, at)
            value, at = _DECODER.raw_decode(text, at)
            values.append(value)
        return values
    except json.JSONDecodeError as error:
        raise broken(line + error.lineno - 1, error.colno + (column - 1) * (error.lineno == 1), error.msg) from None
    except RecursionError:
        raise InvalidInput(f"line {line}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InvalidInput(f"the JSON from line {line} cannot be read: {error}") from None


def loads(data: Bytes, line: int = 1, column: int = 1) -> Any:
    """Parse one value, or raise `InvalidInput` with the position. `line` and `column` say where the data starts."""
    return _values_in(data, line, column, only_one=True)[0]


def _by_pyarrow(objects: bytes, struct: Any) -> Any:
    if not objects.startswith(b"{"):  # pyarrow crashes on a block that begins with null
        raise Unusual
    parse = pyarrow.json.ParseOptions(pa.schema(struct), newlines_in_values=True, unexpected_field_behavior="ignore")
    read = pyarrow.json.ReadOptions(use_threads=False, block_size=len(objects) + 1)
    try:
        return pyarrow.json.read_json(pa.BufferReader(objects), read, parse).to_struct_array().combine_chunks()
    except pa.ArrowException:
        raise Unusual from None


def typed_list(text: bytes, kind: Any) -> Any:
    """Return the items of a JSON list as an Arrow array, or raise `Unusual`."""
    objects = _by_pyarrow(b'{"items":%b}' % text, pa.struct({"items": pa.list_(kind)}))
    items = objects.field(0)[0].values if len(objects) == 1 else None
    if items is None or not len(items):
        raise Unusual
    return items


def after_last_object(data: bytes) -> int:
    """Return where the last object begins, in text whose objects take several lines each."""
    start = data.rfind(b"\n{")
    while start > 0 and not data[max(start - 100, 0) : start].rstrip().endswith(b"}"):
        start = data.rfind(b"\n{", 0, start)
    return start + 1


@dataclass
class JsonLines(Values):
    """Values that follow one another with no commas: one on each line, or objects that take several."""

    chunk: Chunk
    is_indented: bool

    def _units(self) -> Iterator[tuple[int, bytes]]:
        line = self.chunk.first_line
        for found in (_OBJECTS if self.is_indented else _LINES).finditer(self.chunk.data):
            if found[0].strip():
                yield line, found[0]
            line += found[0].count(b"\n")

    def first(self, count: int) -> list[Any]:
        values: list[Any] = []
        for _, text in islice(self._units(), 50 * count):
            with suppress(InvalidInput):
                values += _values_in(text, 1, 1, only_one=False)
            if len(values) >= count:
                break
        return values[:count]

    def plain(self, options: Options) -> tuple[list[Any], Place]:
        values, numbers = [], list[int]()
        for line, text in self._units():
            try:
                values += _values_in(text, line, 1, only_one=False)
                numbers += [line] * (len(values) - len(numbers))
            except InvalidInput as error:
                bad_line(error, options)
        return values, lambda i: f"line {numbers[i]}"

    @property
    def is_fast(self) -> bool:
        return len(self.chunk.data) > SHORT

    def typed(self, kind: Any) -> tuple[Any, Place]:
        if pa.types.is_struct(kind):
            values = _by_pyarrow(self.chunk.data.lstrip(), kind)
        else:
            values = typed_list(b"[%b]" % self.chunk.data.strip().replace(b"]\n", b"],"), kind)
        if len(values) == self.chunk.line_count():
            return values, numbered("line", self.chunk.first_line)
        numbers = cache(lambda: [line for line, _ in self._units()])
        return values, lambda i: f"line {numbers()[min(i, len(numbers()) - 1)]}"

    def parts(self) -> list[Values]:
        cut = after_last_object if self.is_indented else after_last_line
        chunks = self.chunk.parts(16, cut) if len(self.chunk.data) > 4 * SHORT else ()
        return [JsonLines(chunk, self.is_indented) for chunk in chunks]
