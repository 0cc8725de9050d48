"""Reads a log's lines, and posts their updates in one request that also moves the log's position."""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from schatten._client.sending import Extent
from schatten._client.target import Post, Sent, Target
from schatten._client.wire import posts_of
from schatten._follow.opening import Opening, opening_of
from schatten._inputs import batches_in
from schatten_readers.decode.columns import joined
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.read_as import ReadAs
from schatten_readers.rows import rows_in_body
from schatten_readers.schema import COLUMN_NAMES
from schatten_readers.skipping import SKIP, SkipShare
from schatten_readers.specs import retry_with_text_keys
from schatten_readers.text import MAX_LINE
from schatten_sketches.errors import InvalidInput, TooLarge, printable
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.windows import Windowing

MAX_BYTES_WITHOUT_UPDATE = 1 << 16  # to create a matrix, a log must have an update within this many bytes
MAX_NOTES = 100  # notes that are remembered, so that each is printed once

LINES_TO_FIX_FORMAT = 20  # more lines than this would not change the detected format, so it is cached

Deliver = Callable[[Post, Opening, int], Sent]
"""Makes the request for some lines, given also the opening for those that follow and the count of those skipped."""


class SplitBatch(Exception):
    """Some lines do not fit in one request, so fewer should be tried."""


class Destination(Protocol):
    """A matrix that may not exist yet."""

    target: Target
    read_as: ReadAs
    has_been_found: bool
    windowing: Windowing | None

    def spec(self) -> Spec | None:
        """Fetch the matrix's spec and reading. Return None if it does not exist."""

    def new_spec(self) -> tuple[Spec, bool]:
        """Return the spec that it would be created with, and whether its keys are left to the input."""

    def options(self, spec: Spec) -> Options: ...

    def listed_sources(self) -> list[dict[str, Any]]: ...

    def create(self, spec: Spec, windows: int) -> None: ...


class LineSender:
    def __init__(self, destination: Destination, say: Callable[[str], None], logs: Sequence[Path]) -> None:
        """`logs` are all the logs of this push."""
        self.destination, self.say, self._logs = destination, say, logs
        self._spec: Spec | None = None
        self._printed: set[str] = set()
        self._fixed: tuple[bytes, ReadAs, Opening] | None = None
        """The last opening that more lines would not change, with the first lines and the options that gave it."""
        self.updates, self.skip_share = 0, SkipShare()
        self.last_note: str | None = None

    def opening(self, first_lines: bytes, inherited: Opening | None = None, is_all: bool = False) -> Opening | None:
        """Return a log's format and header, or None if it has too few lines yet. Create the matrix if it is missing.

        The matrix's reading is fetched here, after the lines were read, so a change to it holds for all later lines.
        """
        first_lines, destination = first_lines.removeprefix(codecs.BOM_UTF8), self.destination
        spec = destination.spec()
        if self._spec is None:
            spec = spec or self._spec_for(first_lines, is_all)
            if spec is None:
                return None
            destination.create(spec, 0 if destination.has_been_found else self._count_windows(spec))
            self._spec = destination.spec()
        assert self._spec
        if self._fixed and first_lines.startswith(self._fixed[0]) and destination.read_as == self._fixed[1]:
            return self._fixed[2]
        opening = opening_of(first_lines, destination.options(self._spec), inherited, is_all)
        is_fixed = opening and first_lines.count(b"\n") > LINES_TO_FIX_FORMAT
        self._fixed = (first_lines, destination.read_as, opening) if opening and is_fixed else None
        return opening

    def _count_windows(self, spec: Spec) -> int:
        """Count the windows that the logs have so far. A fault is left to be reported when its line is sent."""
        extent = Extent(self.destination.windowing)
        options = replace(self.destination.options(spec), skip_bad_lines=True)
        for log in filter(Path.is_file, self._logs) if self.destination.windowing else ():
            with suppress(InvalidInput):
                for _ in extent.including(batches_in(log, options.with_empty_notes())):
                    pass
        return len(extent.windows)

    def _spec_for(self, first_lines: bytes, is_all: bool) -> Spec | None:
        """Return the spec for a new matrix, or None until there are updates that show the type of its keys."""
        spec, may_be_text = self.destination.new_spec()
        return retry_with_text_keys(
            lambda spec: spec if self._has_updates(first_lines, spec, is_all) else None, spec, lambda: may_be_text
        )

    def _has_updates(self, lines: bytes, spec: Spec, is_all: bool) -> bool:
        options = self.destination.options(spec)
        opening = opening_of(lines, options, is_all=is_all)
        if opening is None:
            return False
        options = opening.options(options)
        if spec.traits.takes_rows or sum(map(len, read_bytes(lines, options))) > 0 or options.notes.filtered:
            return True
        if len(lines) > MAX_BYTES_WITHOUT_UPDATE:
            raise InvalidInput(f"its first lines have no update, so create the matrix first: {options.notes.note}")
        return False

    def send(self, data: bytes, opening: Opening, name: str, lines_before: int, deliver: Deliver) -> Opening:
        """Post some lines of a log, and return the opening for those that follow.

        Raise `SplitBatch` if sending fewer lines at a time may succeed.
        """
        assert self._spec
        above = max(opening.lines - lines_before, 0)
        body = opening.header + data.removeprefix(codecs.BOM_UTF8).split(b"\n", above)[-1]
        shift = lines_before + above - opening.header.count(b"\n")

        def renumbered(text: str) -> str:
            return re.sub(r"\bline (\d+)", lambda found: f"line {int(found[1]) + shift}", text)

        options, may_split = opening.options(self.destination.options(self._spec)), data.count(b"\n") > above + 1
        try:
            post, *others = self._posts(body, options) or [self.destination.target.empty_post()]
            if others:
                raise TooLarge("its updates do not fit in one request")
            options.schema.added.pop(COLUMN_NAMES, None)
            after = Opening(opening.header_after(data), opening.lines, options.schema.added)
            sent = deliver(post._replace(column_names=options.notes.column_names), after, options.notes.skipped)
        except InvalidInput as error:
            if may_split and isinstance(error, TooLarge):
                raise SplitBatch from None
            where = name if "line " in error.cause else f"{name}, from line {lines_before + above + 1}"
            raise type(error)(renumbered(error.cause), *error.suggestions).at(where) from None
        self.updates, notes = self.updates + sent.accepted, options.notes
        read = data.count(b"\n") - notes.skipped
        self.skip_share.add(read, notes.skipped, renumbered(notes.skipping), self.destination.read_as)
        for note in filter(None, (renumbered(notes.note) * bool(sent.accepted or notes.skipped), sent.note)):
            self.note(f"{name}: {note}")
        return after

    def skip_overlong(self, name: str, line: int) -> None:
        """Note a line that is too long to read, or raise `InvalidInput` unless bad lines are skipped."""
        self.destination.spec()
        cause = printable(f"{name}: line {line} is longer than {MAX_LINE:,} bytes")
        if not self.destination.read_as.skip_bad_lines:
            raise InvalidInput(cause, SKIP)
        self.note(f"{cause}, and was skipped")

    def note(self, text: str) -> None:
        self.last_note = text
        if text not in self._printed:
            self._printed = {text, *self._printed} if len(self._printed) < MAX_NOTES else {text}
            self.say(text)

    def _posts(self, body: bytes, options: Options) -> list[Post]:
        is_rows = options.spec.traits.takes_rows
        batches = [] if is_rows else list(read_bytes(body, options))
        batch = rows_in_body(body, options) if is_rows else joined(batches)
        return list(posts_of([batch], self.destination.windowing, options.time, most=len(batch))) if len(batch) else []
