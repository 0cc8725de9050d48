"""The log of batches, in numbered segments. Plain files: SQLite writes each blob twice, and drops a damaged tail of
its own log without a word.

A segment begins with a mark: the length that is known to be on disk. It is written after each fsync, so it never runs
ahead. A bad record before the mark was acknowledged, and is damage. One after it is a torn write, and is dropped.
"""

import logging
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple

import xxhash

from service.store.disk import Damaged, sync, write_atomically
from sketches.arrays import Bytes

logger = logging.getLogger(__name__)

MAGIC = b"SCHATLOG"
_MARK = struct.Struct("<8sQQ")  # magic, durable length, checksum of that length
_CHECKSUM = struct.Struct("<Q")
_FIELDS = struct.Struct("<QQQd16sQH")  # matrix, version, updates, time, digest, payload length, key length
_SMALL = 1 << 16  # shorter pieces are gathered into one write


class Record(NamedTuple):
    matrix: int
    version: int
    updates: int
    time: float
    digest: bytes
    """Of the request, where it had an idempotency key."""
    key: bytes
    payload: Bytes


class Location(NamedTuple):
    path: Path
    offset: int

    def load(self) -> Bytes:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            if (record := _read(file, os.fstat(file.fileno()).st_size)) is None:
                raise Damaged(self.path, f"the record at byte {self.offset} fails its checksum")
        return record.payload


def _mark(length: int) -> bytes:
    return _MARK.pack(MAGIC, length, xxhash.xxh3_64_intdigest(length.to_bytes(8, "little")))


EMPTY_SEGMENT = _mark(_MARK.size)


def _checksum(head: bytes, payload: Bytes) -> bytes:
    return _CHECKSUM.pack(xxhash.xxh3_64_intdigest(payload, seed=xxhash.xxh3_64_intdigest(head)))


def _read(file: BinaryIO, size: int) -> Record | None:
    checksum, head = file.read(_CHECKSUM.size), file.read(_FIELDS.size)
    if len(head) < _FIELDS.size:
        return None
    matrix, version, updates, time, digest, payload_length, key_length = _FIELDS.unpack(head)
    if file.tell() + key_length + payload_length > size:
        return None
    key, payload = file.read(key_length), file.read(payload_length)
    return (
        Record(matrix, version, updates, time, digest, key, payload)
        if _checksum(head + key, payload) == checksum
        else None
    )


class Segment:
    """One file of the log. One thread at a time may use it."""

    def __init__(self, path: Path) -> None:
        self.path, self.length = path, _MARK.size
        self._torn = False
        if not path.exists():
            raise Damaged(path, "it is missing")

    @cached_property
    def _file(self) -> BinaryIO:
        return self.path.open("r+b", buffering=0)

    @classmethod
    def create(cls, path: Path) -> "Segment":
        write_atomically(path, [EMPTY_SEGMENT])
        return cls(path)

    @property
    def size(self) -> int:
        """Of the records."""
        return self.length - _MARK.size

    def recover(self, last: bool) -> Iterator[tuple[Record, Location]]:
        """Reads every record. Only the last segment can have a torn end."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            head = file.read(_MARK.size)
            if len(head) < _MARK.size or head != _mark(durable := _MARK.unpack(head)[1]):
                raise Damaged(self.path, "its header is wrong")
            while record := _read(file, size):
                yield record, Location(self.path, self.length)
                self.length = file.tell()
        if self.length < (durable if last else max(durable, size)):
            raise Damaged(
                self.path, f"the acknowledged record at byte {self.length} is cut short or fails its checksum"
            )
        if self.length < size:
            logger.warning(
                "%s ends in %d bytes that were never acknowledged; dropping them", self.path, size - self.length
            )
        # A record that a killed process wrote but did not sync counts from now on, so it must be on disk.
        self._torn = True
        self.mend()
        self._write(_mark(self.length), 0)
        self.close()

    def append(self, records: Sequence[Record]) -> list[Location]:
        """All of them, with one fsync, or none."""
        self.mend()
        locations, gathered, written, end = [], bytearray(), self.length, self.length
        try:
            for record in records:
                head = _FIELDS.pack(*record[:5], len(record.payload), len(record.key)) + record.key
                locations.append(Location(self.path, end))
                end += _CHECKSUM.size + len(head) + len(record.payload)
                gathered += _checksum(head, record.payload) + head
                if len(record.payload) < _SMALL:
                    gathered += record.payload
                else:
                    written = self._write(record.payload, self._write(gathered, written))
                    gathered = bytearray()
            self._write(gathered, written)
            sync(self._file.fileno())
        except OSError:
            self._torn = True
            with suppress(OSError):
                self.mend()
            raise
        self.length = end
        with suppress(OSError):  # an old mark is still a true one
            self._write(_mark(end), 0)
        return locations

    def mend(self) -> None:
        """Removes what a failed append left. Nothing more is written until that has succeeded."""
        if self._torn:
            self._file.truncate(self.length)
            sync(self._file.fileno())
            self._torn = False

    def _write(self, data: Bytes, offset: int) -> int:
        rest = memoryview(data)
        while rest:
            count = os.pwrite(self._file.fileno(), rest, offset)
            rest, offset = rest[count:], offset + count
        return offset

    def close(self) -> None:
        """It opens again when it is next written."""
        if file := vars(self).pop("_file", None):
            file.close()
