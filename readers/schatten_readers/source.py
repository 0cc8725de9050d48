"""A stream of bytes whose first few can be seen before it is read."""

import io
import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput, TooLarge

HEAD = 4096
BLOCK = 1 << 22
WORTH_MAPPING = 1 << 25  # bytes


class Source(io.RawIOBase):
    def __init__(self, file: Any, name: str = "", seekable: bool = True) -> None:
        self.name, self._file, self._rewinds = name, file, seekable and file.seekable() and file.tell() == 0
        self._unread, self._ended = b"", False
        self._mapping: mmap.mmap | None = None
        self.head = self.read(HEAD)
        self._ended = len(self.head) < HEAD  # a terminal would wait if it were read again
        if self._rewinds and not self._ended:  # spares joining the head to the first block
            file.seek(0)
        else:
            self._unread = self.head

    @classmethod
    def of(cls, data: Bytes, name: str = "") -> "Source":
        return cls(io.BytesIO(data) if len(data) < HEAD else pa.BufferReader(data), name)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        """Read `size` bytes, or all if it is negative. Fewer are returned only at the end of the stream."""
        wanted = sys.maxsize if size < 0 else size
        parts = [self._unread[:wanted]] if self._unread else []
        self._unread = self._unread[wanted:]
        wanted -= sum(map(len, parts))
        while wanted and not self._ended and (more := self._file.read(min(wanted, WORTH_MAPPING))):
            parts.append(more)
            wanted -= len(more)
        return b"".join(parts)

    def start(self, size: int) -> bytes:
        """Return the first bytes of a stream that has not been read yet, and leave them to be read."""
        if size <= HEAD or self._ended:
            return self.head
        data = self.read(size)
        self._unread = data + self._unread
        return data

    def view(self, size: int = sys.maxsize) -> memoryview:
        """Read as `read` does, but memory-map a large range, so that it takes memory only until `release`."""
        if isinstance(self._file, pa.BufferReader) and not self._unread:
            return memoryview(self._file.read_buffer(min(size, self._file.size()))).cast("B")
        if size < WORTH_MAPPING or self._ended:
            return memoryview(self.read(size))
        if self._rewinds and isinstance(getattr(self._file, "raw", self._file), io.FileIO):
            with suppress(OSError, ValueError):  # not every file system can map
                start, whole = self._file.tell(), self._mapped(self._file)
                return whole[start : self._file.seek(min(start + size, len(whole)))]
        with tempfile.TemporaryFile() as spool:
            while block := self.read(min(BLOCK, size - spool.tell())):
                spool.write(block)
            return self._mapped(spool) if spool.tell() else memoryview(b"")

    def _mapped(self, file: Any) -> memoryview:
        file.flush()
        self._mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return memoryview(self._mapping)

    def release(self, reached: int | None = None) -> None:
        """Free the pages of the last view, which stays valid. Seek to `reached`, so that progress can be reported."""
        if self._mapping is not None:
            self._mapping.madvise(mmap.MADV_DONTNEED)
            if reached is not None and self._rewinds:
                self._file.seek(reached)

    @contextmanager
    def random_access(self) -> Iterator[Any]:
        """Yield a seekable file, for formats with their index at the end. A pipe is copied to a temporary file."""
        if self._rewinds:
            self._file.seek(0)
            yield self._file
            return
        with tempfile.TemporaryFile() as spool:
            shutil.copyfileobj(self, spool, BLOCK)
            spool.seek(0)
            yield spool

    def within(self, limit: int | None) -> "Source":
        """Return the stream, read into memory if there is a limit, so that too much is refused before any is parsed."""
        if limit is None:
            return self
        data = bytearray()
        while block := self.read(BLOCK):
            data += block
            require_within(len(data), limit)
        return Source.of(data, self.name)


class Joined(io.RawIOBase):
    """Several buffers as one stream. A read never spans two, so pyarrow can have each without a copy."""

    def __init__(self, parts: Iterable[Bytes]) -> None:
        self._parts, self._rest = iter(parts), memoryview(b"")

    def readable(self) -> bool:
        return True

    def read_buffer(self, size: int) -> memoryview:
        while size and not self._rest and (part := next(self._parts, None)) is not None:
            self._rest = memoryview(part)
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def read(self, size: int = BLOCK) -> bytes:
        return bytes(self.read_buffer(size))


def require_within(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise TooLarge(f"unpacked, the data is past the limit of {limit:,} bytes: send it in smaller batches")


def require_one_file(file: Any, magic: bytes, unaccounted: int) -> None:
    """Refuse concatenated files, in a format that begins and ends in `magic` and has its index at the end.

    Of such files, only the last one's index is found. It leaves at least the first file's length
    unaccounted for, so the seam lies within that many bytes of the start.
    """
    seam, window = 2 * magic, b""
    file.seek(0, os.SEEK_SET)
    while file.tell() < unaccounted + len(seam) and (block := file.read(min(BLOCK, unaccounted + len(seam)))):
        window = window[-len(seam) :] + block
        if seam in window:
            raise InvalidInput("several files are laid end to end, and only the last has an index: send each alone")
