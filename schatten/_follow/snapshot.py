"""A snapshot of a text file, so that a push and a follower can each continue where the other stopped."""

import codecs
import io
import os
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from schatten._follow.log_file import LogFile
from schatten._follow.opening import SAMPLE, opening_of
from schatten._follow.position import Mark, Position, is_inside_a_line
from schatten_readers.options import Options
from schatten_readers.source import BLOCK
from schatten_readers.text import MAX_LINE
from schatten_sketches.errors import InvalidInput


class FirstBytes(io.RawIOBase):
    """The start of an open file, as a file of its own. What is appended meanwhile is not seen."""

    def __init__(self, file: io.IOBase, name: str, size: int) -> None:
        self.name, self._descriptor, self._size, self._offset = name, file.fileno(), size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._offset = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._offset, io.SEEK_END: self._size}[whence]
        return self._offset

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._offset, 0)
        data = os.pread(self._descriptor, left if size < 0 else min(size, left), self._offset)
        self._offset += len(data)
        return data


class Snapshot(NamedTuple):
    end: Mark
    changed: int
    """The time of the file's last change, in nanoseconds."""
    header: bytes
    earlier: frozenset[Mark]
    """Those of the marks given to `snapshot_of` that belong to this file."""

    def position_after(self, before: Position) -> Position:
        """Return a follower's position at the end of the file. It keeps the marks of other, rotated files."""
        others = [mark for mark in before.marks if mark not in self.earlier]
        since = None if before.marks and before.since is None else max(before.since or 0, self.changed)
        return Position((*others, self.end), self.header, skipped=before.skipped, since=since)


def snapshot_of(path: Path, options: Options, marks: list[Mark]) -> Snapshot | None:
    """Return a snapshot of a file, or None if it is not a file that could be followed."""
    with closing(LogFile(path, path.stat())) as file:
        size, changed = file.size, file.status.st_mtime_ns
        start = file.read(0, SAMPLE).removeprefix(codecs.BOM_UTF8)
        try:
            opening = opening_of(_whole_lines(start + b"\n" if size <= SAMPLE else start), options)
        except InvalidInput:
            return None
        if opening is None:
            return None
        offset = lines = 0
        while block := file.read(offset, min(BLOCK, size - offset)):
            block = _whole_lines(block)
            opening = opening._replace(header=opening.header_after(block))
            offset, lines = offset + len(block), lines + block.count(b"\n")
        earlier = frozenset(mark for mark in marks if _lies_in(file, mark))
        return Snapshot(file.mark_at(size, lines), changed, opening.header, earlier)


def _lies_in(file: LogFile, mark: Mark) -> bool:
    """Return whether a mark belongs to a file.

    A new file may begin with the same bytes as a rotated one, so a rotated file's mark must match the inode too.
    """
    return file.has(mark) and (not mark.is_rotated or mark.inode == file.inode)


def start_of_cut_line(file: io.IOBase, offset: int) -> int | None:
    """Return the start of the line that an offset falls inside, or None if the offset is at a line boundary.

    Such a line was half written when the offset was recorded.
    """
    start = max(offset - MAX_LINE, 0)
    if not offset or not is_inside_a_line(os.pread(file.fileno(), 2, offset - 1)):
        return None
    return start + os.pread(file.fileno(), offset - start, start).rfind(b"\n") + 1


def _whole_lines(data: bytes) -> bytes:
    return data[: data.rfind(b"\n") + 1] or data
