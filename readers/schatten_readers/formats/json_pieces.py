"""JSON text, and a long document as lists that are parsed a piece at a time.

Parsed whole, a document would take twelve times its size. A scan for brackets and quotes finds where its lists can be
cut; the parser then checks each piece.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from schatten_readers.source import Source
from schatten_readers.text import MAX_LINE, blocks
from schatten_sketches.arrays import Array, Bytes, frozen
from schatten_sketches.compiled import compiled
from schatten_sketches.errors import InvalidInput, TooLarge

MAX_DOCUMENT = 1 << 28  # its text is held whole
PIECE = 1 << 21
FIRST_PIECE = 1 << 12  # bytes: the first piece is the sample, and is always parsed item by item, so it is short
SHORT = 1 << 14  # bytes of a document, up to which the standard parser alone is quickest

_SPACE = re.compile(rb"[ \t\r\n]*")
_NAME = re.compile(rb'"(?:[^"\\]|\\.){0,1000}"')
_QUOTE, _BACKSLASH, _COMMA, _OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\,[]{}'


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("an object has the same field twice")
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


def _broken(line: int, column: int, cause: str) -> InvalidInput:
    return InvalidInput(f"line {line}, column {column}: the JSON is broken ({cause})")


def loads(data: Bytes, line: int = 1, column: int = 1) -> Any:
    """Parse JSON, or raise `InvalidInput` with the position. `line` and `column` say where the data starts."""
    try:
        return _DECODER.decode(str(data, "utf-8"))
    except json.JSONDecodeError as error:
        shift = column - 1 if error.lineno == 1 else 0
        raise _broken(line + error.lineno - 1, error.colno + shift, error.msg) from None
    except RecursionError:
        raise InvalidInput(f"line {line}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InvalidInput(f"the JSON from line {line} cannot be read: {error}") from None


def _place(text: bytearray, offset: int) -> tuple[int, int]:
    """Return the line, and the column in bytes."""
    return text.count(b"\n", 0, offset) + 1, offset - text.rfind(b"\n", 0, offset)


@dataclass(frozen=True)
class ListSlice:
    """The text of consecutive items of a list: from the bracket or comma at `start` to the one at `end`."""

    text: bytearray
    start: int
    end: int

    def as_list(self) -> bytes:
        closing = self.text[self.end : self.end + 1].replace(b",", b"]")
        return b"".join([b"[", memoryview(self.text)[self.start + 1 : self.end], closing])

    def items(self) -> list[Any]:
        try:
            items = loads(self.as_list())
        except InvalidInput:
            loads(
                self.as_list(), *_place(self.text, self.start)
            )  # fails again, now with the position, which is slow to find
            raise
        if not items and _COMMA in (self.text[self.start], self.text[self.end]):
            raise _broken(*_place(self.text, self.end), "Expecting value")
        return items


class SlicedList(list[ListSlice]):
    """A list in a long document, as slices that have not been parsed yet."""


def document_in(source: Source) -> Any:
    """Return the document's value.

    In a long document, a top-level list or a list in a top-level field is returned unparsed, as a `SlicedList`.
    """
    text = bytearray()
    for block in blocks(source):
        text += block
        if len(text) > MAX_DOCUMENT:
            raise TooLarge(f"a JSON document may take up to {MAX_DOCUMENT:,} bytes: write JSON Lines instead")
    return loads(text) if len(text) <= SHORT else _Outline(text).document()


def lists_in(value: SlicedList | list[Any]) -> Iterator[list[Any]]:
    return (piece.items() for piece in value) if isinstance(value, SlicedList) else iter([value])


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
        text = frozen(np.frombuffer(self._text, np.uint8), np.uint8)
        cuts = _cuts(text, self._at, min(FIRST_PIECE, PIECE), PIECE).tolist()
        pieces = SlicedList(ListSlice(self._text, start, end) for start, end in pairwise(cuts))
        for piece in pieces:
            if piece.end - piece.start > PIECE + MAX_LINE:
                line, column = _place(self._text, piece.start)
                raise TooLarge(
                    f"after line {line}, column {column}, an item is longer than {MAX_LINE:,} bytes, or a quote or "
                    "a bracket is not closed"
                )
        if self._text[cuts[-1] : cuts[-1] + 1] != b"]":
            pieces[-1].items()  # fails, and says why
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
        return _broken(*_place(self._text, self._at), cause)


@compiled()
def _cuts(text: Array, start: int, first_step: int, step: int) -> Array:
    """Return the offsets at which to cut the list that opens at `start`.

    They are `start`, the first comma between items after each step of bytes, and the list's end.
    """
    cuts, count = np.empty(len(text) // step + 3, np.int64), 1
    cuts[0], depth, at = start, 0, start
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
        if byte == _COMMA and depth == 1 and at - cuts[count - 1] >= (step if count > 1 else first_step):
            cuts[count] = at
            count += 1
        at += 1
    cuts[count] = min(at, len(text))
    return cuts[: count + 1]
