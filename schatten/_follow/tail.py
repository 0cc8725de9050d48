"""Finds the next whole lines of a log. They follow from the position and the files alone, so a crash is no loss."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from schatten._follow.files import LogFile, LogFiles
from schatten._follow.position import HEAD, TAIL, Mark, Position, digest
from sketches.errors import InvalidInput
from sketches.readers.text import MAX_LINE

COARSE = 2 * 10**9  # nanoseconds by which a compressor may round a file's time down
COPYING = 2.0  # seconds for which a copy of the live file is taken to await that file's truncation
LINGERING = 60.0  # seconds for which a file that has left the folder is kept open after its last change


class Unsettled(Exception):
    """A rotation is under way, so the files must be looked at again in a moment."""


class Stretch(NamedTuple):
    """Some whole lines, or none if only the position changes."""

    data: bytes
    after: Position
    file: LogFile | None = None
    lines_before: int = 0


class Tail:
    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._files, self._path, self._warn = LogFiles(path), path, warn
        self.lag = 0
        """The bytes that were left to read after the last stretch, in its file and the live one."""
        self.unfinished = 0
        """The bytes after the live file's last line end."""

    def beginning(self) -> Position:
        """Return the position of a log that was never sent. What has been rotated already is left out."""
        while (files := self._files.look(-1, set())) is None:
            pass
        return Position(since=max((file.status.st_mtime_ns for file in files if file.path != self._path), default=0))

    def knows(self, position: Position) -> bool:
        """Say whether a position is that of this very log."""
        files = self._files.look(position.since - COARSE, {mark.inode for mark in position.marks}) or []
        return any(file.inode == mark.inode and file.has(mark) for mark in position.marks for file in files)

    def next(self, position: Position, size: int) -> Stretch | None:
        """Return the next lines, about so many bytes of them; or None if there are none."""
        if (files := self._files.look(position.since - COARSE, {mark.inode for mark in position.marks})) is None:
            raise Unsettled
        live = next((file for file in files if file.path == self._path), None)
        unmarked, self.lag, self.unfinished = list(files), 0, 0
        marked = [(mark, self._take_file_of(mark, unmarked)) for mark in position.marks]
        for mark, file in marked:
            if stretch := self._next_in(file, mark, position, size):
                self.lag += live.size if live in unmarked and live else 0
                return stretch
        if live and live not in unmarked:
            return None
        known = [file for _, file in marked if file]
        for file in sorted(unmarked, key=lambda file: file is live):
            is_new = file.path and file.status.st_mtime_ns > position.since and self._files.is_rotated(file, known)
            if is_new and file is not live and live and _is_being_copied(live, file):
                raise Unsettled
            if (is_new or file is live) and (stretch := self._first_in(file, position, size, marked)):
                return stretch
        return None

    def _take_file_of(self, mark: Mark, files: list[LogFile]) -> LogFile | None:
        """Find the mark's own file; or else a copy, and if need be one that was made before the last lines came."""
        own = [file for file in files if file.inode == mark.inode and not file.is_packed]
        copies = [file for file in files if file.path and file.path != self._path and file not in own]
        live = [file for file in files if file.path == self._path and not mark.is_rotated]
        candidates = [*(file for file in own if file.status.st_nlink), *copies, *live, *own]
        found = next((file for file in candidates if file.has(mark)), None)
        found = found or next((file for file in copies if file.size < mark.offset and _is_start_of(mark, file)), None)
        if found:
            files.remove(found)
        return found

    def _next_in(self, file: LogFile | None, mark: Mark, position: Position, size: int) -> Stretch | None:
        if file is None:
            if not mark.is_rotated:
                self._warn(
                    f"{self._path} was truncated or replaced, and no copy of it is beside it: "
                    f"any lines that it had after line {mark.lines:,} are lost"
                )
            return Stretch(b"", position.with_mark(mark, None))
        if file.size > mark.offset and (stretch := self._lines(file, mark, position, size, is_new=False)):
            return stretch
        if file.path != self._path and not mark.is_rotated:
            if file.size > mark.offset:
                self._warn(f"{file.name} ends in half a line, which is sent only if it is finished there")
            return Stretch(b"", position.with_mark(mark, mark._replace(is_rotated=True)))
        if file.path is None and time.time() > file.status.st_ctime + LINGERING:
            return Stretch(b"", position.with_mark(mark, None))
        return None

    def _first_in(
        self, file: LogFile, position: Position, size: int, marked: list[tuple[Mark, LogFile | None]]
    ) -> Stretch | None:
        start, (last, copy) = file.first_written(), marked[-1] if marked else (None, None)
        is_cut = last and copy and last.inode == file.inode and copy.size > last.offset and file.path == self._path
        half = file.read(start, MAX_LINE).find(b"\n") + 1 if is_cut else 0
        stretch = self._lines(file, Mark(file.inode, start + half, int(bool(half))), position, size, is_new=True)
        if stretch and half:
            self._warn(f"{file.name} was truncated in the middle of a line, so that line is lost")
        return stretch

    def _lines(self, file: LogFile, mark: Mark, position: Position, size: int, is_new: bool) -> Stretch | None:
        """Read on from a mark. The marks before and after are of the very bytes that were read."""
        changed, head, before = file.status.st_mtime_ns, file.read(0, HEAD), min(mark.offset, TAIL)
        data = file.read(mark.offset - before, before + size)
        if len(data) == before + size and b"\n" not in data[before:]:
            data = file.read(mark.offset - before, before + MAX_LINE)
            data = data[: data.find(b"\n", before) + 1 or None]
            if len(data) == before + MAX_LINE:
                raise InvalidInput(f"{file.name}: line {mark.lines + 1} is longer than {MAX_LINE:,} bytes")
        if (end := data.rfind(b"\n", before) + 1) == 0:
            self.unfinished = len(data) - before if file.path == self._path else self.unfinished
            return None
        offset = mark.offset + end - before
        is_marked = is_new or (digest(head[: mark.offset]), digest(data[:before])) == (mark.head, mark.tail)
        if not is_marked or len(head) < min(offset, HEAD) or not file.read(0, HEAD).startswith(head):
            raise Unsettled
        lines = data[before:end]
        marks = digest(head[:offset]), digest(data[:end][-TAIL:])
        after = Mark(file.inode, offset, mark.lines + lines.count(b"\n"), *marks, mark.is_rotated)
        since = max(position.since, changed) if not mark.is_rotated else position.since
        self.lag = max(file.size - offset, 0)
        return Stretch(
            lines, position.with_mark(None if is_new else mark, after)._replace(since=since), file, mark.lines
        )

    def close(self) -> None:
        self._files.close()


def _is_start_of(mark: Mark, file: LogFile) -> bool:
    """A copy that is shorter than the bytes by which the mark's file is known cannot be told from another file."""
    return file.size >= HEAD and file.begins_as(mark)


def _is_being_copied(live: LogFile, copy: LogFile) -> bool:
    is_fresh = not copy.is_packed and time.time() < copy.status.st_ctime + COPYING
    return is_fresh and 0 < copy.size <= live.size and live.read(0, HEAD).startswith(copy.read(0, HEAD))
