"""A log's files: the live one, which has the log's name, and the rotated ones beside it."""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from schatten._follow.position import HEAD, TAIL, Mark, digest
from schatten_readers.compression import decompressed
from schatten_readers.formats import parser_errors_reported
from schatten_readers.source import BLOCK, Source
from schatten_sketches.errors import InvalidInput, printable

_COMPRESSED_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")
_ROTATED = r"(?:\.[0-9]{1,4}|[._-][0-9][0-9._T:-]{5,}|\.old)"  # a number or a date, so eth_1 is not a rotated eth
MAX_EDIT_SHIFT = 1 << 16  # bytes by which an edit may have shifted a mark's offset
# Seconds after its last change for which a truncated compressed file is assumed to be still growing.
COMPRESSION_GRACE = 5.0


class RotationInProgress(Exception):
    """The log is being rotated, so its files must be listed again in a moment."""


class LogFile:
    """A log file that is held open, so that it can still be read after it is renamed or deleted."""

    def __init__(self, path: Path, is_compressed: bool) -> None:
        self.path: Path | None = path
        """None once it has left the folder."""
        self.name, self.is_compressed = str(path), is_compressed
        self._file: IO[bytes] = path.open("rb", buffering=0)
        self._unpacked: IO[bytes] | None = None
        self._packed_size = -1
        self.inode = self.status.st_ino

    @property
    def status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    @property
    def size(self) -> int:
        return os.fstat(self._plain().fileno()).st_size

    def read(self, offset: int, size: int) -> bytes:
        file = self._plain()
        file.seek(offset)
        return file.read(size)

    def _plain(self) -> IO[bytes]:
        if self.is_compressed:
            size = self.status.st_size
            if size != self._packed_size:
                self._unpack()
                self._packed_size = size
        return self._unpacked or self._file

    def _unpack(self) -> None:
        self._unpacked = self._unpacked or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._unpacked.truncate(self._unpacked.seek(0))
        self._file.seek(0)
        try:
            with parser_errors_reported():
                shutil.copyfileobj(decompressed(Source(self._file), None), self._unpacked, BLOCK)
        except InvalidInput as error:
            if time.time() < self.status.st_ctime + COMPRESSION_GRACE:
                raise RotationInProgress from None
            raise InvalidInput(
                printable(f"{self.name}: {error.cause}; repair it, or move it out of the folder")
            ) from None

    def begins_as(self, mark: Mark) -> bool:
        return digest(self.read(0, min(mark.offset, HEAD))) == mark.head

    def has(self, mark: Mark) -> bool:
        """Return whether this file has the bytes that a mark recorded, both at the start and before its offset."""
        length = min(mark.offset, TAIL)
        return self.begins_as(mark) and digest(self.read(mark.offset - length, length)) == mark.tail

    def is_start_of(self, other: "LogFile") -> bool:
        """Return whether this file looks like a copy that was made of the other at some time."""
        spans = (0, min(self.size, HEAD)), (max(self.size - TAIL, 0), min(self.size, TAIL))
        return 0 < self.size <= other.size and all(self.read(*span) == other.read(*span) for span in spans)

    def moved(self, mark: Mark) -> Mark | None:
        """Return the mark at its new offset in this edited version of its file, or None if there is no unique match."""
        if mark.offset < HEAD + TAIL or not self.begins_as(mark):
            return None
        start = max(mark.offset - MAX_EDIT_SHIFT, 0)
        data = self.read(start, 2 * MAX_EDIT_SHIFT)
        ends = [
            end.end()
            for end in re.finditer(b"\n", data)
            if digest(data[max(end.end() - TAIL, 0) : end.end()]) == mark.tail
        ]
        return mark._replace(inode=self.inode, offset=start + ends[0]) if len(ends) == 1 else None

    def first_written(self) -> int:
        """Return the offset of the first non-zero byte.

        A writer that keeps its offset after a truncation leaves zeros before its text.
        """
        offset = 0
        while (block := self.read(offset, BLOCK if offset else HEAD)) and not block.lstrip(b"\0"):
            offset += len(block)
        return offset + len(block) - len(block.lstrip(b"\0"))

    def close(self) -> None:
        for file in filter(None, (self._file, self._unpacked)):
            file.close()


class LogFiles:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._open: dict[int, LogFile] = {}
        self._seen: dict[Path, int] = {}

    def look(self, changed_after: int, inodes: set[int]) -> list[LogFile] | None:
        """Return the live file, and the others that have changed since that time or have these inodes, oldest first.

        Return None if they are being renamed just now.
        """
        listed = self._seen = self._listed()
        for file in self._open.values():
            file.path = None
        for path, inode in listed.items():
            is_live, plain = path == self.path, path.with_name(_COMPRESSED_SUFFIX.sub("", path.name))
            with suppress(FileNotFoundError):
                is_wanted = is_live or inode in inodes or path.stat().st_mtime_ns > changed_after
                if is_wanted and (
                    is_live or plain == path or plain not in listed or not _is_compressed_from(plain, path)
                ):
                    if inode not in self._open:
                        self._open[inode] = LogFile(path, is_compressed=not is_live and plain != path)
                    self._open[inode].path, self._open[inode].name = path, str(path)
        is_settled = self.are_unchanged()
        for inode, file in list(self._open.items()):
            if inode != file.inode or (is_settled and file.path is None and inode not in inodes):
                self._open.pop(inode).close()
        return sorted(self._open.values(), key=lambda file: file.status.st_mtime_ns) if is_settled else None

    def are_unchanged(self) -> bool:
        """Return whether no file has come, gone or been renamed since the last call of `look`."""
        return self._listed() == self._seen

    def last_rotated(self) -> int:
        """Return the time of the last change to any file but the live one."""
        times = [0]
        for path in self._listed().keys() - {self.path}:
            with suppress(FileNotFoundError):
                times.append(path.stat().st_mtime_ns)
        return max(times)

    @property
    def _names(self) -> set[Path]:
        """A log that is a link is rotated either beside the link, or beside the file that it leads to."""
        return {self.path, self.path.resolve()} if self.path.is_symlink() else {self.path}

    def _listed(self) -> dict[Path, int]:
        """Return the inode of each file that may be the log or a rotated version of it."""
        listed = {}
        for log in self._names:
            name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
            related = re.compile(rf"{name}([._~-].*)?|{stem}[._-][0-9][0-9._T:-]*{suffix}(\..*)?")
            with suppress(FileNotFoundError), os.scandir(log.parent) as entries:
                for entry in entries:
                    with suppress(FileNotFoundError):
                        if related.fullmatch(entry.name) and entry.is_file():
                            listed[log.with_name(entry.name)] = entry.stat().st_ino
        live = listed.get(self.path)
        return {path: inode for path, inode in listed.items() if inode != live or path == self.path}

    def is_rotated(self, file: LogFile, known: Sequence[LogFile] = ()) -> bool:
        """Return whether a file's name is that of a rotated log, or has the same pattern as a `known` file's."""

        def shape(one: LogFile) -> str:
            return re.sub("[0-9]+", "0", _COMPRESSED_SUFFIX.sub("", Path(one.name).name))

        return any(is_rotated_form(Path(file.name), log) for log in self._names) or shape(file) in map(shape, known)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def is_rotated_form(path: Path, log: Path) -> bool:
    """Return whether a file has a name that rotation gives to this log."""
    if not path.name.startswith(log.stem):
        return False
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    return bool(re.fullmatch(f"{name}{_ROTATED}|{stem}{_ROTATED}{suffix}", _COMPRESSED_SUFFIX.sub("", path.name)))


def _is_compressed_from(plain: Path, packed: Path) -> bool:
    """Return whether one file is the other's compressed form, which may be only half written."""
    with plain.open("rb") as original, packed.open("rb") as file:
        try:
            with parser_errors_reported():
                head = decompressed(Source(file), None).head
        except InvalidInput:
            return True
        return len(head) < 8 or original.read(len(head)) == head
