"""Recognises the format of a stream from its bytes, and hands it to that format's reader."""

import lzma
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa

from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers import archives, arrow_files, numpy_files, parquet_files, text
from sketches.readers.checks import Options
from sketches.readers.compression import codec_of, decompressed
from sketches.readers.folders import partition_of
from sketches.readers.json_text import read_json
from sketches.readers.matrix_market import read_matrix_market
from sketches.readers.source import Source
from sketches.readers.table import read_table

NPY = b"\x93NUMPY"
_BINARY = {
    arrow_files.CONTINUATION: "arrow",
    arrow_files.FILE_MAGIC: "arrow",
    parquet_files.MAGIC: "parquet",
    NPY: "npy",
    b"PK\x03\x04": "zip",
}
_FOREIGN = {
    b"SCHATTEN\x01": "this is a sketch file, not updates: merge it instead, at …/sketch or with `schatten push`",
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook: save the sheet as CSV",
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
        struct.error,
    ) as error:
        raise InvalidInput(f"the data is damaged or cut short: {error}") from None
    except (ValueError, OverflowError, NotImplementedError) as error:
        raise InvalidInput(f"the data cannot be read: {error}") from None


def format_of(source: Source, media_type: str = "") -> str:
    """Of a stream that is not compressed."""
    for magic, name in _BINARY.items():
        if source.head.startswith(magic):
            return name
    for magic, complaint in _FOREIGN.items():
        if source.head.startswith(magic):
            raise InvalidInput(complaint)
    if source.head[257:262] == b"ustar":
        raise InvalidInput("this is a tar archive: unpack it, and send the file inside")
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
    return "table"


def read_source(source: Source, options: Options) -> Iterator[Updates]:
    if partition := partition_of(source.name):
        options = replace(options, partition=partition)
    with damage_reported():
        yield from _read_plain(decompressed(source, options.limit, options.content_encoding), options)


def _read_plain(source: Source, options: Options) -> Iterator[Updates]:
    match format_of(source, options.media_type):
        case "arrow":
            return arrow_files.read_arrow(source, options)
        case "parquet":
            return parquet_files.read_parquet(source, options)
        case "npy":
            return numpy_files.read_npy(source, options)
        case "zip":
            return _read_zip(source, options)
        case "matrix market":
            if options.text:
                raise InvalidInput('a Matrix Market file has indices, but this matrix has keys "text"')
            return read_matrix_market(source, options)
        case "json":
            return read_json(source, text.opening(source), options)
        case _:
            return read_table(source, options)


def _read_zip(source: Source, options: Options) -> Iterator[Updates]:
    with archives.opened(source, options.limit) as archive:
        names = archive.names
        if len(names) > 1 and all(name.endswith(".npy") for name in names):
            yield from numpy_files.read_npz(archive, options)
        elif "[Content_Types].xml" in names or "content.xml" in names:
            raise InvalidInput("this is a workbook: save the sheet as CSV")
        elif len(names) != 1:
            raise InvalidInput(f"the zip archive holds {len(names)} files: unpack it, and send them one by one")
        else:
            inner = archive.open(names[0]).within(options.limit)
            if codec_of(inner) or inner.head.startswith(b"PK\x03\x04"):
                raise InvalidInput("the zip archive holds another archive: unpack it first")
            yield from _read_plain(inner, options)
