"""A JSON document. A long one is cut into slices of its lists, which are parsed one at a time.

Parsed whole, it would take twelve times its size, and hold the GIL for seconds. A scan for brackets and quotes finds
where its lists can be cut; the parser then checks each slice.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from schatten_readers.formats.items import InMemory, Values
from schatten_readers.formats.json_values import SHORT, broken, loads, typed_list
from schatten_readers.options import Options
from schatten_readers.records import Place
from schatten_readers.source import Source
from schatten_readers.text import MAX_LINE, blocks
from schatten_sketches.arrays import Array, frozen
from schatten_sketches.compiled import compiled
from schatten_sketches.errors import InvalidInput, TooLarge

MAX_DOCUMENT = 1 << 28  # its text is held whole
PIECE = 1 << 21

_SPACE = re.compile(rb"[ \t\r\n]*")
_NAME = re.compile(rb'"(?:[^"\\]|\\.){0,1000}"')
_QUOTE, _BACKSLASH, _COMMA, _OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\,[]{}'


def _place(text: bytearray, offset: int) -> tuple[int, int]:
    """Return the line, and the column in bytes."""
    return text.count(b"\n", 0, offset) + 1, offset - text.rfind(b"\n", 0, offset)


@dataclass
class _Slice(Values):
    """The text of consecutive items of a list: from the bracket or comma at `start` to the one at `end`."""

    text: bytearray
    start: int
    end: int
    count: int
    place: Place = str

    def _as_list(self, end: int) -> bytes:
        return b"".join(
            [b"[", memoryview(self.text)[self.start + 1 : end], self.text[end : end + 1].replace(b",", b"]")]
        )

    def _items(self, end: int) -> list[Any]:
        try:
            items = loads(self._as_list(end))
        except InvalidInput:
            # This fails again, now with the position, which is slow to find.
            loads(self._as_list(end), *_place(self.text, self.start))
            raise
        if not items and _COMMA in (self.text[self.start], self.text[end]):
            raise broken(*_place(self.text, end), "Expecting value")
        return items

    def first(self, count: int) -> list[Any]:
        cuts, _ = _cuts(_bytes_of(self.text)[: self.end], self.start, 100 * count, 2)
        return self._items(cuts[1])[:count]

    def plain(self, options: Options) -> tuple[list[Any], Place]:
        return self._items(self.end), self.place

    @property
    def is_fast(self) -> bool:
        return True

    def typed(self, kind: Any) -> tuple[Any, Place]:
        return typed_list(self._as_list(self.end), kind), self.place


class SlicedList(list[_Slice]):
    """A list in a long document, as slices that have not been parsed yet."""


def document_in(source: Source, options: Options) -> Any:
    """Return the document's value.

    In a long document, a top-level list or a list in a top-level field is returned unparsed, as a `SlicedList`.
    """
    text = bytearray()
    for block in blocks(source, options):
        text += block
        if len(text) > MAX_DOCUMENT:
            raise TooLarge(f"a JSON document may take up to {MAX_DOCUMENT:,} bytes: write JSON Lines instead")
    return loads(text) if len(text) <= SHORT else _Outline(text).document()


def runs_of(listed: list[Any], place: str) -> Iterator[Values]:
    """Yield the items of a document's list in runs. `place` names an item, given its number."""
    if not isinstance(listed, SlicedList):
        yield InMemory(listed, place.format, is_json=True, is_whole=True)
        return
    seen = 0
    for run in listed:
        run.place = lambda i, first=seen: place.format(first + i)  # type: ignore[misc]
        yield run
        seen += run.count


def _bytes_of(text: bytearray) -> Array:
    return frozen(np.frombuffer(text, np.uint8), np.uint8)


class _Outline:
    """Walks the top level of a document. It stops at a field that is not a list, since no accepted body has one."""

    MAX_FIELDS = 16

    def __init__(self, text: bytearray) -> None:
        self._text, self._at = text, 0

    def document(self) -> Any:
        if self._consume(b"{"):
            value: Any = self._fields()
        elif self._next_is(b"["):
            value = self._list()
        else:
            return None
        if not self._next_is(b""):
            raise self._fault("Extra data")
        return value

    def _fields(self) -> dict[str, SlicedList | None]:
        fields: dict[str, SlicedList | None] = {}
        while not self._consume(b"}"):
            if fields and not self._consume(b","):
                raise self._fault("Expecting ',' delimiter")
            name = self._name()
            if name in fields:
                raise self._fault("an object has the same field twice")
            fields[name] = self._list() if self._next_is(b"[") else None
            if fields[name] is None or len(fields) > self.MAX_FIELDS:
                self._at = len(self._text)
                break
        return fields

    def _name(self) -> str:
        quoted = _NAME.match(self._text, self._at) if self._next_is(b'"') else None
        if not quoted:
            raise self._fault("Expecting property name enclosed in double quotes")
        name = loads(quoted[0], *_place(self._text, self._at))
        self._at = quoted.end()
        if not self._consume(b":"):
            raise self._fault("Expecting ':' delimiter")
        return name

    def _list(self) -> SlicedList:
        cuts, counts = (
            found.tolist() for found in _cuts(_bytes_of(self._text), self._at, PIECE, len(self._text) // PIECE + 3)
        )
        pieces = SlicedList(
            _Slice(self._text, *ends, count) for ends, count in zip(pairwise(cuts), counts, strict=True)
        )
        for piece in pieces:
            if piece.end - piece.start > PIECE + MAX_LINE:
                line, column = _place(self._text, piece.start)
                raise TooLarge(
                    f"after line {line}, column {column}, an item is longer than {MAX_LINE:,} bytes, or a quote or "
                    "a bracket is not closed"
                )
        if self._text[cuts[-1] : cuts[-1] + 1] != b"]":
            pieces[-1]._items(cuts[-1])  # fails, and says why
        self._at = cuts[-1] + 1
        return pieces

    def _next_is(self, mark: bytes) -> bool:
        self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
        return self._text[self._at : self._at + 1] == mark

    def _consume(self, mark: bytes) -> bool:
        seen = self._next_is(mark)
        self._at += seen
        return seen

    def _fault(self, cause: str) -> InvalidInput:
        return broken(*_place(self._text, self._at), cause)


@compiled()
def _cuts(text: Array, start: int, step: int, most: int) -> tuple[Array, Array]:
    """Return the offsets at which to cut a list from its bracket or comma at `start`, and the items between each two.

    The offsets are `start`, the first comma between items after each step of bytes, and the list's end. The scan stops
    once there are `most`.
    """
    cuts, items, count = np.empty(most + 1, np.int64), np.ones(most + 1, np.int64), 1
    cuts[0], depth, at = start, 1, start + 1
    while at < len(text):
        byte = text[at]
        if byte == _QUOTE:
            at += 1
            while at < len(text) and text[at] != _QUOTE:
                at += 2 if text[at] == _BACKSLASH else 1
        depth += int((byte == _OPEN_LIST) | (byte == _OPEN_OBJECT))
        depth -= int((byte == _CLOSE_LIST) | (byte == _CLOSE_OBJECT))
        if depth == 0:
            break
        if byte == _COMMA and depth == 1:
            if at - cuts[count - 1] < step:
                items[count - 1] += 1
            elif count + 1 == most:
                break
            else:
                cuts[count] = at
                count += 1
        at += 1
    cuts[count] = min(at, len(text))
    return cuts[: count + 1], items[:count]
