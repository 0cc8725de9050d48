"""Posts lines unparsed. The service parses them, so the guesses that the matrix has stored apply."""

import codecs
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from schatten._client.sending import Extent
from schatten._client.target import Target
from schatten._follow.opening import Opening, opening_of
from schatten_readers.inputs import read_bytes, read_object
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_object
from schatten_readers.specs import retry_with_text_keys
from schatten_sketches.batch import Batch
from schatten_sketches.errors import InvalidInput, TooLarge, shown
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import written
from schatten_sketches.timeline.windows import Windowing

MAX_BYTES_WITHOUT_UPDATE = 1 << 16  # to create a matrix, a log must have an update within this many bytes
MAX_NOTES = 100  # notes that are remembered, so that each is printed once


_WHOLE_LOG_OPTIONS = {"time_format"}  # an error that suggests one of these is about the whole log, not one bad line


class SplitBatch(Exception):
    """A batch was refused, and a smaller part of it should be tried."""


class Destination(Protocol):
    """A matrix that may not exist yet."""

    target: Target
    has_been_found: bool
    windowing: Windowing | None

    def spec(self) -> Spec | None:
        """Return None if the matrix does not exist."""

    def new_spec(self) -> tuple[Spec, bool]:
        """Return the spec that it would be created with, and whether its keys are left to the input."""

    def options(self, spec: Spec) -> Options: ...

    def create(self, spec: Spec, windows: int) -> None: ...


class LineSender:
    def __init__(
        self, destination: Destination, given: dict[str, Any], say: Callable[[str], None], logs: Sequence[Path]
    ) -> None:
        """`given` has the reading options that override the matrix's own. `logs` are all the logs of this push."""
        self.destination, self._given, self._say, self._logs = destination, given, say, logs
        self._spec: Spec | None = None
        self._printed: set[str] = set()
        self.updates = 0

    def opening(self, first_lines: bytes, inherited: bytes | None = None) -> Opening | None:
        """Return a log's format and header, or None if it has too few lines yet. Create the matrix if it is missing."""
        first_lines = first_lines.removeprefix(codecs.BOM_UTF8)
        if self._spec is None:
            spec = self.destination.spec() or self._spec_for(first_lines)
            if spec:
                self.destination.create(spec, 0 if self.destination.has_been_found else self._count_windows(spec))
                self._spec = spec
        return opening_of(first_lines, self.destination.options(self._spec), inherited) if self._spec else None

    def _count_windows(self, spec: Spec) -> int:
        """Count the windows that the logs have so far. A fault is left to be reported when its line is sent."""
        extent, options = (
            Extent(self.destination.windowing),
            replace(self.destination.options(spec), skip_bad_lines=True),
        )
        read: Callable[[Path, Options], Iterable[Batch]] = rows_in_object if spec.traits.takes_rows else read_object
        for log in filter(Path.is_file, self._logs) if self.destination.windowing else ():
            with suppress(InvalidInput):
                for _ in extent.including(read(log, options.with_empty_notes())):
                    pass
        return len(extent.windows)

    def _spec_for(self, first_lines: bytes) -> Spec | None:
        """Return the spec for a new matrix, or None until there are updates that show the type of its keys."""
        spec, may_be_text = self.destination.new_spec()
        return retry_with_text_keys(
            lambda spec: spec if self._has_updates(first_lines, spec) else None, spec, lambda: may_be_text
        )

    def _has_updates(self, lines: bytes, spec: Spec) -> bool:
        options = self.destination.options(spec)
        if opening_of(lines, options) is None:
            return False
        if spec.traits.takes_rows or sum(map(len, read_bytes(lines, options))) > 0:
            return True
        if len(lines) > MAX_BYTES_WITHOUT_UPDATE:
            raise InvalidInput(f"its first lines have no update, so create the matrix first: {options.notes.note}")
        return False

    def send(self, data: bytes, opening: Opening, name: str, lines_before: int, key: str, move: dict[str, str]) -> None:
        """Post some lines of a log. Raise `SplitBatch` if sending fewer at a time may succeed."""
        assert self._spec
        above = max(opening.lines - lines_before, 0)
        body = opening.header + data.removeprefix(codecs.BOM_UTF8).split(b"\n", above)[-1]
        shift = lines_before + above - opening.header.count(b"\n")

        def renumbered(text: str) -> str:
            return re.sub(r"\bline (\d+)", lambda found: f"line {int(found[1]) + shift}", text)

        options = self.destination.options(self._spec)
        params = self._given | move | ({} if options.time is None else {"time": written(options.time)})
        try:
            reply = self._post(body, opening.media_type, params, key)
        except InvalidInput as error:
            is_skipped = options.skip_bad_lines and not any(
                suggestion.options.keys() & _WHOLE_LOG_OPTIONS for suggestion in error.suggestions
            )
            if data.count(b"\n") > above + 1 and (is_skipped or isinstance(error, TooLarge)):
                raise SplitBatch from None
            if is_skipped:  # the service skips a bad line among good ones, but cannot detect a format from it alone
                self.move(move)
                line = shown(data.decode(errors="replace").strip())
                self._say(f"{name}: skipped 1 bad line: line {lines_before + above + 1}: {line}")
                return
            where = name if "line " in error.cause else f"{name}, from line {lines_before + above + 1}"
            raise type(error)(renumbered(error.cause), *error.suggestions).at(where) from None
        self.updates += reply["accepted"]
        note = renumbered(reply.get("note", ""))
        if note and note not in self._printed and (reply["accepted"] or reply.get("skipped")):
            self._printed = {note, *self._printed} if len(self._printed) < MAX_NOTES else {note}
            self._say(f"{name}: {note}")

    def move(self, move: dict[str, str]) -> None:
        """Change a position, and add nothing."""
        target = self.destination.target
        target.advance(move["source"], move["from"], move["to"], target.empty_post())

    def _post(self, body: bytes, media_type: str, params: dict[str, Any], key: str) -> dict[str, Any]:
        target, route = self.destination.target, "rows" if self.destination.target.spec.traits.takes_rows else "updates"
        headers = {"Idempotency-Key": key, "Content-Type": media_type}
        return target.session.request(
            "POST", f"{target.path}/{route}", content=body, params=params, headers=headers
        ).json()
