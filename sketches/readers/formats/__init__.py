"""Recognises the format of a stream from its bytes, and hands it to that format's reader."""

import lzma
import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa

from sketches.errors import InvalidInput, shown
from sketches.readers import text
from sketches.readers.compression import codec_of, decompressed
from sketches.readers.decode.dense import Piece
from sketches.readers.folders import partition_of
from sketches.readers.formats import archives, arrow_files, numpy_files, parquet_files, workbooks
from sketches.readers.formats.json_text import read_json
from sketches.readers.formats.matrix_market import read_matrix_market
from sketches.readers.formats.svmlight import is_svmlight, read_svmlight
from sketches.readers.formats.table import read_table
from sketches.readers.options import Options
from sketches.readers.sniff import foreign
from sketches.readers.source import Joined, Source

_BINARY = {
    arrow_files.CONTINUATION: "arrow",
    arrow_files.FILE_MAGIC: "arrow",
    parquet_files.MAGIC: "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
}


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turns the complaints of decompressors and binary parsers into ours."""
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


def format_of(source: Source, options: Options) -> str:
    """Of a stream that is not compressed."""
    for magic, name in _BINARY.items():
        if source.head.startswith(magic):
            return name
    if source.head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in source.head[:157]:
        return "tar"
    foreign.refuse_foreign_binary(source)
    media_type = options.media_type
    if "multipart" in media_type:
        raise InvalidInput("a form upload wraps the file: send its bytes alone, as curl --data-binary @file does")
    for name in ("arrow", "parquet"):
        if name in media_type:
            raise InvalidInput(f"the Content-Type says {name}, but the data does not begin as {name} does")
    opening = text.opening(source)
    if (
        re.search(r"\A%%|\A%\s*matrixmarket|%%matrixmarket", opening, re.I)
        or ".mtx" in source.name.lower().rsplit("/", 1)[-1]
    ):
        return "matrix market"
    if "json" in media_type or ("csv" not in media_type and re.match(r'\{|\[\s*([-0-9"\[\]{]|$)', opening)):
        return "json"
    foreign.refuse_foreign_text(opening, source.name, options)
    return "svmlight" if is_svmlight(opening, options) else "table"


def read_source(source: Source, options: Options) -> Iterator[Piece]:
    if partition := partition_of(source.name):
        options = replace(options, partition=partition)
    empty = True
    with damage_reported():
        for piece in _read_plain(decompressed(source, options.limit, options.content_encoding), options):
            empty = empty and not len(piece)
            yield piece
    if empty:
        options.account.doubt("it has no updates")


def _read_plain(source: Source, options: Options) -> Iterator[Piece]:
    match format_of(source, options):
        case "arrow":
            return arrow_files.read_arrow(source, options)
        case "parquet":
            return parquet_files.read_parquet(source, options)
        case "npy":
            return numpy_files.read_npy(source, options)
        case "zip":
            return _read_zip(source, options)
        case "tar":
            return _read_tar(source, options)
        case "matrix market":
            if options.text:
                raise InvalidInput('a Matrix Market file has indices, but this matrix has keys "text"')
            return read_matrix_market(source, options)
        case "json":
            return read_json(source, text.opening(source), options)
        case "svmlight":
            return read_svmlight(source, options)
        case _:
            return read_table(source, options)


def _read_zip(source: Source, options: Options) -> Iterator[Piece]:
    with archives.opened(source, options.limit) as archive:
        names = archive.names
        if len(names) > 1 and all(name.endswith(".npy") for name in names):
            yield from numpy_files.read_npz(archive, options)
        elif "xl/workbook.xml" in names:
            workbooks.require_small_parts(archive.sizes)
            sheet = Source(Joined(workbooks.sheet_as_csv(archive.file)), seekable=False)
            yield from read_table(sheet.within(options.limit), options)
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
    if others := [name for name in names if name != member.name]:
        options.account.doubt(f"only {shown(member.name)} was read, and not {', '.join(map(shown, others[:4]))}")
    yield from _read_plain(member, options)
