"""A log's files: the one that has its name, and those that rotation has left beside it."""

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
from schatten_readers.formats import damage_reported
from schatten_readers.source import BLOCK, Source
from schatten_sketches.errors import InvalidInput, printable

_PACKED = re.compile(r"\.(gz|bz2|xz|zst)$")
_ROTATED = r"(?:\.[0-9]{1,4}|[._-][0-9][0-9._T:-]{5,}|\.old)"  # by a number or a date. eth_1 is no form of eth
NEAR = 1 << 16  # bytes by which an edit may have moved the place of a mark
PACKING = 5.0  # seconds after its last change, for which a compressed file that is cut short is taken to be growing


class Unsettled(Exception):
    """A rotation is under way, so the files must be looked at again in a moment."""


class LogFile:
    """An open file, so it stays the same one whatever becomes of its name."""

    def __init__(self, path: Path, is_packed: bool) -> None:
        self.path: Path | None = path
        """None once it has left the folder."""
        self.name, self.is_packed = str(path), is_packed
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
        (file := self._plain()).seek(offset)
        return file.read(size)

    def _plain(self) -> IO[bytes]:
        if self.is_packed and (size := self.status.st_size) != self._packed_size:
            self._unpack()
            self._packed_size = size
        return self._unpacked or self._file

    def _unpack(self) -> None:
        self._unpacked = self._unpacked or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._unpacked.truncate(self._unpacked.seek(0))
        self._file.seek(0)
        try:
            with damage_reported():
                shutil.copyfileobj(decompressed(Source(self._file), None), self._unpacked, BLOCK)
        except InvalidInput as error:
            if time.time() < self.status.st_ctime + PACKING:
                raise Unsettled from None
            raise InvalidInput(
                printable(f"{self.name}: {error.cause}; mend it, or move it out of the folder")
            ) from None

    def begins_as(self, mark: Mark) -> bool:
        return digest(self.read(0, min(mark.offset, HEAD))) == mark.head

    def has(self, mark: Mark) -> bool:
        """Say whether this file holds what was sent of the mark's."""
        length = min(mark.offset, TAIL)
        return self.begins_as(mark) and digest(self.read(mark.offset - length, length)) == mark.tail

    def is_start_of(self, other: "LogFile") -> bool:
        """Say whether this file looks like a copy that was made of the other at some time."""
        spans = (0, min(self.size, HEAD)), (max(self.size - TAIL, 0), min(self.size, TAIL))
        return 0 < self.size <= other.size and all(self.read(*span) == other.read(*span) for span in spans)

    def moved(self, mark: Mark) -> Mark | None:
        """Find a mark's place again, in an edited form of its file."""
        if mark.offset < HEAD + TAIL or not self.begins_as(mark):
            return None
        data = self.read(start := max(mark.offset - NEAR, 0), 2 * NEAR)
        ends = [
            end.end()
            for end in re.finditer(b"\n", data)
            if digest(data[max(end.end() - TAIL, 0) : end.end()]) == mark.tail
        ]
        return mark._replace(inode=self.inode, offset=start + ends[0]) if len(ends) == 1 else None

    def first_written(self) -> int:
        """Return where its text begins. A writer that keeps its offset after a truncation leaves zeros before that."""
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
            is_live, plain = path == self.path, path.with_name(_PACKED.sub("", path.name))
            with suppress(FileNotFoundError):
                is_wanted = is_live or inode in inodes or path.stat().st_mtime_ns > changed_after
                if is_wanted and (is_live or plain == path or plain not in listed or not _is_packed_from(plain, path)):
                    if inode not in self._open:
                        self._open[inode] = LogFile(path, is_packed=not is_live and plain != path)
                    self._open[inode].path, self._open[inode].name = path, str(path)
        is_settled = self.are_as_seen()
        for inode, file in list(self._open.items()):
            if inode != file.inode or (is_settled and file.path is None and inode not in inodes):
                self._open.pop(inode).close()
        return sorted(self._open.values(), key=lambda file: file.status.st_mtime_ns) if is_settled else None

    def are_as_seen(self) -> bool:
        """Say whether no file has come, gone or been renamed since the last look."""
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
        """Return the inode of each file that may be a form of the log."""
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
        """Say whether a file is named as a rotated log is, or as one of those that are known to be."""

        def shape(one: LogFile) -> str:
            return re.sub("[0-9]+", "0", _PACKED.sub("", Path(one.name).name))

        return any(is_rotated_form(Path(file.name), log) for log in self._names) or shape(file) in map(shape, known)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def is_rotated_form(path: Path, log: Path) -> bool:
    """Say whether a file has a name that rotation gives to this log."""
    if not path.name.startswith(log.stem):
        return False
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    return bool(re.fullmatch(f"{name}{_ROTATED}|{stem}{_ROTATED}{suffix}", _PACKED.sub("", path.name)))


def _is_packed_from(plain: Path, packed: Path) -> bool:
    """Say whether one file is the other's compressed form, which may be only half written."""
    with plain.open("rb") as original, packed.open("rb") as file:
        try:
            with damage_reported():
                head = decompressed(Source(file), None).head
        except InvalidInput:
            return True
        return len(head) < 8 or original.read(len(head)) == head
