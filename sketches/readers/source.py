"""A stream of bytes whose first few can be seen before it is read, and its decompression."""

import io
import lzma
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from sketches.arrays import Bytes
from sketches.errors import InvalidInput, TooLarge

HEAD = 4096
BLOCK = 1 << 22
_MAGIC = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\x00": "xz"} | {
    b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)
}
_ANY_MAGIC = re.compile(b"|".join(map(re.escape, _MAGIC)))


class Source(io.RawIOBase):
    def __init__(self, file: Any, name: str = "", seekable: bool = True) -> None:
        self.name, self._file, self._rewinds = name, file, seekable and file.seekable() and file.tell() == 0
        self.head = b""
        while len(self.head) < HEAD and (more := file.read(HEAD - len(self.head))):
            self.head += more
        self._ended = len(self.head) < HEAD  # a terminal would wait if it were read again
        self._unread = b"" if self._rewinds and not self._ended else self.head
        if not self._unread and self._rewinds:  # spares joining the head to the first block
            file.seek(0)

    @classmethod
    def of(cls, data: Bytes, name: str = "") -> "Source":
        return cls(io.BytesIO(data) if len(data) < HEAD else pa.BufferReader(data), name)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        """Short only at the end."""
        if size < 0:
            return b"".join(iter(lambda: self.read(BLOCK), b""))
        data, self._unread = self._unread[:size], self._unread[size:]
        while len(data) < size and not self._ended and (more := self._file.read(size - len(data))):
            data += more
        return data

    def sequential(self) -> Any:
        """The stream from its start, in the form that pyarrow reads with the fewest copies."""
        if not self._rewinds:
            return self
        self._file.seek(0)
        return self._file

    @contextmanager
    def random_access(self) -> Iterator[Any]:
        """Formats with their index at the end need this. A pipe goes to a temporary file first."""
        if self._rewinds:
            yield self.sequential()
            return
        with tempfile.TemporaryFile() as spool:
            shutil.copyfileobj(self, spool, BLOCK)
            spool.seek(0)
            yield spool

    @property
    def compression(self) -> str | None:
        return _MAGIC[magic[0]] if (magic := _ANY_MAGIC.match(self.head)) else None

    def decompressed(self, limit: int | None) -> "Source":
        source = self
        for _ in range(3):  # a compressed file may be compressed again for the journey
            if not (codec := source.compression):
                return source
            unpack: Any = lzma.LZMAFile if codec == "xz" else partial(pa.CompressedInputStream, compression=codec)
            inner = unpack(source.sequential())
            source = Source(inner, self.name, seekable=False).within(limit)
        raise InvalidInput("the data is compressed three times over: unpack it first")

    def within(self, limit: int | None) -> "Source":
        """With a limit, reads all into memory first, so that too much is refused before any is parsed."""
        if limit is None:
            return self
        data = bytearray()
        while block := self.read(BLOCK):
            data += block
            require_within(len(data), limit)
        return Source.of(data, self.name)


def require_within(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise TooLarge(f"unpacked, the data is past the limit of {limit:,} bytes: send it in smaller batches")
