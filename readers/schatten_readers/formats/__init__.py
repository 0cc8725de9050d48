"""The formats. Each unpacks its bytes, shows the start of its table to `sniff`, and hands the rest to `decode`."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa

from schatten_readers.compression import codec_of, decompressed
from schatten_readers.decode.dense import Piece
from schatten_readers.folders import partition_of
from schatten_readers.formats import archives, arrow_files, logs, numpy_files, parquet_files, workbooks
from schatten_readers.formats.json_text import read_json, read_json_lines, read_prefixed_json
from schatten_readers.formats.matrix_market import read_matrix_market
from schatten_readers.formats.svmlight import read_svmlight
from schatten_readers.formats.table import read_table
from schatten_readers.options import Options
from schatten_readers.sniff.format import format_of
from schatten_readers.source import Joined, Source
from schatten_readers.trials import with_tried_suggestions
from schatten_sketches.errors import InvalidInput, shown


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
        options = replace(options, partition=partition_of(source.name) or options.partition, is_file=True)
    source.keep_start()
    try:
        yield from _read_whole(source, options)
    except InvalidInput as error:
        raise with_tried_suggestions(error, lambda other: _read_whole(source.again(), other), options) from None


def _read_whole(source: Source, options: Options) -> Iterator[Piece]:
    empty = True
    with parser_errors_reported():
        for piece in _read_plain(decompressed(source, options.limit, options.content_encoding), options):
            empty = empty and not len(piece)
            yield piece
    if empty and options.notes.skipped and options.is_file:
        raise InvalidInput(f"no line can be read: {options.notes.skipping}")
    if empty:
        options.notes.warn("it has no updates")


def _read_plain(source: Source, options: Options) -> Iterator[Piece]:
    return _READERS[format_of(source, options)](source, options)


def _read_zip(source: Source, options: Options) -> Iterator[Piece]:
    with archives.opened(source, options.limit) as archive:
        names = archive.names
        if len(names) > 1 and all(name.endswith(".npy") for name in names):
            yield from numpy_files.read_npz(archive, options)
        elif "xl/workbook.xml" in names:
            workbooks.require_small_parts(archive.sizes)
            sheet = Source(Joined(workbooks.sheet_as_csv(archive.file)), seekable=False)
            yield from read_table(sheet.within(options.limit), replace(options, separator=","))
        elif "[Content_Types].xml" in names or "content.xml" in names:
            raise InvalidInput("this is an office document other than .xlsx: save the sheet as .xlsx or CSV")
        else:
            yield from _read_member(archive.open(archives.the_data_among(names)), names, options)


def _read_tar(source: Source, options: Options) -> Iterator[Piece]:
    with archives.in_tar(source, options.limit) as (member, names):
        yield from _read_member(member, names, options)


def _read_member(member: Source, names: list[str], options: Options) -> Iterator[Piece]:
    member = member.within(options.limit)
    if codec_of(member) or (format_of(member, options) in ("zip", "tar")):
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
    "table": read_table,
}
"""The reader for each name that `format_of` gives."""
