"""One file of a log, which is known by its contents."""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from schatten._follow.position import HEAD, TAIL, Mark, digest
from schatten_readers.compression import decompressed
from schatten_readers.formats import parser_errors_reported
from schatten_readers.source import BLOCK, Source
from schatten_sketches.errors import InvalidInput, printable

COMPRESSED_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")
MAX_EDIT_SHIFT = 1 << 16  # bytes by which an edit may have shifted a mark's offset
GRACE = 5.0  # seconds after its last change for which a compressed file or a copy may still be growing


class RotationInProgress(Exception):
    """The log is being rotated, so its files must be listed again in a moment."""


class LogFile:
    """While it is held, it can still be read after it is moved or deleted. Otherwise it is opened for each read."""

    def __init__(self, path: Path, status: os.stat_result, is_live: bool = True) -> None:
        self.inode, self.status, self.changed_at = status.st_ino, status, time.monotonic()
        self.was_live = self.was_marked = False
        self._held: IO[bytes] | None = None
        self._unpacked: IO[bytes] | None = None
        self._spans: dict[tuple[bool, int, int], bytes] = {}
        """What has been read to recognise it. This is kept while it is unchanged, unless a writer may have it open."""
        self.see(path, status, is_live)

    def see(self, path: Path, status: os.stat_result, is_live: bool) -> None:
        """Note that it is now among the log's files under this name."""
        self.path, self.is_live, self.is_listed, self.was_live = path, is_live, True, self.was_live or is_live
        self.is_compressed = not is_live and bool(COMPRESSED_SUFFIX.search(path.name))
        self._update(status)
        if is_live:
            self.hold()

    def lose_sight(self) -> None:
        """Note that it has none of the log's names. It must be held."""
        assert self._held
        self.is_live = self.is_listed = False
        self._update(os.fstat(self._held.fileno()))

    def _update(self, status: os.stat_result) -> None:
        if (status.st_size, status.st_mtime_ns) != (self.status.st_size, self.status.st_mtime_ns):
            self.changed_at, self._spans = time.monotonic(), {}
            self.drop_unpacked()
        self.status = status

    @property
    def is_held(self) -> bool:
        return self._held is not None

    @property
    def is_fresh(self) -> bool:
        return abs(time.time() - self.status.st_ctime) < GRACE

    def hold(self) -> None:
        if not self._held:
            self._held, self.changed_at = self._open(), time.monotonic()

    def _open(self) -> IO[bytes]:
        try:
            file = self.path.open("rb", buffering=0)
        except FileNotFoundError:
            raise RotationInProgress from None
        if os.fstat(file.fileno()).st_ino != self.inode:
            file.close()
            raise RotationInProgress
        return file

    def _stored(self, offset: int, size: int) -> bytes:
        if self._held:
            return os.pread(self._held.fileno(), size, offset)
        with self._open() as file:
            return os.pread(file.fileno(), size, offset)

    @contextmanager
    def _unpacking(self) -> Iterator[Source]:
        with os.fdopen(os.dup(self._held.fileno()), "rb") if self._held else self._open() as file:
            file.seek(0)
            try:
                with parser_errors_reported():
                    yield decompressed(Source(file), None)
            except InvalidInput as error:
                if self.is_fresh:
                    raise RotationInProgress from None
                cause = f"{self.path}: {error.cause}; repair it, or move it out of the folder"
                raise InvalidInput(printable(cause)) from None

    def _plain(self) -> int:
        """Return the descriptor of a compressed file's contents."""
        if not self._unpacked:
            with self._unpacking() as source, tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(source, copy, BLOCK)
                self._unpacked = os.fdopen(os.dup(copy.fileno()), "rb")
        return self._unpacked.fileno()

    @property
    def size(self) -> int:
        return os.fstat(self._plain()).st_size if self.is_compressed else self.status.st_size

    def read(self, offset: int, size: int) -> bytes:
        if self.is_compressed and offset + size <= HEAD:
            with self._unpacking() as source:
                return source.head[offset : offset + size]
        return os.pread(self._plain(), size, offset) if self.is_compressed else self._stored(offset, size)

    def _span(self, end: int, size: int, as_stored: bool = False) -> bytes:
        """Return the bytes before an offset."""
        read, key = self._stored if as_stored else self.read, (as_stored, max(end - size, 0), min(end, size))
        if self._held and not self.is_compressed:
            return read(*key[1:])
        if key not in self._spans:
            self._spans[key] = read(*key[1:])
        return self._spans[key]

    @property
    def head(self) -> bytes:
        return self._span(HEAD, HEAD)

    @property
    def whole(self) -> str:
        """Return a digest of its size and both its ends, as it is stored."""
        size = self.status.st_size
        return digest(b"%d " % size + self._span(HEAD, HEAD, as_stored=True) + self._span(size, TAIL, as_stored=True))

    def begins_as(self, mark: Mark) -> bool:
        return mark.offset > 0 and digest(self.head[: mark.offset]) == mark.head

    def has(self, mark: Mark) -> bool:
        """Return whether it has the bytes that a mark recorded, both at the start and before its offset."""
        return self.begins_as(mark) and digest(self._span(mark.offset, TAIL)) == mark.tail

    def locate(self, mark: Mark) -> Mark | None:
        """Return a mark at its place in this file, or None if it does not belong to these contents."""
        if mark.whole and not self.is_live and mark.whole == self.whole:
            return mark
        if not self.begins_as(mark):
            return None
        if self.has(mark):
            return mark._replace(whole="")
        if mark.offset >= HEAD + TAIL and (offset := self._after_an_edit(mark)):
            return mark._replace(offset=offset, whole="")
        # The lines that came between a copy and the truncation are not in the copy.
        is_earlier_copy = not (self.is_live or mark.is_rotated) and HEAD <= self.size < mark.offset
        return self.end_mark() if is_earlier_copy else None

    def _after_an_edit(self, mark: Mark) -> int | None:
        start = max(mark.offset - MAX_EDIT_SHIFT, 0)
        data = self._span(start + 2 * MAX_EDIT_SHIFT, 2 * MAX_EDIT_SHIFT)
        ends = (end.end() for end in re.finditer(b"\n", data))
        found = [end for end in ends if digest(data[max(end - TAIL, 0) : end]) == mark.tail]
        return start + found[0] if len(found) == 1 else None

    def is_start_of(self, other: "LogFile") -> bool:
        """Return whether this file looks like a copy that was made of the other at some time."""
        if not (self.head and other.head.startswith(self.head)):
            return False
        return self._span(self.size, TAIL) == other._span(self.size, TAIL)

    def mark_at(self, offset: int, lines: int) -> Mark:
        return Mark(self.inode, offset, lines, digest(self.head[:offset]), digest(self._span(offset, TAIL)))

    def end_mark(self) -> Mark:
        """Return the mark after its last complete line."""
        end = lines = 0
        for start in range(0, self.size, BLOCK):
            block = self.read(start, BLOCK)
            end, lines = start + block.rfind(b"\n") + 1 if b"\n" in block else end, lines + block.count(b"\n")
        return self.mark_at(end, lines)

    def search(self, pattern: bytes, offset: int) -> int | None:
        """Return the offset of the first byte from `offset` on that matches a pattern, or None."""
        size = HEAD
        while block := self.read(offset, size):
            if found := re.search(pattern, block):
                return offset + found.start()
            offset, size = offset + len(block), BLOCK
        return None

    def drop_unpacked(self) -> None:
        if self._unpacked:
            self._unpacked.close()
        self._unpacked = None

    def close(self) -> None:
        self.drop_unpacked()
        if self._held:
            self._held.close()
        self._held, self._spans, self.was_live = None, {}, False
