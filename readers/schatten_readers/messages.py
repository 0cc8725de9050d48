"""The messages of a topic, each of which is a body of its own.

Most hold one record, and to read those one at a time would take a thousand times too long. So messages of one line are
read together, as the lines of one body. If that fails they are bisected, until the bad one is read alone.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from schatten_readers import schema
from schatten_readers.compression import codec_of
from schatten_readers.decode.keys import indexed
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_body
from schatten_readers.sample import RECORDS
from schatten_readers.skipping import SKIP
from schatten_readers.sniff.format import binary_format
from schatten_readers.source import Source
from schatten_sketches.batch import NO_TIME, Batch
from schatten_sketches.errors import InvalidExpression, InvalidInput
from schatten_sketches.timeline.windows import Slot, Windowing, by_window

JSON_LINE, TEXT_LINE, WHOLE, EMPTY = "application/x-ndjson", "text/plain", "", "nothing"
"""The types of message. Each of the first three is also the media type used to read it."""
_OF_A_DOCUMENT = (b'"updates"', b'"rows"', b'"Records"')
_JSON_LINE = re.compile(rb"\{[^\r\n]*\}|\[ *[-0-9\"][^\r\n]*\]")
_TEXT_LINE = re.compile(rb" *[^\x00-\x20\[{\xef][^\x00-\x08\x0a-\x1f]*|\[[0-9]{4}[-/][^\x00-\x08\x0a-\x1f]*[^\]]")
_JSON = re.compile(rb"(\xef\xbb\xbf)?\s*(\{|\[(?![0-9]{4}[-/]))")

Stamp = Callable[[int], int]
"""Gives the time of the i-th message, in seconds."""


class Decoded(NamedTuple):
    """What was read from consecutive messages."""

    messages: int
    parts: Sequence[tuple[Slot, Batch]] = ()
    skipped: int = 0
    time: int | None = None
    """The start of the oldest window that it has updates for."""


class Unreadable(bytes):
    """A message that is known to be bad. If that is a fault of the setup, and most are so, it is not skipped."""

    cause: str
    is_of_setup: bool

    def __new__(cls, message: bytes, cause: str, is_of_setup: bool) -> Self:
        self = super().__new__(cls, message)
        self.cause, self.is_of_setup = cause, is_of_setup
        return self


class _Alike(NamedTuple):
    """Messages, of which the ones to be read all have the same type."""

    messages: Sequence[bytes | None]
    sort: str
    kind: str
    """What the source's messages must be."""
    stamp: Stamp
    joined: bytes | None = None
    """All of them as one body, if that has been made already."""

    def body_of(self, chosen: Sequence[int]) -> tuple[bytes, int]:
        """Return some of them as one body, and the count of those that are not empty."""
        if self.joined and len(chosen) == len(self.messages):
            return self.joined, len(chosen)
        bodies = [message for i in chosen if (message := self.messages[i]) and not message.isspace()]
        return b"\n".join([*bodies, b""] if self.sort else bodies), len(bodies)


class MessageReader:
    def __init__(self, options: Options, windowing: Windowing | None) -> None:
        """`options.stream` is the source's schema. What is decided here is added to it."""
        self._options, self._windowing, self._schema = options, windowing, options.schema
        self.note = ""
        self._needs_stamps = False

    def read(self, messages: Sequence[bytes | None], stamp: Stamp) -> Iterator[Decoded]:
        """Decode the messages in order, in groups. Unless bad lines are skipped, raise `InvalidInput` for a bad one.

        A source's messages are all JSON, all text or all binary, as most of its first ones were.
        """
        body, kind = _as_json_lines(messages), self._schema.get(schema.MESSAGES)
        if body is not None and kind in (None, "JSON"):
            yield from self._decode_bisecting(_Alike(messages, JSON_LINE, "JSON", stamp, body), range(len(messages)))
            return
        start, sort = 0, WHOLE
        sorts = [sort := sort if own == EMPTY else own for own in map(_sort_of, messages)]  # EMPTY joins any group
        lines = [one.rstrip(b"\r\n") if one and sort else one for one, sort in zip(messages, sorts, strict=True)]
        kind, usual = kind or _commonest_kind(messages), self._usual_schema(lines, sorts, bool(kind))
        for sort, same in groupby(sorts):
            span = range(start, start + len(list(same)))
            start = span.stop
            for some in [span] if sort else (range(i, i + 1) for i in span):
                yield from self._decode_bisecting(_Alike(lines, sort, kind, stamp), some, usual)

    def _usual_schema(self, lines: list[bytes | None], sorts: list[str], is_fixed: bool) -> dict[str, str]:
        """Return what the commonest type of line among a source's first messages decides, wherever strays lie."""
        sort, own = max((JSON_LINE, TEXT_LINE), key=sorts.count), replace(self._schema, added=dict(self._schema.added))
        usual = [line for line, its in zip(lines, sorts, strict=True) if line and its == sort][:RECORDS]
        if usual and not is_fixed:
            shapes = Counter(map(_separators_in, usual))
            usual.sort(key=lambda line: -shapes[_separators_in(line)])  # a table's first lines have the most say
            options = replace(self._options.with_empty_notes(), media_type=sort, stream=own, skip_bad_lines=True)
            with suppress(InvalidInput):
                next(read_bytes(b"\n".join([*usual, b""]), options), None)
        return own.added

    def _decode_bisecting(
        self, alike: _Alike, span: range, inherited: dict[str, str] | None = None
    ) -> Iterator[Decoded]:
        """`inherited` is what was decided for a longer run of messages, which a stray one must not change."""
        own = replace(self._schema, added=(inherited or {}) | self._schema.added)
        try:
            decoded = self._decode_span(alike, span, replace(self._options, media_type=alike.sort, stream=own))
            if decoded.parts:
                own.fix(schema.MESSAGES, alike.kind)
                self._schema.added.update(own.added)
        except InvalidExpression:
            raise
        except InvalidInput as error:
            if len(span) > 1:
                yield from self._decode_bisecting(alike, span[: len(span) // 2], own.added)
                yield from self._decode_bisecting(alike, span[len(span) // 2 :], own.added)
                return
            choices = [suggestion for suggestion in error.suggestions if suggestion != SKIP]
            is_fixed = self._schema.get(schema.MESSAGES)
            message = alike.messages[span.start]
            is_of_setup = isinstance(message, Unreadable) and message.is_of_setup and alike.kind == "binary"
            is_about_all = (is_of_setup or (bool(choices) and SKIP not in error.suggestions)) and not is_fixed
            if is_about_all or not self._options.skip_bad_lines:
                cause = error.cause.removeprefix("line 1: ") if alike.sort else error.cause
                raise InvalidInput(cause, *choices, *[SKIP] * (not is_about_all)) from None
            decoded, self.note = Decoded(1, skipped=1), f"skipped a bad message: {error}"
        yield decoded

    def _decode_span(self, alike: _Alike, span: range, options: Options) -> Decoded:
        """Read these messages, all or none."""
        if isinstance(first := alike.messages[span.start], Unreadable):
            raise InvalidInput(first.cause)
        options, (body, count) = options.with_empty_notes(), alike.body_of(span)
        if count and _kind_of(body) != alike.kind:
            raise InvalidInput(f"it is {_kind_of(body)}, but this source's messages are {alike.kind}")
        parts = None if self._needs_stamps else self._parts(body, count, options, None)
        if parts is None:
            self._needs_stamps, options, parts = True, options.with_empty_notes(), []
            for arrival, some in self._by_window(span, alike.stamp).items():
                parts += self._parts(*alike.body_of(some), options, arrival) or ()
        self.note = (options.notes.note if parts or options.notes.skipped else "") or self.note
        oldest = min((slot.window for slot, _ in parts if slot.window is not None), default=None)
        reached = oldest * self._windowing.seconds if self._windowing and oldest is not None else None
        return Decoded(len(span), parts, options.notes.skipped, reached)

    def _by_window(self, span: range, stamp: Stamp) -> dict[int, list[int]]:
        """Group messages by the start of the window of their own time."""
        assert self._windowing
        groups, seconds = dict[int, list[int]](), self._windowing.seconds
        for i in span:
            groups.setdefault(stamp(i) // seconds * seconds, []).append(i)
        return groups

    def _parts(self, body: bytes, count: int, options: Options, arrival: int | None) -> list[tuple[Slot, Batch]] | None:
        """Return the updates of a body of `count` messages, by window.

        Return None if some have no time of their own and `arrival` is None.
        """
        if not count:
            return []
        notes, takes_rows = options.notes, options.spec.traits.takes_rows
        earlier = notes.skipped + notes.keyless + notes.filtered
        batches: list[Batch] = (
            [rows_in_body(body, options)] if takes_rows else [*map(indexed, read_bytes(body, options))]
        )
        seen = sum(map(len, batches)) + notes.skipped + notes.keyless + notes.filtered - earlier
        if options.media_type == TEXT_LINE and seen < count:
            raise InvalidInput("it is a header or a comment, and no update")
        if self._windowing and any(len(one) and (one.times is None or (one.times == NO_TIME).any()) for one in batches):
            if arrival is None:
                return None
            if arrival > options.latest:
                raise InvalidInput("its timestamp is more than an hour ahead of the clock")
        return [part for batch in batches if len(batch) for part in by_window(batch, self._windowing, arrival)]


def _as_json_lines(messages: Sequence[bytes | None]) -> bytes | None:
    """Join the messages if each is one JSON object on one line, or else return None.

    This is the usual case, so it has no loop in Python.
    """
    try:
        body = b"\n".join([*messages, b""])  # type: ignore[list-item]
    except TypeError:  # there is a tombstone
        return None
    data = np.frombuffer(body, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    if len(ends) != len(messages) or b"\r" in body or (b"[" in body and any(word in body for word in _OF_A_DOCUMENT)):
        return None
    is_objects = data[0] == ord("{") and (data[ends - 1] == ord("}")).all() and (data[ends[:-1] + 1] == ord("{")).all()
    return body if is_objects else None


def _sort_of(message: bytes | None) -> str:
    line = (message or b"").rstrip(b"\r\n")
    if not line:
        return EMPTY
    if _JSON_LINE.fullmatch(line):
        return WHOLE if any(word in line for word in _OF_A_DOCUMENT) else JSON_LINE
    return TEXT_LINE if _TEXT_LINE.fullmatch(line) else WHOLE


def _separators_in(line: bytes) -> bytes:
    return re.sub(rb"[^,;|\t =]", b"", line)


def _kind_of(message: bytes) -> str:
    source = Source.of(message[:512])
    if codec_of(source) or binary_format(source.head) or re.search(rb"[\0-\x08]", message[:64].partition(b"\n")[0]):
        return "binary"
    return "JSON" if _JSON.match(message) else "text"


def _commonest_kind(messages: Sequence[bytes | None]) -> str:
    """Of two that are equally common, JSON wins: a stray message is rarely that."""
    kinds = Counter(_kind_of(message) for message in messages[:1000] if message and not message.isspace())
    return max(("JSON", "text", "binary"), key=kinds.__getitem__)
