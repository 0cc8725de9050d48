"""Parquet files. pyarrow decodes a given number of rows at a time, so that number is set by the longest keys."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.parquet import ParquetFile

from schatten_readers.decode.checks import BATCH, aligned
from schatten_readers.decode.dense import BATCH_VALUES, Piece
from schatten_readers.decode.encodings import MIN_DECODED_BYTES
from schatten_readers.formats.columnar import PIECE, Unfolder, require_plain
from schatten_readers.formats.parquet_pages import pages, start_of
from schatten_readers.options import Options
from schatten_readers.records import Records
from schatten_readers.sample import RECORDS
from schatten_readers.sniff.arrow import leaf_of, sample_of, with_leaves
from schatten_readers.sniff.format import PARQUET
from schatten_readers.source import Source, require_one_file, require_within
from schatten_readers.tables import Wanted, read_table
from schatten_sketches.errors import InvalidInput

UPDATE_BYTES = 9  # the least that an update takes once it is unpacked


def read_parquet(source: Source, options: Options) -> Iterator[Piece]:
    with source.random_access() as file:
        yield from read_row_groups(file, options)


def read_row_groups(file: Any, options: Options, chosen: range | None = None) -> Iterator[Piece]:
    parquet = _opened(file)
    (schema, paths), metadata = with_leaves(parquet.schema_arrow, options), parquet.metadata
    path_of = dict(zip(schema.names, paths, strict=True))
    lengths = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    groups = range(len(lengths)) if chosen is None else chosen
    require_within(UPDATE_BYTES * sum(lengths), options.limit)
    _require_whole(file, metadata)
    if not any(lengths):
        return

    def start_of_column(position: int) -> Any:
        """Read a column from the start of the file, so that all the file's parts are read alike."""
        group, name = next(group for group, length in enumerate(lengths) if length), schema.field(position).name
        (step,) = _steps(file, parquet, range(group, group + 1), [name], options.limit)
        batch = next(parquet.iter_batches(min(step, RECORDS), [group], [name], use_threads=False), None)
        if batch is None:
            raise EOFError("a row group has none of its records")
        return leaf_of(batch, path_of[name])

    first, promised = sum(lengths[: groups.start]), sum(lengths[groups.start : groups.stop])
    options.notes.height += first

    def fetch(wanted: Wanted) -> Iterator[Records]:
        require_plain(schema, wanted)
        if any(len(schema.get_all_field_indices(column.name)) > 1 for column in wanted):
            raise InvalidInput("two columns of the Parquet file have one name: rename one")
        unfolder, seen = Unfolder(options, first), 0
        for columns in _columns(file, parquet, groups, {c.name: path_of[c.name] for c in wanted}, options.limit):
            seen += len(columns[0])
            yield from unfolder.records(columns)
        if seen != promised:
            raise InvalidInput(
                f"the Parquet file is damaged: its footer promises {promised} records, but it has {seen}"
            )

    yield from read_table(sample_of(schema, start_of_column, sum(lengths)), fetch, options)


def _columns(
    file: Any, parquet: Any, groups: range, paths: dict[str, tuple[str, ...]], limit: int | None
) -> Iterator[list[Any]]:
    """Yield equally long slices of the columns with these names."""
    steps = _steps(file, parquet, groups, list(paths), limit)
    if min(steps) == max(steps):
        batches = parquet.iter_batches(steps[0], list(groups), list(paths), use_threads=False)
        return ([leaf_of(batch, path) for path in paths.values()] for batch in batches)
    apart = [
        _gathered(_opened(file, parquet.metadata).iter_batches(step, list(groups), [name], use_threads=False), path)
        for (name, path), step in zip(paths.items(), steps, strict=True)
    ]
    return aligned(apart, lambda _, seen: f"the Parquet file is damaged: a column ends after {seen} records")


def _opened(file: Any, metadata: Any = None) -> Any:
    """Open a Parquet file.

    An INT96 time is read in milliseconds, since in nanoseconds it overflows outside the years 1678 to 2261.
    """
    reading = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
    return ParquetFile(file, metadata=metadata, coerce_int96_timestamp_unit="ms", **reading)


def _require_whole(file: Any, metadata: Any) -> None:
    last = 0
    if metadata.num_row_groups:
        group = metadata.row_group(metadata.num_row_groups - 1)
        chunks = [group.column(j) for j in range(group.num_columns)]
        if any(chunk.file_path for chunk in chunks):
            raise InvalidInput("this Parquet file is only the index of others: name their folder instead")
        last = max((start_of(chunk) + chunk.total_compressed_size for chunk in chunks), default=0)
    footer_start = file.seek(0, os.SEEK_END) - metadata.serialized_size - 8
    require_one_file(file, PARQUET[:4], footer_start - last)


def _steps(file: Any, parquet: Any, groups: range, names: list[str], limit: int | None) -> list[int]:
    """Return how many rows of each column to read at a time, and check the pages' sizes against the limit.

    A column of dictionary type stays encoded, and each read copies its dictionary, so it is read in large steps.
    """
    folded, size = {field.name for field in parquet.schema_arrow if pa.types.is_dictionary(field.type)}, 0
    steps = dict.fromkeys(names, min(max(BATCH_VALUES // len(names), 1), BATCH))
    for leaf in range(len(parquet.schema)):
        column = parquet.schema.column(leaf)
        is_list = column.max_repetition_level > 0
        name = column.path.rsplit(".", 2)[0] if is_list else column.path
        if name not in steps:
            continue
        texts = column.physical_type == "BYTE_ARRAY" and name not in folded
        widest = max(column.length or 0, 1)
        for group in groups if texts or is_list or limit is not None else ():
            row_group, values = parquet.metadata.row_group(group), 0
            for page in pages(file, row_group.column(leaf)):
                values += page.values
                size += max(page.size, MIN_DECODED_BYTES * page.values * is_list)
                require_within(size, limit)
                if texts and page.is_dictionary and page.size > max(widest, PIECE // BATCH):
                    widest = max(widest, _longest_key(file, parquet.metadata, group, name) or page.size)
                elif texts and not page.is_dictionary:
                    widest = max(widest, page.size if page.shares_prefixes else page.size // max(page.values, 1))
            widest = max(widest, 8 * values * is_list // max(row_group.num_rows, 1))
        steps[name] = min(max(PIECE // widest, 1), steps[name])
    return list(steps.values())


def _longest_key(file: Any, metadata: Any, group: int, name: str) -> int | None:
    """Return the bytes of the longest key in a column's dictionary, or None if no dictionary can be read.

    One row, read as a dictionary array, brings the whole dictionary with it.
    """
    parquet = ParquetFile(file, metadata=metadata, read_dictionary=[name], buffer_size=1 << 16, pre_buffer=False)
    batch = next(parquet.iter_batches(1, [group], [name], use_threads=False), None)
    column = None if batch is None else batch.column(0)
    if not isinstance(column, pa.DictionaryArray):
        return None
    return pc.max(pc.binary_length(column.dictionary)).as_py()


def _gathered(batches: Iterable[Any], path: tuple[str, ...]) -> Iterator[Any]:
    """Concatenate a column's small batches into larger ones, where their keys turned out to be short."""
    held, rows, size = [], 0, 0
    for batch in batches:
        column = leaf_of(batch, path)
        held.append(column)
        rows, size = rows + len(column), size + column.get_total_buffer_size()
        if rows >= BATCH or size >= PIECE:
            yield pa.concat_arrays(held) if len(held) > 1 else column
            held, rows, size = [], 0, 0
    if held:
        yield pa.concat_arrays(held)
