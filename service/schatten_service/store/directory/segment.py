"""One file of the log.

These are plain files, because SQLite writes each blob twice, and silently drops a damaged tail of its own log.

A segment begins with a mark: the length that is known to be on disk. It is written after each fsync, so it never runs
ahead. A bad record before the mark was acknowledged, and is damage. One after it is a torn write, and is dropped.
"""

import logging
import os
import secrets
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

import xxhash

from schatten_service.store.directory.disk import reading, replace_contents, sync, sync_directory, write_atomically
from schatten_service.store.errors import damaged
from schatten_service.store.log import Batch, Record
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import Damaged

logger = logging.getLogger(__name__)

MAGIC = b"SCHATLOG"
_MARK = struct.Struct("<8sQQ")  # magic, durable length, checksum of that length
_CHECKSUM = struct.Struct("<Q")
_FIELDS = struct.Struct("<QQQd16sQH")  # type and matrix, version, updates, time, digest, payload length, key length
_TYPE_SHIFT = 56  # the type is the highest byte of the first field
_PLAIN, _WITH_METADATA = 0, 1  # the second has a length and a JSON object after its key
_METADATA_LENGTH = struct.Struct("<I")
_SMALL = 1 << 16  # shorter pieces are gathered into one write
_COPIED = 1 << 23  # bytes at a time


class Span(NamedTuple):
    """The `Location` of a whole record. Its payload is at the end."""

    path: Path
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start

    def load(self) -> Bytes:
        with reading(self.path), self.path.open("rb") as file:
            file.seek(self.start)
            record = _read(file, self.end)
            if record is None:
                raise self._damage()
        return record.payload

    def excerpt(self, from_end: int, size: int, checksum: int) -> bytes:
        with reading(self.path), self.path.open("rb") as file:
            file.seek(self.end - from_end)
            data = file.read(size)
        if xxhash.xxh3_64_intdigest(data) != checksum:
            raise self._damage()
        return data

    def verbatim(self) -> Iterator[bytes]:
        """Yield the record's bytes as they are, so that damage can still be detected in a copy."""
        for start in range(self.start, self.end, _COPIED):
            size, data = min(_COPIED, self.end - start), b""
            with suppress(FileNotFoundError), self.path.open("rb") as file:
                data = os.pread(file.fileno(), size, start)
            yield data.ljust(size, b"\0")

    def _damage(self) -> Damaged:
        return damaged(self.path, f"the record at byte {self.start} fails its checksum")


def segment_path(directory: Path, number: int) -> Path:
    return directory / "log" / f"{number:012}.log"


def mark(length: int) -> bytes:
    return _MARK.pack(MAGIC, length, xxhash.xxh3_64_intdigest(length.to_bytes(8, "little")))


EMPTY_SEGMENT = mark(_MARK.size)


def _checksum(head: bytes, payload: Bytes) -> bytes:
    return _CHECKSUM.pack(xxhash.xxh3_64_intdigest(payload, seed=xxhash.xxh3_64_intdigest(head)))


def _head(record: Record) -> bytes:
    """Return all of a record that comes before its payload."""
    first = (_WITH_METADATA if record.metadata else _PLAIN) << _TYPE_SHIFT | record.matrix
    fields = _FIELDS.pack(first, *record[1:5], len(record.payload), len(record.key))
    fields += _before_payload(record.key, record.metadata)
    return _checksum(fields, record.payload) + fields


def _before_payload(key: bytes, metadata: bytes) -> bytes:
    return key + _METADATA_LENGTH.pack(len(metadata)) + metadata if metadata else key


def _write(file: BinaryIO, data: Bytes, offset: int) -> int:
    rest = memoryview(data)
    while rest:
        count = os.pwrite(file.fileno(), rest, offset)
        rest, offset = rest[count:], offset + count
    return offset


def stage(path: Path, payload: Bytes, key: bytes, metadata: bytes) -> None:
    """Write a segment whose one record still lacks its head. It is synced in pieces, so other syncs stay quick."""
    with path.open("wb", buffering=0) as file:
        _write(file, EMPTY_SEGMENT, 0)
        offset = _MARK.size + _CHECKSUM.size + _FIELDS.size + len(_before_payload(key, metadata))
        for start in range(0, len(payload), _COPIED):
            offset = _write(file, memoryview(payload)[start : start + _COPIED], offset)
            sync(file.fileno())


def _read(file: BinaryIO, size: int) -> Record | None:
    checksum, head = file.read(_CHECKSUM.size), file.read(_FIELDS.size)
    if len(head) < _FIELDS.size:
        return None
    first, version, updates, time, digest, payload_length, key_length = _FIELDS.unpack(head)
    record_type, matrix = divmod(first, 1 << _TYPE_SHIFT)
    key = file.read(key_length)
    metadata_length = int.from_bytes(file.read(_METADATA_LENGTH.size), "little") if record_type == _WITH_METADATA else 0
    if record_type > _WITH_METADATA or file.tell() + metadata_length + payload_length > size:
        return None
    metadata, payload = file.read(metadata_length), file.read(payload_length)
    if _checksum(head + _before_payload(key, metadata), payload) != checksum:
        return None
    return Record(matrix, version, updates, time, digest, key, payload, metadata)


class Segment:
    """One file of the log. One thread at a time may use it."""

    def __init__(self, path: Path) -> None:
        self.path, self.length = path, _MARK.size
        self.name = secrets.token_hex(8)
        """Identifies the segment to a backup, since the file at its path may be replaced."""
        self.index: dict[Batch, Span] = {}
        self._torn = False
        if not path.exists():
            raise damaged(path, "it is missing")

    @cached_property
    def _file(self) -> BinaryIO:
        return self.path.open("r+b", buffering=0)

    @classmethod
    def create(cls, path: Path) -> "Segment":
        write_atomically(path, [EMPTY_SEGMENT])
        return cls(path)

    def with_only(self, records: Mapping[Batch, Span]) -> "Segment":
        """Replace this sealed segment by one with these records, which may lie in any segment."""
        segment = Segment(self.path)
        for batch, (_, start, end) in records.items():
            segment.index[batch] = Span(self.path, segment.length, segment.length + end - start)
            segment.length += end - start
        replace_contents(self.path, chain([mark(segment.length)], *(one.verbatim() for one in records.values())))
        return segment

    @property
    def size(self) -> int:
        """Return the bytes of the records."""
        return self.length - _MARK.size

    def records(self, last: bool) -> Iterator[tuple[Record, Span]]:
        """Read every record, and change nothing. Only the last segment can have a torn end."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            head = file.read(_MARK.size)
            durable = _MARK.unpack(head)[1] if len(head) == _MARK.size else 0
            if head != mark(durable):
                raise damaged(self.path, "its header is wrong")
            while record := _read(file, size):
                location = self.index[record.matrix, record.version] = Span(self.path, self.length, file.tell())
                yield record, location
                self.length = location.end
        if self.length < (durable if last else max(durable, size)):
            raise damaged(
                self.path, f"the acknowledged record at byte {self.length} is cut short or fails its checksum"
            )

    def recover(self, last: bool) -> Iterator[tuple[Record, Span]]:
        """Read every record, and drop a torn end."""
        yield from self.records(last)
        size = self.path.stat().st_size
        if self.length < size:
            logger.warning(
                "%s ends in %d bytes that were never acknowledged; dropping them", self.path, size - self.length
            )
        # A record that a killed process wrote but did not sync counts from now on, so it must be on disk.
        self._torn = True
        self.repair()
        _write(self._file, mark(self.length), 0)
        self.close()

    def append(self, records: Sequence[Record]) -> list[Span]:
        """Append all the records with one fsync, or none of them."""
        locations, gathered, written, end = [], bytearray(), self.length, self.length
        with self._all_or_nothing():
            for record in records:
                head = _head(record)
                gathered += head
                start, end = end, end + len(head) + len(record.payload)
                locations.append(Span(self.path, start, end))
                if len(record.payload) < _SMALL:
                    gathered += record.payload
                else:
                    written = _write(self._file, record.payload, _write(self._file, gathered, written))
                    gathered = bytearray()
            _write(self._file, gathered, written)
            sync(self._file.fileno())
        return self._register(records, locations)

    def adopt(self, staged: Path, record: Record) -> list[Span]:
        """Give this empty segment a first record, whose payload `stage` has put on disk already."""
        with staged.open("r+b", buffering=0) as file:
            head = _head(record)
            _write(file, head, _MARK.size)
            sync(file.fileno())
        with self._all_or_nothing():
            self.close()
            staged.replace(self.path)
            sync_directory(self.path.parent)
        return self._register([record], [Span(self.path, _MARK.size, _MARK.size + len(head) + len(record.payload))])

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        self.repair()
        try:
            yield
        except OSError:
            self._torn = True
            with suppress(OSError):
                self.repair()
            raise

    def _register(self, records: Sequence[Record], locations: list[Span]) -> list[Span]:
        self.length = locations[-1].end
        self.index |= {(r.matrix, r.version): location for r, location in zip(records, locations, strict=True)}
        with suppress(OSError):  # the old mark is still a valid lower bound
            _write(self._file, mark(self.length), 0)
        return locations

    def try_room(self, size: int) -> None:
        """Raise what an append of this many bytes would raise, and change nothing."""
        self._torn = True
        try:
            _write(self._file, bytes(size), self.length)
            sync(self._file.fileno())
        finally:
            self.repair()

    def repair(self) -> None:
        """Remove what a failed append left. Nothing more is written until that has succeeded."""
        if self._torn:
            self._file.truncate(self.length)
            sync(self._file.fileno())
            self._torn = False

    def close(self) -> None:
        """Close the file. The next write opens it again."""
        file = vars(self).pop("_file", None)
        if file:
            file.close()
