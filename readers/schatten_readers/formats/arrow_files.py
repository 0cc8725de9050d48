"""Arrow streams and files. Each message's size is checked before pyarrow decompresses it."""

import struct
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import pyarrow as pa

from schatten_readers.decode.dense import Piece
from schatten_readers.formats.columnar import Unfolder
from schatten_readers.options import Options
from schatten_readers.sniff.format import ARROW_CONTINUATION, ARROW_FILE
from schatten_readers.source import Joined, Source, require_one_file, require_within
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput, TooLarge

MAX_COMPRESSED = 1 << 30  # bytes that one compressed record batch may unpack to: it cannot be read in pieces
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3


class _Table(NamedTuple):
    """A table in a FlatBuffer. The fields are numbered as in Arrow's Message.fbs and File.fbs."""

    data: Bytes
    start: int

    @classmethod
    def root(cls, data: Bytes) -> "_Table":
        return cls(data, struct.unpack_from("<I", data)[0])

    def _place(self, field: int) -> int | None:
        fields = self.start - struct.unpack_from("<i", self.data, self.start)[0]
        present = 4 + 2 * field < struct.unpack_from("<H", self.data, fields)[0]
        offset = struct.unpack_from("<H", self.data, fields + 4 + 2 * field)[0] if present else 0
        return self.start + offset if offset else None

    def number(self, field: int, form: str) -> int:
        at = self._place(field)
        return 0 if at is None else struct.unpack_from(form, self.data, at)[0]

    def child(self, field: int) -> "_Table | None":
        at = self._place(field)
        return None if at is None else _Table(self.data, at + self.number(field, "<I"))

    def structs(self, field: int, form: str) -> Iterator[tuple[int, ...]]:
        vector = self.child(field)
        if vector is None:
            return iter(())
        size = struct.unpack_from("<I", self.data, vector.start)[0] * struct.calcsize(form)
        return struct.iter_unpack(form, self.data[vector.start + 4 : vector.start + 4 + size])


class _SizeCounter:
    def __init__(self, limit: int | None) -> None:
        self._limit, self._size = limit, 0

    def admit(self, message: _Table, body: Bytes) -> None:
        """Add a message's unpacked size to the total, and raise `TooLarge` past a limit.

        A compressed buffer begins with its unpacked length.
        """
        kind, batch, size = message.number(1, "B"), message.child(2), len(body)  # Message.header
        if batch and kind == _DICTIONARY_BATCH:
            batch = batch.child(1)  # DictionaryBatch.data
        if batch and kind in (_DICTIONARY_BATCH, _RECORD_BATCH) and batch.child(3):  # RecordBatch.compression
            spans = batch.structs(2, "<QQ")  # RecordBatch.buffers
            size = sum(max(struct.unpack("<q", body[at : at + 8])[0], length) for at, length in spans if length)
            if size > MAX_COMPRESSED:
                raise TooLarge(
                    f"a compressed Arrow record batch is unpacked whole, up to {MAX_COMPRESSED:,} bytes, and this one "
                    f"takes {size:,}: write smaller batches, or leave them uncompressed"
                )
        self._size += size
        require_within(self._size, self._limit)


def read_arrow(source: Source, options: Options) -> Iterator[Piece]:
    read = _read_file if source.head.startswith(ARROW_FILE) else _read_streams
    return read(source, options)


def _read_streams(source: Source, options: Options) -> Iterator[Piece]:
    """Read one or more concatenated streams. The format lets the last stop after any message, with no end marker."""
    counter, unfolder = _SizeCounter(options.limit), Unfolder(options)
    while prefix := source.read(8):
        reader = pa.ipc.open_stream(Joined(_messages(source, prefix, counter)))
        for piece in unfolder.read_batches(reader):
            yield piece
            source.release()


def _messages(source: Source, prefix: bytes, counter: _SizeCounter) -> Iterator[Bytes]:
    """Yield the parts of each message of one stream. `prefix` is its first 8 bytes, which have been read already."""

    def exactly(size: int) -> memoryview:
        part = source.view(size)
        if len(part) < size:
            raise EOFError("the Arrow stream stops within a message")
        return part

    while prefix:
        if len(prefix) < 8 or not prefix.startswith(ARROW_CONTINUATION):
            raise EOFError("what follows a message of the Arrow stream is not another")
        length = int.from_bytes(prefix[4:], "little")
        if not length:
            break
        metadata = exactly(length)
        message = _Table.root(metadata)
        body = exactly(message.number(3, "<Q"))  # Message.bodyLength
        counter.admit(message, body)
        yield from (prefix[:4], prefix[4:], metadata, body)
        prefix = source.read(8)


def _read_file(source: Source, options: Options) -> Iterator[Piece]:
    """Read an Arrow file by its footer, since writers differ in what they put before the batches."""
    data, counter = source.view(), _SizeCounter(options.limit)
    if len(data) < 2 * len(ARROW_FILE) + 4 or data[-len(ARROW_FILE) :] != ARROW_FILE:
        raise InvalidInput("the Arrow file is cut short, or more follows it: it does not end in its footer")
    footer_end = len(data) - len(ARROW_FILE) - 4
    footer_start = footer_end - struct.unpack_from("<I", data, footer_end)[0]
    footer = _Table.root(data[footer_start:footer_end])
    dictionaries, batches = (list(footer.structs(field, "<QI4xQ")) for field in (2, 3))  # offset, head, body
    last = max(map(sum, chain(dictionaries, batches)), default=0)
    require_one_file(pa.BufferReader(data), ARROW_FILE, footer_start - last)
    for offset, head, body in chain(dictionaries, batches):
        skipped = 8 if data[offset : offset + 4] == ARROW_CONTINUATION else 4  # older writers have no such marker
        counter.admit(_Table.root(data[offset + skipped : offset + head]), data[offset + head : offset + head + body])
        source.release()
    reader, reached = pa.ipc.open_file(pa.py_buffer(data)), 0

    def record_batches() -> Iterator[Any]:
        nonlocal reached
        for number, (offset, _, _) in enumerate(batches):
            reached = offset
            yield reader.get_batch(number)

    for piece in Unfolder(options).read_batches(record_batches()):
        yield piece
        source.release(reached)
