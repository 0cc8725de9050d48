"""Followers send the new lines of a file or a pipe, one step at a time. A step that fails can be retried."""

import os
import select
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from schatten._follow.files import LogFile, RotationInProgress
from schatten._follow.opening import SAMPLE, Opening, require_lines
from schatten._follow.position import HEAD, Position
from schatten._follow.sending import LineSender, SplitBatch
from schatten._follow.sources import FileSources, spellings_of
from schatten._follow.tail import Segment, Tail
from schatten_readers.inputs import errors_prefixed
from schatten_readers.source import BLOCK
from schatten_readers.text import MAX_LINE
from schatten_sketches.errors import Conflict, InvalidInput, Misplaced, NotFound, printable, shown

POSITION_POLL_SECONDS = 5.0  # an idle source's position is polled, as restoring a backup moves it back
ROTATION_PAUSE = 0.05  # seconds to wait for a rotation to end
GATHER_SECONDS = 0.2  # seconds for which lines from a pipe are gathered into one batch
LINES_TO_FIX_FORMAT = 20  # more lines than this would not change the detected format, so it is cached


class FileFollower:
    def __init__(self, path: Path, key: str | None, sender: LineSender, warn: Callable[[str], None]) -> None:
        self.name, self.sender, self._path, self._key = str(path), sender, path.absolute(), key
        self.tail, self._warn = Tail(self._path), warn
        self.has_ended = False
        self._source, self._stored, self._position_fetched_at = "", "", -POSITION_POLL_SECONDS
        with errors_prefixed(self.name):
            self._position = self._beginning = self.tail.beginning()
        self._openings: dict[LogFile, tuple[bytes, Opening]] = {}
        self._size = BLOCK

    @property
    def lag(self) -> int:
        return self.tail.lag

    @property
    def _has_sent(self) -> bool:
        return bool(self._position.header or self._position.marks)

    def step(self) -> bool:
        """Send one batch if there is one, and return whether to take the next step at once."""
        try:
            if time.monotonic() > self._position_fetched_at + POSITION_POLL_SECONDS:
                self._adopt(self._stored_position())
            segment = self._next()
            if segment and self._send(segment):
                self._size = min(2 * self._size, BLOCK)
                return True
            # Store the starting position now, or a file that is rotated later would be skipped as an old one.
            if not self._stored and self.sender.destination.has_been_found:
                self._send(Segment(b"", self._position))
            return False
        except RotationInProgress:
            time.sleep(ROTATION_PAUSE)
        except Misplaced as error:  # another follower moved the position first, or a reply was lost
            self._adopt(error.position)
        except SplitBatch:
            self._size = max(len(segment.data) // 4, 1) if segment else 1
        return True

    def _next(self) -> Segment | None:
        try:
            return self.tail.next(self._position, self._size)
        except OSError as error:
            raise InvalidInput(printable(f"{error.filename or self.name}: {error.strerror}")) from None

    def _send(self, segment: Segment) -> bool:
        opening = self._opening_of(segment.file, segment.lines_before) if segment.file else None
        if segment.file and not opening:  # it has only its header so far
            return False

        def position_with(later: Opening | None) -> Position:
            if not later or segment.after.marks[-1].is_rotated:
                return segment.after
            return segment.after._replace(header=later.header, schema=later.schema)

        def move(later: Opening | None) -> dict[str, str]:
            return {"source": self._source, "from": self._stored, "to": position_with(later).to_text()}

        if segment.file and opening:
            key = uuid.uuid4().hex
            opening = self.sender.send(segment.data, opening, segment.file.name, segment.lines_before, key, move)
        else:
            self.sender.move(move(None))
        self._position = position_with(opening)
        self._stored, self._position_fetched_at = self._position.to_text(), time.monotonic()
        if segment.warning:
            self._warn(segment.warning)
        return True

    def _opening_of(self, file: LogFile, lines_before: int) -> Opening | None:
        start, header = file.first_written(), self._position.header
        inherited = Opening(header, schema=self._position.schema) if self._has_sent else None
        head, opening = self._openings.get(file, (b"", None))
        if not (opening and lines_before and file.read(start, len(head)) == head):
            sample = file.read(start, SAMPLE)
            sample = sample if b"\n" in sample else file.read(start, MAX_LINE)
            if b"\n" not in sample:
                raise RotationInProgress
            with errors_prefixed(file.name):
                opening = self.sender.opening(sample[: sample.rfind(b"\n") + 1], inherited)
            self._openings = (
                {file: (sample[:HEAD], opening)} if opening and sample.count(b"\n") > LINES_TO_FIX_FORMAT else {}
            )
        if opening and lines_before and b"#Fields:" in opening.header and b"#Fields:" in header:
            return opening._replace(header=header)
        return opening

    def _stored_position(self) -> str:
        target = self.sender.destination.target
        if not self._source:
            self._source = self._choose_source(target.sources() if self.sender.destination.spec() else [])
        with suppress(NotFound):
            return target.session.request("GET", target.source_path(self._source)).json()["position"]
        if self._stored:
            target.info()  # which fails if the matrix has been deleted
        return ""

    def _choose_source(self, listed: list[dict[str, str]]) -> str:
        """Return the name of the source to use.

        If this host and path have none, a source with another name is used if its position matches the file.
        """
        sources, paths = FileSources(listed, self._key), spellings_of(self._path)
        own = sources.name_for(paths[0])
        for source in [] if own in sources.positions else sources.candidates(paths):
            if self.tail.knows(source.position) or _lacks_a_mark(source.position):
                return source.name
        return own

    def _adopt(self, stored: str) -> None:
        try:
            position = Position.from_text(stored) if stored else self._beginning
        except ValueError:
            raise Conflict(f"the source {shown(self._source)} is no followed file's: choose another --key") from None
        if _lacks_a_mark(position):
            raise Conflict(
                printable(
                    f"it is not known at which line the last push of {self.name} ended, as when that was interrupted "
                    "or ran on a cluster: push the file with none of --resume, --follow and --scheduler"
                )
            )
        self._position, self._stored, self._position_fetched_at = (
            position._replace(pushed=None),
            stored,
            time.monotonic(),
        )

    def close(self) -> None:
        self.tail.close()


def _lacks_a_mark(position: Position) -> bool:
    return position.pushed is not None and not position.pushed.is_marked


class PipeFollower:
    """Follows a pipe, which has no position as it cannot be reread. Idempotency keys make each batch count once."""

    def __init__(self, name: str, sender: LineSender) -> None:
        self.name, self.sender = "<stdin>" if name == "-" else name, sender
        with errors_prefixed(name):
            self._pipe = os.dup(0) if name == "-" else os.open(name, os.O_RDONLY)
        self._unsent, self._lines, self._is_closed = b"", 0, False
        self._opening: Opening | None = None
        self._batch: tuple[bytes, str] | None = None
        """The lines in flight, with their idempotency key."""
        self._size = BLOCK

    @property
    def lag(self) -> int:
        return len(self._unsent)

    @property
    def has_ended(self) -> bool:
        return self._is_closed and not self._unsent

    def step(self) -> bool:
        if not self._batch:
            self._gather()
            end = self._unsent.rfind(b"\n", 0, self._size) + 1 or self._unsent.find(b"\n") + 1
            if not end:
                return False
            with errors_prefixed(self.name):
                self._opening = self._opening or self.sender.opening(self._unsent[: self._unsent.rfind(b"\n") + 1])
            if not self._opening:
                self._unsent = b"" if self._is_closed else self._unsent
                return False
            self._batch = self._unsent[:end], uuid.uuid4().hex
        assert self._opening
        data, key = self._batch
        try:
            self._opening = self.sender.send(data, self._opening, self.name, self._lines, key, lambda _: {})
        except SplitBatch:
            self._size, self._batch = max(len(data) // 4, 1), None
            return True
        self._size = min(2 * self._size, BLOCK)
        self._unsent, self._lines, self._batch = self._unsent[len(data) :], self._lines + data.count(b"\n"), None
        return True

    def _gather(self) -> None:
        deadline, parts, size = time.monotonic() + GATHER_SECONDS, [self._unsent], len(self._unsent)
        room = BLOCK if b"\n" in self._unsent and self._opening else size + BLOCK
        while not self._is_closed and size < room:
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([self._pipe], [], [], left)[0]:
                break
            more = os.read(self._pipe, BLOCK)
            parts.append(more)
            size, self._is_closed = size + len(more), not more
        self._unsent = b"".join(parts)
        if self._is_closed and self._unsent and not self._unsent.endswith(b"\n"):
            self._unsent += b"\n"
        if len(self._unsent) - self._unsent.rfind(b"\n") > MAX_LINE:
            with errors_prefixed(self.name):
                require_lines(self._unsent)
                raise InvalidInput(f"line {self._lines + 1} is longer than {MAX_LINE:,} bytes")

    def close(self) -> None:
        os.close(self._pipe)
