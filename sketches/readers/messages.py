"""The messages of a topic, each of which is a body of its own.

Most hold one record, and to read those one at a time would take a thousand times too long. So messages of one line are
read together, as the lines of one body. If that fails they are halved, until the one at fault is read alone.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from sketches.batch import NO_TIME, Batch
from sketches.errors import InvalidInput
from sketches.readers import read_bytes
from sketches.readers.decode.keys import indexed
from sketches.readers.decode.skipping import SKIP
from sketches.readers.options import Guesses, Notes, Options
from sketches.readers.rows import rows_in_body
from sketches.timeline.windows import Slot, Windowing, by_window

JSON_LINE, TEXT_LINE, WHOLE, EMPTY = "application/x-ndjson", "text/plain", "", "nothing"
"""The sorts of message. The first three are also the media types as which they are read."""
_OF_A_DOCUMENT = (b'"updates"', b'"rows"')
_JSON_LINE = re.compile(rb"\{[^\r\n]*\}|\[ *[-0-9\"][^\r\n]*\]")
_TEXT_LINE = re.compile(rb"[^\x00-\x20\[{\xef][^\x00-\x08\x0a-\x1f]*|\[[0-9]{4}[-/][^\x00-\x08\x0a-\x1f]*[^\]]")

Stamp = Callable[[int], int]
"""Gives the time of the i-th message, in seconds."""


class Stretch(NamedTuple):
    """What was read from some messages in a row."""

    messages: int
    parts: Sequence[tuple[Slot, Batch]] = ()
    skipped: int = 0
    time: int | None = None
    """The start of the oldest window that it has updates for."""


class MessageReader:
    def __init__(self, options: Options, windowing: Windowing | None) -> None:
        """The options' guesses are those that the matrix has made so far."""
        self._options, self._windowing = options, windowing
        self.guesses: dict[str, str] = {}
        """The new ones."""
        self.note = ""
        self._needs_stamps = False

    def read(self, messages: Sequence[bytes | None], stamp: Stamp) -> Iterator[Stretch]:
        """Yield the stretches in order. Unless bad lines are skipped, raise `InvalidInput` for a bad message."""
        if None not in messages and _are_objects(messages):  # type: ignore[arg-type]
            yield from self._stretches(messages, range(len(messages)), JSON_LINE, stamp)
            return
        sorts, start, sort = list(map(_sort_of, messages)), 0, WHOLE
        sorts = [sort := sort if own == EMPTY else own for own in sorts]  # a tombstone goes with those before it
        lines = [
            message.rstrip(b"\r\n") if message and sort else message
            for message, sort in zip(messages, sorts, strict=True)
        ]
        for sort, alike in groupby(sorts):
            span = range(start, start := start + len(list(alike)))
            for some in [span] if sort else (range(i, i + 1) for i in span):
                yield from self._stretches(lines, some, sort, stamp)

    def _stretches(self, messages: Sequence[bytes | None], span: range, sort: str, stamp: Stamp) -> Iterator[Stretch]:
        try:
            stretch = self._stretch(messages, span, sort, stamp)
        except InvalidInput as error:
            if len(span) > 1:
                yield from self._stretches(messages, span[: len(span) // 2], sort, stamp)
                yield from self._stretches(messages, span[len(span) // 2 :], sort, stamp)
                return
            if not self._options.skip_bad_lines:
                cause = error.cause.removeprefix("line 1: ") if sort else error.cause
                raise InvalidInput(cause, *(cure for cure in error.cures if cure != SKIP), SKIP) from None
            stretch, self.note = Stretch(1, skipped=1), f"skipped a bad message: {error}"
        yield stretch

    def _stretch(self, messages: Sequence[bytes | None], span: range, sort: str, stamp: Stamp) -> Stretch:
        """Read these messages, all or none."""
        assert self._options.guesses
        guesses = Guesses(self._options.guesses.recall, dict(self.guesses))
        options = replace(self._options, media_type=sort, guesses=guesses, notes=Notes())
        parts = None if self._needs_stamps else self._parts(messages[span.start : span.stop], options, None)
        if parts is None:
            self._needs_stamps, options, parts = True, replace(options, notes=Notes()), []
            for arrival, alike in self._by_window(span, stamp).items():
                parts += self._parts([messages[i] for i in alike], options, arrival) or ()
        self.guesses, self.note = guesses.made, options.notes.note or self.note
        oldest = min((slot.window for slot, _ in parts if slot.window is not None), default=None)
        reached = oldest * self._windowing.seconds if self._windowing and oldest is not None else None
        return Stretch(len(span), parts, options.notes.skipped, reached)

    def _by_window(self, span: range, stamp: Stamp) -> dict[int, list[int]]:
        """Group messages by the start of the window of their own time."""
        assert self._windowing
        groups, seconds = dict[int, list[int]](), self._windowing.seconds
        for i in span:
            groups.setdefault(stamp(i) // seconds * seconds, []).append(i)
        return groups

    def _parts(
        self, messages: Sequence[bytes | None], options: Options, arrival: int | None
    ) -> list[tuple[Slot, Batch]] | None:
        """Return the updates by window; or None, if some need a time and there is no `arrival`."""
        if not (bodies := [message for message in messages if message and not message.isspace()]):
            return []
        notes, body = options.notes, b"\n".join([*bodies, b""]) if options.media_type else bodies[0]
        left_out = notes.skipped + notes.keyless
        batches: list[Batch] = (
            [rows_in_body(body, options)]
            if options.spec.traits.takes_rows
            else [*map(indexed, read_bytes(body, options))]
        )
        if options.media_type == TEXT_LINE and sum(map(len, batches)) + notes.skipped + notes.keyless - left_out < len(
            bodies
        ):
            raise InvalidInput("it is a header or a comment, and no update")
        if self._windowing and any(len(one) and (one.times is None or (one.times == NO_TIME).any()) for one in batches):
            if arrival is None:
                return None
            if arrival > options.latest:
                raise InvalidInput("its timestamp is more than an hour ahead of the clock")
        return [part for batch in batches if len(batch) for part in by_window(batch, self._windowing, arrival)]


def _are_objects(messages: Sequence[bytes]) -> bool:
    """Say whether each is one record of JSON on one line, with no loop in Python."""
    body, seams = b"\n".join(messages), len(messages) - 1
    is_lines = body.startswith(b"{") and body.endswith(b"}") and body.count(b"\n") == seams == body.count(b"}\n{")
    return is_lines and b"\r" not in body and not any(word in body for word in _OF_A_DOCUMENT)


def _sort_of(message: bytes | None) -> str:
    if not (line := (message or b"").rstrip(b"\r\n")):
        return EMPTY
    if _JSON_LINE.fullmatch(line):
        return WHOLE if any(word in line for word in _OF_A_DOCUMENT) else JSON_LINE
    return TEXT_LINE if _TEXT_LINE.fullmatch(line) else WHOLE
