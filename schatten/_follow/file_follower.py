"""Sends the new lines of one log, one step at a time. A step that fails can be retried."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from schatten._client.target import Post, Sent
from schatten._follow.files import Owners
from schatten._follow.log_file import LogFile, RotationInProgress
from schatten._follow.opening import SAMPLE, Opening
from schatten._follow.position import Position
from schatten._follow.sending import LineSender, SplitBatch
from schatten._follow.sources import FileSource, FileSources, spellings_of
from schatten._follow.tail import Segment, Tail
from schatten_readers.inputs import errors_prefixed
from schatten_readers.skipping import MOSTLY_SKIPPED, SKIP
from schatten_readers.source import BLOCK
from schatten_sketches.errors import Conflict, InvalidInput, Misplaced, NotFound, printable, shown

REPORT_EVERY, REPORT_AT_MOST_EVERY = 5.0, 0.5  # seconds. A report also finds out if a restore has moved the position
RETRY_AFTER = 2.0  # seconds after which a log with an error is tried again
ROTATION_PAUSE = 0.05  # seconds to wait for a rotation to end


class FileFollower:
    """With `forever`, a fault of the log is reported to the service and tried again. Otherwise it is raised too."""

    def __init__(
        self, path: Path, sender: LineSender, sources: Callable[[], FileSources], owners: Owners, forever: bool
    ) -> None:
        """`sources` and `owners` are shared by the logs of one push."""
        self.name, self.sender, self._path, self._sources = str(path), sender, path.absolute(), sources
        with errors_prefixed(self.name):
            self.tail = Tail(self._path, owners)
        self.has_ended, self._forever = False, forever
        self._source: FileSource | None = None
        self._is_outdated, self._size = False, BLOCK
        self._error: str | None = None
        self._reported: dict[str, Any] = {}
        self._retry_at = self._reported_at = -math.inf

    @property
    def lag(self) -> int:
        return self.tail.lag

    def step(self) -> bool:
        """Send one batch if there is one, and return whether to take the next step at once."""
        try:
            went_on = time.monotonic() > self._retry_at and self._send_or_stop()
            self._report()
            return went_on
        except RotationInProgress:
            time.sleep(ROTATION_PAUSE)
        except Misplaced:  # another follower has moved the position, a backup was restored, or a reply was lost
            self._is_outdated = True
        return True

    def _send_or_stop(self) -> bool:
        try:
            went_on, self._error = self._send_next(), None
            return went_on
        except (InvalidInput, OSError) as error:
            if isinstance(error, OSError):
                error = InvalidInput(printable(f"{error.filename or self.name}: {error.strerror}"))
            if not self.sender.destination.has_been_found:
                raise error from None
            is_new, self._error, self._retry_at = self._error != str(error), str(error), time.monotonic() + RETRY_AFTER
            if not self._forever:
                self._report(at_once=True)
                raise error from None
            if is_new:
                self.sender.say(f"{error}\n{self.name} waits for a repair, or a change of the matrix's reading")
            return False

    def _send_next(self) -> bool:
        if self._source is None or self._is_outdated:
            self._source, self._is_outdated = self._load(), False
        segment = self.tail.next(self._source.position, self._size)
        if segment is None:
            return False
        segment = self._where_another_log_stopped(segment) or segment
        if segment.file and segment.data:
            try:
                if not self._send_lines(segment, segment.file):
                    return False
            except (SplitBatch, InvalidInput) as error:
                # A follower sends all that comes before a bad line, as the reader of a topic does.
                is_bad_line = self._forever and isinstance(error, InvalidInput) and SKIP in error.suggestions
                if not (isinstance(error, SplitBatch) or (is_bad_line and segment.data.count(b"\n") > 1)):
                    raise
                self._size = max(len(segment.data) // 4, 1)
                return True
            self._size, self.tail.lag = min(2 * self._size, BLOCK), max(self.tail.lag - len(segment.data), 0)
        elif segment.file and segment.is_overlong:
            self.sender.skip_overlong(str(segment.file.path), segment.lines_before + 1)
            self._move(segment.after._replace(skipped=segment.after.skipped + 1))
        else:
            self._move(segment.after)
        if segment.warning:
            self.sender.note(segment.warning)
        return True

    def _where_another_log_stopped(self, segment: Segment) -> Segment | None:
        """If a new live file was read under another log's name and then renamed, take over its mark."""
        assert self._source
        file = segment.file
        if not (file and file.is_live) or segment.lines_before:
            return None
        others = [one for one in self._sources().with_inode(file.inode).values() if one.name != self._source.name]
        marks = [(mark, one.position) for one in others for mark in one.position.marks if mark.inode == file.inode]
        for mark, theirs in sorted(marks, key=lambda one: -one[0].offset):
            if mark.lines and file.has(mark):
                after = self._source.position.with_mark(None, mark._replace(is_rotated=False, is_gone=False))
                return Segment(after._replace(header=theirs.header, schema=theirs.schema))
        return None

    def _send_lines(self, segment: Segment, file: LogFile) -> bool:
        """Return False if the live file has nothing but its header so far."""
        opening = self._opening_of(segment, file)
        if not opening:
            if not file.is_live:  # it has no update, and there is no matrix yet
                self._move(segment.after)
            return not file.is_live
        # The late lines of a rotated file say nothing of the live one's header.
        is_late = not file.is_live and not all(mark.is_rotated for mark in segment.after.marks[:-1])

        def deliver(post: Post, later: Opening, skipped: int) -> Sent:
            assert self._source
            after = segment.after._replace(skipped=segment.after.skipped + skipped)
            after = after if is_late else after._replace(header=later.header, schema=later.schema)
            self._source, sent = self._source.advanced(self.sender.destination.target, after, post)
            self._sources().record(self._source)
            return sent

        self.sender.send(segment.data, opening, str(file.path), segment.lines_before, deliver)
        return True

    def _opening_of(self, segment: Segment, file: LogFile) -> Opening | None:
        before = segment.after
        sample = file.read(file.search(rb"[^\0]", 0) or 0, SAMPLE)
        sample = sample[: sample.rfind(b"\n") + 1] or segment.data
        with errors_prefixed(str(file.path)):
            opening = self.sender.opening(sample, Opening(before.header, schema=before.schema), not file.is_live)
        if opening and segment.lines_before and b"#Fields:" in opening.header and b"#Fields:" in before.header:
            return opening._replace(header=before.header)
        return opening

    def _move(self, after: Position) -> None:
        assert self._source
        if self.sender.destination.has_been_found:
            self._source = self._source.moved(self.sender.destination.target, after)
            self._sources().record(self._source)
        else:
            self._source = self._source._replace(position=after)

    def _report(self, at_once: bool = False) -> None:
        """Tell the service how the log fares, if that has changed or is due."""
        source, sender, waited = self._source, self.sender, time.monotonic() - self._reported_at
        if source is None or not sender.destination.has_been_found:
            return
        report = {
            "is_following": self._forever and not self.has_ended,
            "lag": self.lag,
            "skipped": source.position.skipped,
            "error": self._error or sender.skip_share.error,
            "note": sender.last_note,
        }
        is_due = at_once or (self._forever and waited > REPORT_EVERY) or not source.stored
        if is_due or (self._forever and report != self._reported and waited > REPORT_AT_MOST_EVERY):
            if not source.stored:  # or else a file that is rotated before the next run would be left out
                self._move(source.position)
            assert self._source
            sender.destination.target.report(source.name, {"from": self._source.stored} | report)
            self._reported, self._reported_at = report, time.monotonic()

    def end(self) -> None:
        """Report that nothing more is to come, so that the silence is no error."""
        self.has_ended = True
        with suppress(Misplaced):
            self._report(at_once=True)

    def _load(self) -> FileSource:
        """Fetch the log's source. If this host and path have none, one whose position matches the files is used."""
        destination, paths = self.sender.destination, spellings_of(self._path)
        if not (destination.has_been_found or destination.spec()):
            return FileSource(self._sources().name_for(paths[0]), position=self.tail.beginning())
        sources, before = self._sources(), self._source
        own, name = sources.name_for(paths[0]), before and before.name
        if not name and own not in sources.positions:
            others = sources.candidates([*paths, *sources.other_paths(self._path)])
            same_path = {one.name for one in sources.candidates(paths) if _lacks_a_mark(one.position)}
            name = next((one.name for one in others if one.name in same_path or self.tail.knows(one.position)), None)
        source = self._fetch(name or own)
        if before and before.stored and source.name != own and not self.tail.knows(source.position):
            return FileSource(own, position=before.position)  # it is another host's log, which only began alike
        return source

    def _fetch(self, name: str) -> FileSource:
        try:
            described = self.sender.destination.target.source(name)
        except NotFound:
            return FileSource(name, position=self.tail.beginning())
        try:
            source = FileSource.of(described)
        except ValueError:
            raise Conflict(f"the source {shown(name)} is no followed file's: choose another --key") from None
        if _lacks_a_mark(source.position):
            raise Conflict(
                printable(
                    f"it is not known at which line the last push of {self.name} ended, as when that was interrupted "
                    "or ran on a cluster: push the file with none of --resume, --follow and --scheduler"
                )
            )
        if (described.get("error") or "").startswith(MOSTLY_SKIPPED):  # it stays so until more lines have been read
            self.sender.skip_share.error = described["error"]
        return source._replace(position=source.position._replace(pushed=None))

    def close(self) -> None:
        self.tail.close()


def _lacks_a_mark(position: Position) -> bool:
    return position.pushed is not None and not position.pushed.is_marked
