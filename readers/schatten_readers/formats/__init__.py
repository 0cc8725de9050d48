"""The formats. Each unpacks its bytes, and hands a sample and its records to `read_table`."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from schatten_readers.compression import codec_of, decompressed
from schatten_readers.decode.dense import Piece
from schatten_readers.folders import partition_of
from schatten_readers.formats import archives, arrow_files, logs, numpy_files, parquet_files, workbooks
from schatten_readers.formats.json_text import read_json, read_json_lines, read_prefixed_json
from schatten_readers.formats.matrix_market import read_matrix_market
from schatten_readers.formats.svmlight import read_svmlight
from schatten_readers.formats.table import read_text_table
from schatten_readers.options import Options
from schatten_readers.sniff.format import binary_format, format_of
from schatten_readers.source import Joined, Source
from schatten_readers.text import without_hole
from schatten_sketches.errors import InvalidExpression, InvalidInput, shown


@contextmanager
def parser_errors_reported() -> Iterator[None]:
    """Turn the errors of decompressors and binary parsers into `InvalidInput`."""
    try:
        yield
    except InvalidInput:
        raise
    except (
        pa.ArrowException,
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        tarfile.TarError,
        struct.error,
    ) as error:
        raise InvalidInput(f"the data is damaged or cut short: {error}") from None
    except (ValueError, OverflowError, NotImplementedError) as error:
        raise InvalidInput(f"the data cannot be read: {error}") from None


def read_source(source: Source, options: Options) -> Iterator[Piece]:
    if source.name:
        written = Path(source.name).stat().st_mtime if Path(source.name).is_file() else None
        partition = partition_of(source.name) or options.partition
        options = replace(options, partition=partition, is_file=True, written=written)
    is_empty, notes = True, options.notes
    with parser_errors_reported():
        for piece in _read_plain(decompressed(source, options.limit, options.content_encoding), options.with_schema()):
            is_empty = is_empty and not len(piece)
            yield piece
    if is_empty and options.is_file and notes.empty_fields:
        raise InvalidExpression(f"no record is left, and {notes.empty_fields[0]}")
    if is_empty and options.is_file and notes.skipped and not notes.filtered:
        raise InvalidInput(f"no line can be read: {notes.skipping}")
    if is_empty and not notes.filtered:
        notes.warn("it has no updates")


def _read_plain(source: Source, options: Options) -> Iterator[Piece]:
    source = without_hole(source)
    return _READERS[format_of(source, options)](source, options)


def _read_zip(source: Source, options: Options) -> Iterator[Piece]:
    with archives.opened(source, options.limit) as archive:
        names = archive.names
        if len(names) > 1 and all(name.endswith(".npy") for name in names):
            yield from numpy_files.read_npz(archive, options)
        elif "xl/workbook.xml" in names:
            workbooks.require_small_parts(archive.sizes)
            sheet = Source(Joined(workbooks.sheet_as_csv(archive.file)), seekable=False).within(options.limit)
            separator = "," if b"," in sheet.head else None  # a single column may hold whole lines
            yield from read_text_table(sheet, replace(options, separator=separator, encoding=None, decimal=None))
        elif "[Content_Types].xml" in names or "content.xml" in names:
            raise InvalidInput("this is an office document other than .xlsx: save the sheet as .xlsx or CSV")
        else:
            yield from _read_member(archive.open(archives.the_data_among(names)), names, options)


def _read_tar(source: Source, options: Options) -> Iterator[Piece]:
    with archives.in_tar(source, options.limit) as (member, names):
        yield from _read_member(member, names, options)


def _read_member(member: Source, names: list[str], options: Options) -> Iterator[Piece]:
    member = member.within(options.limit)
    if codec_of(member) or binary_format(member.head) in ("zip", "tar"):
        raise InvalidInput("the archive holds another archive: unpack it first")
    others = [name for name in names if name != member.name]
    if others:
        options.notes.warn(f"only {shown(member.name)} was read, and not {', '.join(map(shown, others[:4]))}")
    yield from _read_plain(member, options)


_READERS: dict[str, Callable[[Source, Options], Iterator[Piece]]] = {
    "arrow": arrow_files.read_arrow,
    "parquet": parquet_files.read_parquet,
    "npy": numpy_files.read_npy,
    "zip": _read_zip,
    "tar": _read_tar,
    "matrix market": read_matrix_market,
    "json": read_json,
    "json lines": read_json_lines,
    "prefixed json": read_prefixed_json,
    "access log": logs.read_access_log,
    "key=value": logs.read_key_values,
    "pattern": logs.read_pattern,
    "svmlight": read_svmlight,
    "table": read_text_table,
}
"""The reader for each name that `format_of` gives."""
