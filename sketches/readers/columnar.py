"""Arrow streams and files, Parquet, and tables in memory."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers.checks import BATCH, Options, checked, numbered
from sketches.readers.roles import Roles, has_role, refuse_times, roles_of
from sketches.readers.source import Source, require_within

UPDATE_BYTES = 9  # the least that an update takes once it is unpacked


def read_arrow(source: Source, options: Options) -> Iterator[Updates]:
    def stream() -> Any:
        file = source.sequential()
        if source.head.startswith(b"ARROW1"):  # a file is a stream between its magic and an index
            file.read(8)
        return file

    if options.limit is not None:
        require_within(sum(map(_unpacked_size, pa.ipc.MessageReader.open_stream(stream()))), options.limit)
    reader = pa.ipc.open_stream(stream())
    return read_batches(reader, table_roles(reader.schema, options), options)


def _unpacked_size(message: Any) -> int:
    """What a message's buffers hold, known before they are decompressed. The metadata is a FlatBuffer."""
    data, body = message.metadata.to_pybytes(), message.body

    def follow(table: int, field: int) -> int | None:
        fields = table - struct.unpack_from("<i", data, table)[0]
        present = 4 + 2 * field < struct.unpack_from("<H", data, fields)[0]
        offset = struct.unpack_from("<H", data, fields + 4 + 2 * field)[0] if present else 0
        return table + offset + struct.unpack_from("<I", data, table + offset)[0] if offset else None

    batch = None if message.type == "schema" else follow(struct.unpack_from("<I", data)[0], 2)  # Message.header
    if batch and message.type == "dictionary":
        batch = follow(batch, 1)  # DictionaryBatch.data
    if not batch or not follow(batch, 3) or not (buffers := follow(batch, 2)):  # RecordBatch.compression, .buffers
        return body.size if body else 0
    count = struct.unpack_from("<I", data, buffers)[0]
    spans = (struct.unpack_from("<qq", data, buffers + 4 + 16 * i) for i in range(count))
    return sum(max(struct.unpack_from("<q", body, offset)[0], length) for offset, length in spans if length)


def read_parquet(source: Source, options: Options) -> Iterator[Updates]:
    with source.random_access() as file:
        yield from read_row_groups(file, options)


def read_row_groups(file: Any, options: Options, groups: list[int] | None = None) -> Iterator[Updates]:
    parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    schema, metadata = parquet.schema_arrow, parquet.metadata
    sizes = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    require_within(max(UPDATE_BYTES * metadata.num_rows, sum(group.total_byte_size for group in sizes)), options.limit)
    roles = table_roles(schema, options)
    names = [schema.names[j] for j in roles[:3] if j is not None]
    batches = parquet.iter_batches(BATCH, row_groups=groups, columns=names, use_threads=False)
    first = sum(group.num_rows for group in sizes[: groups[0]]) if groups else 0
    selected = Roles(0, 1, None if roles.delta is None else 2, roles.presumed)
    return read_batches((batch.select(names) for batch in batches), selected, options, first)


def table_roles(schema: Any, options: Options) -> Roles:
    """Times are known by their type as well as their name."""
    names = [
        "time" if pa.types.is_temporal(field.type) and not has_role(field.name) else field.name for field in schema
    ]
    return roles_of(names, len(names), options.columns)


def read_batches(batches: Iterable[Any], roles: Roles, options: Options, first: int = 0) -> Iterator[Updates]:
    seen = size = 0
    for batch in batches:
        try:
            batch.validate(full=True)
        except pa.ArrowException as error:
            raise InvalidInput(f"the Arrow data after record {first + seen} is damaged: {error}") from None
        deltas = None if roles.delta is None else batch.column(roles.delta)
        rows, cols = batch.column(roles.row), batch.column(roles.col)
        updates = checked(rows, cols, deltas, options, numbered("record", first + seen))
        if not seen:
            refuse_times(roles, updates.deltas[:500].tolist())
        seen += len(updates)
        if options.text:  # a dictionary can stand for far more text than it holds
            require_within(size := size + updates.rows.nbytes + updates.cols.nbytes, options.limit)
        yield updates
