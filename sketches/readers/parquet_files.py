"""Parquet files. pyarrow unfolds a given number of rows at a time, so that number is set by the longest keys."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.parquet import ParquetFile

from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers.checks import BATCH, Options, aligned
from sketches.readers.columnar import PIECE, Records, table_roles
from sketches.readers.parquet_pages import pages, start_of
from sketches.readers.source import Source, require_one_file, require_within

MAGIC = b"PAR1\x15"
UPDATE_BYTES = 9  # the least that an update takes once it is unpacked


def read_parquet(source: Source, options: Options) -> Iterator[Updates]:
    with source.random_access() as file:
        yield from read_row_groups(file, options)


def read_row_groups(file: Any, options: Options, groups: range | None = None) -> Iterator[Updates]:
    parquet = _opened(file)
    schema, metadata = parquet.schema_arrow, parquet.metadata
    lengths = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    groups = range(len(lengths)) if groups is None else groups
    require_within(UPDATE_BYTES * sum(lengths), options.limit)
    _require_whole(file, metadata)
    roles = table_roles(schema, options)
    names = [schema.field(position).name for position in roles.positions if position is not None]
    if any(len(schema.get_all_field_indices(name)) > 1 for name in names):
        raise InvalidInput("two columns of the Parquet file have one name: rename one")

    steps = _steps(file, parquet, groups, names, options.limit)
    if min(steps) == BATCH:
        batches: Iterator[Any] = (
            b.select(names) for b in parquet.iter_batches(BATCH, list(groups), names, use_threads=False)
        )
    else:
        batches = _side_by_side(
            [
                _gathered(_opened(file, metadata).iter_batches(step, list(groups), [name], use_threads=False), name)
                for name, step in zip(names, steps, strict=True)
            ]
        )
    seen, promised = 0, sum(lengths[groups.start : groups.stop])
    records = Records(options, first=sum(lengths[: groups.start]))
    for updates in records.read(batches, roles.among_used()):
        seen += len(updates)
        yield updates
    if seen != promised:
        raise InvalidInput(f"the Parquet file is damaged: its footer promises {promised} records, but it has {seen}")


def _opened(file: Any, metadata: Any = None) -> Any:
    return ParquetFile(file, metadata=metadata, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)


def _require_whole(file: Any, metadata: Any) -> None:
    last = 0
    if metadata.num_row_groups:
        group = metadata.row_group(metadata.num_row_groups - 1)
        chunks = [group.column(j) for j in range(group.num_columns)]
        if any(chunk.file_path for chunk in chunks):
            raise InvalidInput("this Parquet file is only the index of others: name their folder instead")
        last = max((start_of(chunk) + chunk.total_compressed_size for chunk in chunks), default=0)
    footer_start = file.seek(0, os.SEEK_END) - metadata.serialized_size - 8
    require_one_file(file, MAGIC[:4], footer_start - last)


def _steps(file: Any, parquet: Any, groups: range, names: list[str], limit: int | None) -> list[int]:
    """How many rows of each column to read at a time. On the way, the pages are counted against the limit.

    A column of dictionary type stays folded, and brings a copy of its dictionary with each step, so it takes long ones.
    """
    leaves = [j for j in range(len(parquet.schema)) if parquet.schema.column(j).path in names]
    schema, steps, size = parquet.schema_arrow, dict.fromkeys(names, BATCH), 0
    for leaf in leaves:
        column = parquet.schema.column(leaf)
        texts = column.physical_type == "BYTE_ARRAY" and not pa.types.is_dictionary(schema.field(column.path).type)
        widest = max(column.length or 0, 1)
        for group in groups if texts or limit is not None else ():
            for page in pages(file, parquet.metadata.row_group(group).column(leaf)):
                require_within(size := size + page.size, limit)
                if texts and page.is_dictionary and page.size > max(widest, PIECE // BATCH):
                    widest = max(widest, _longest_key(file, parquet.metadata, group, column.path) or page.size)
                elif texts and not page.is_dictionary:
                    widest = max(widest, page.size if page.shares_prefixes else page.size // max(page.values, 1))
        steps[column.path] = min(max(PIECE // widest, 1), steps[column.path])
    return list(steps.values())


def _longest_key(file: Any, metadata: Any, group: int, name: str) -> int | None:
    """One row, read as a dictionary array, brings the whole dictionary with it."""
    parquet = ParquetFile(file, metadata=metadata, read_dictionary=[name], buffer_size=1 << 16, pre_buffer=False)
    batch = next(parquet.iter_batches(1, [group], [name], use_threads=False), None)
    if batch is None or not isinstance(column := batch.column(0), pa.DictionaryArray):
        return None
    return pc.max(pc.binary_length(column.dictionary)).as_py()


def _gathered(batches: Iterable[Any], name: str) -> Iterator[Any]:
    """Joins a column's short steps again, where their keys turned out short."""
    held, rows, size = [], 0, 0
    for batch in batches:
        held.append(column := batch.column(name))
        rows, size = rows + len(column), size + column.get_total_buffer_size()
        if rows >= BATCH or size >= PIECE:
            yield pa.concat_arrays(held) if len(held) > 1 else column
            held, rows, size = [], 0, 0
    if held:
        yield pa.concat_arrays(held)


def _side_by_side(columns: list[Iterator[Any]]) -> Iterator[Any]:
    for parts in aligned(columns, lambda _, seen: f"the Parquet file is damaged: a column ends after {seen} records"):
        yield pa.record_batch(parts, names=[""] * len(parts))
