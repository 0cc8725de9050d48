"""Finds the next complete lines of a log.

They depend only on the position and the files, so a crash loses nothing.
"""

import time
from pathlib import Path
from typing import NamedTuple

from schatten._follow.files import LogFile, LogFiles, RotationInProgress
from schatten._follow.position import HEAD, TAIL, Mark, Position, digest, is_inside_a_line
from schatten_readers.text import MAX_LINE
from schatten_sketches.errors import InvalidInput

MTIME_ROUNDING = 2 * 10**9  # nanoseconds by which a compressor may round a file's time down
COPYTRUNCATE_GRACE = 2.0  # seconds for which a fresh copy of the live file is assumed to precede its truncation
KEEP_OPEN_SECONDS = 60.0  # seconds for which a file that has left the folder is kept open after its last change

Marked = list[tuple[Mark, LogFile | None]]
"""Each mark, with its file if that was found."""


class Segment(NamedTuple):
    """Some whole lines, or none if only the position changes."""

    data: bytes
    after: Position
    file: LogFile | None = None
    lines_before: int = 0
    warning: str = ""
    """A warning to print once the position has moved."""


class Tail:
    def __init__(self, path: Path) -> None:
        self._files, self._path = LogFiles(path), path
        self.lag = 0
        """The bytes that were left to read after the last segment, in its file and the live one."""
        self.unfinished = 0
        """The bytes after the live file's last line end."""

    def beginning(self) -> Position:
        """Return the position of a log that was never sent. What has been rotated already is left out."""
        return Position(since=self._files.last_rotated())

    def knows(self, position: Position) -> bool:
        """Return whether a position belongs to this log."""
        files = self._files.look(position.since - MTIME_ROUNDING, {mark.inode for mark in position.marks}) or []
        return any(file.inode == mark.inode and file.has(mark) for mark in position.marks for file in files)

    def next(self, position: Position, size: int) -> Segment | None:
        """Return about `size` bytes of the next lines, or None if there are none."""
        files = self._files.look(position.since - MTIME_ROUNDING, {mark.inode for mark in position.marks})
        if files is None:
            raise RotationInProgress
        segment = self._next_among(files, position, size)
        if segment and not self._files.are_unchanged():  # a copy made meanwhile would look like a new file
            raise RotationInProgress
        return segment

    def _next_among(self, files: list[LogFile], position: Position, size: int) -> Segment | None:
        live = next((file for file in files if file.path == self._path), None)
        unmarked, self.lag, self.unfinished = list(files), 0, 0
        marked = [(mark, self._take_file_of(mark, unmarked)) for mark in reversed(position.marks)][::-1]
        if live and live in unmarked and marked:
            segment = self._after_an_edit(live, *marked[-1], position)
            if segment:
                return segment
        known = [file for _, file in marked if file]
        if live in known:
            segment = self._late_lines(unmarked, position, size, marked)
            if segment:
                return segment
        for mark, file in marked:
            segment = self._next_in(file, mark, position, size)
            if segment:
                self.lag += live.size if live in unmarked and live else 0
                return segment
        if live in known:
            return None
        for file in sorted(unmarked, key=lambda file: file is live):
            if file is not live and not self._is_new(file, position, known):
                continue
            segment = self._first_in(file, position, size, marked)
            if file is not live and live and _is_being_copied(live, file):
                raise RotationInProgress
            if segment and live and file is not live and live.size:  # a late line must not make the live file seem old
                since = max(position.since, min(segment.after.since, live.status.st_mtime_ns - 1))
                return segment._replace(after=segment.after._replace(since=since))
            if segment:
                return segment
        return None

    def _late_lines(self, unmarked: list[LogFile], position: Position, size: int, marked: Marked) -> Segment | None:
        """Return the first lines of a rotated file that has no mark but has been written to, or None.

        That can happen to a file that was rotated while it was empty.
        """
        known = [file for _, file in marked if file]
        for file in unmarked:
            if not self._is_new(file, position, known):
                continue
            segment = self._first_in(file, position, size, marked)
            if segment:
                *earlier, newest, late = segment.after.marks
                return segment._replace(after=segment.after._replace(marks=(*earlier, late, newest)))
        return None

    def _is_new(self, file: LogFile, position: Position, known: list[LogFile]) -> bool:
        """Return whether a file was live and then rotated between two polls, and is not just a copy of a known file."""
        is_later = file.path is not None and file.status.st_mtime_ns > position.since
        return is_later and self._files.is_rotated(file, known) and not any(map(file.is_start_of, known))

    def _take_file_of(self, mark: Mark, files: list[LogFile]) -> LogFile | None:
        """Remove the file that a mark belongs to from `files` and return it, or return None if there is none.

        The original is preferred, then a copy, and last a copy that was made before the latest lines were written.
        """
        live = [file for file in files if file.path == self._path and not mark.is_rotated]
        others = [file for file in files if file.path != self._path]
        own = [file for file in (*live, *others) if file.inode == mark.inode and not file.is_compressed]
        kept = [file for file in own if file.status.st_nlink and not (file.path and self._is_a_backup(file))]
        copies = [file for file in others if file.path and file not in own]
        found = next((file for file in kept if file.has(mark)), None)
        rotated = (file for file in copies if self._files.is_rotated(file) and file.has(mark))
        found = found or max(rotated, key=lambda file: file.size, default=None)
        found = found or next((file for file in (*live, *own, *copies) if file.has(mark)), None)
        found = found or next((file for file in copies if file.size < mark.offset and _is_start_of(mark, file)), None)
        if found:
            files.remove(found)
        return found

    def _is_a_backup(self, file: LogFile) -> bool:
        """Return whether a file is named neither as the live log nor as a rotated one, as an editor's backup is."""
        return file.path != self._path and not self._files.is_rotated(file)

    def _after_an_edit(self, live: LogFile, mark: Mark, file: LogFile | None, position: Position) -> Segment | None:
        is_replaced = file is None or not file.status.st_nlink or (file.path is not None and self._is_a_backup(file))
        if mark.is_rotated or not is_replaced:
            return None
        moved = live.moved(mark)
        if not moved:
            return None
        edited = f"{self._path} was edited: what was sent of it stays as it was, and the rest follows"
        return Segment(b"", position.with_mark(mark, moved), warning=edited)

    def _next_in(self, file: LogFile | None, mark: Mark, position: Position, size: int) -> Segment | None:
        if file is None:
            lost = (
                f"{self._path} was truncated or replaced, and no copy of it is beside it: "
                f"any lines that it had after line {mark.lines:,} are lost, and all that it has now are sent"
            )
            return Segment(b"", position.with_mark(mark, None), warning="" if mark.is_rotated else lost)
        if file.size > mark.offset:
            segment = self._lines(file, mark, position, size, is_new=False)
            if segment:
                return segment
        if file.path != self._path and not mark.is_rotated:
            half = f"{file.name} ends in half a line, which is sent only if it is finished there"
            after = position.with_mark(mark, mark._replace(is_rotated=True))
            return Segment(b"", after, warning=half if file.size > mark.offset else "")
        if file.path is None and time.time() > file.status.st_ctime + KEEP_OPEN_SECONDS:
            return Segment(b"", position.with_mark(mark, None))
        return None

    def _first_in(self, file: LogFile, position: Position, size: int, marked: Marked) -> Segment | None:
        start, (last, copy) = file.first_written(), marked[-1] if marked else (None, None)
        is_cut = last and copy and last.inode == file.inode and copy.size > last.offset and file.path == self._path
        half = file.read(start, MAX_LINE).find(b"\n") + 1 if is_cut else 0
        by_change = sorted(
            marked, key=lambda one: (one[1].path == self._path, one[1].status.st_mtime_ns) if one[1] else ()
        )
        for stale, _ in by_change[: max(len(marked) + 1 - position.room, 0)]:
            position = position.with_mark(stale, None)
        segment = self._lines(file, Mark(file.inode, start + half, int(bool(half))), position, size, is_new=True)
        if segment and file.path != self._path:
            return segment._replace(warning=f"{file.name} was rotated before it was read, and is sent now")
        if segment and half:
            return segment._replace(warning=f"{file.name} was truncated in the middle of a line, so that line is lost")
        return segment

    def _lines(self, file: LogFile, mark: Mark, position: Position, size: int, is_new: bool) -> Segment | None:
        """Return the complete lines after a mark, or None if there are none.

        The old mark is checked against, and the new one computed from, the same bytes that are returned.
        """
        changed, head, before = file.status.st_mtime_ns, file.read(0, HEAD), min(mark.offset, TAIL)
        data = file.read(mark.offset - before, before + size)
        if len(data) == before + size and b"\n" not in data[before:]:
            data = file.read(mark.offset - before, before + MAX_LINE)
            data = data[: data.find(b"\n", before) + 1 or None]
            if len(data) == before + MAX_LINE:
                raise InvalidInput(f"{file.name}: line {mark.lines + 1} is longer than {MAX_LINE:,} bytes")
        end = data.rfind(b"\n", before) + 1
        if end == 0:
            self.unfinished = len(data) - before if file.path == self._path else self.unfinished
            return None
        offset = mark.offset + end - before
        is_marked = is_new or (digest(head[: mark.offset]), digest(data[:before])) == (mark.head, mark.tail)
        if not is_marked or len(head) < min(offset, HEAD) or not file.read(0, HEAD).startswith(head):
            raise RotationInProgress
        if not is_new and before and is_inside_a_line(data[before - 1 : before + 1]):
            raise InvalidInput(
                f"{file.name}: line {mark.lines + 1} was half written when the file was pushed: push it once without "
                "--resume or --follow, which corrects that line"
            )
        lines = data[before:end]
        marks = digest(head[:offset]), digest(data[:end][-TAIL:])
        after = Mark(file.inode, offset, mark.lines + lines.count(b"\n"), *marks, mark.is_rotated)
        # A late line in a rotated file says nothing of the files that came after it, which may not have been read yet.
        since = max(position.since, changed) if is_new or file.path == self._path else position.since
        self.lag = max(file.size - offset, 0)
        return Segment(
            lines, position.with_mark(None if is_new else mark, after)._replace(since=since), file, mark.lines
        )

    def close(self) -> None:
        self._files.close()


def _is_start_of(mark: Mark, file: LogFile) -> bool:
    """Return whether a file begins as the mark's file did. One of under HEAD bytes is too short to identify."""
    return file.size >= HEAD and file.begins_as(mark)


def _is_being_copied(live: LogFile, copy: LogFile) -> bool:
    is_fresh = not copy.is_compressed and time.time() < copy.status.st_ctime + COPYTRUNCATE_GRACE
    return is_fresh and copy.is_start_of(live)
