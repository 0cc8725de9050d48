"""Every container and codec is read to its end, or refused."""

import bz2
import gzip
import io
import json
import lzma
import struct
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pytest

from schatten import InvalidInput, TooLarge
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_object
from schatten_sketches.spec import Spec
from tests.support.reading import ipc, parquet, saved, triples, zipped

FIRST, SECOND = [(0, 0, 3), (1, 2, 5)], [(3, 3, 4)]


def csv(updates):
    return "".join(f"{i},{j},{x}\n" for i, j, x in updates).encode()


def table(updates):
    return pa.table(dict(zip(("row", "col", "delta"), zip(*updates, strict=True), strict=True)))


def raw_deflate(data):
    return zlib.compress(data, wbits=-15)


CODECS = {
    "gzip": lambda updates: gzip.compress(csv(updates), mtime=0),
    "bzip2": lambda updates: bz2.compress(csv(updates)),
    "xz": lambda updates: lzma.compress(csv(updates)),
    "zstd": lambda updates: pa.compress(csv(updates), "zstd", asbytes=True),
}
JOINABLE = CODECS | {"arrow stream": lambda updates: ipc(table(updates))}
SINGLE = {
    "arrow file": lambda updates: ipc(table(updates), new=pa.ipc.new_file),
    "parquet": lambda updates: parquet(table(updates)),
    "npy": lambda updates: saved(np.save, table(updates).to_pandas().to_records(index=False)),
    "npz": lambda updates: saved(np.savez, **table(updates).to_pydict()),
    "zip": lambda updates: zipped(edges=csv(updates)),
    "zip with bzip2": lambda updates: zipped(zipfile.ZIP_BZIP2, edges=csv(updates)),
    "zip with lzma": lambda updates: zipped(zipfile.ZIP_LZMA, edges=csv(updates)),
    "json": lambda updates: json.dumps({"updates": updates}).encode(),
}


@pytest.mark.parametrize("form", JOINABLE)
def test_concatenated_streams_are_all_read(form):
    assert triples(JOINABLE[form](FIRST) + JOINABLE[form](SECOND)) == FIRST + SECOND


@pytest.mark.parametrize("form", SINGLE)
@pytest.mark.parametrize("parts", [(FIRST, FIRST), (FIRST, SECOND), (SECOND, FIRST)])
def test_concatenated_files_are_refused(form, parts):
    assert triples(SINGLE[form](parts[0])) == parts[0]
    with pytest.raises(InvalidInput):
        triples(b"".join(map(SINGLE[form], parts)))


@pytest.mark.parametrize("form", JOINABLE | SINGLE)
@pytest.mark.parametrize("limit", [None, 10**6])
def test_trailing_bytes_are_refused(form, limit):
    for more in (b"x", csv(SECOND), b"\0" + csv(SECOND) * 3):
        with pytest.raises(InvalidInput):
            triples((JOINABLE | SINGLE)[form](FIRST) + more, limit=limit)


@pytest.mark.parametrize("form", CODECS | SINGLE)
def test_a_file_truncated_anywhere_is_refused(form):
    whole = (CODECS | SINGLE)[form](FIRST)
    data = whole + CODECS[form](SECOND) if form in CODECS else whole
    for length in set(range(12, len(data))) - {len(whole)}:
        with pytest.raises(InvalidInput):
            triples(data[:length])


def test_an_arrow_stream_may_stop_only_between_messages():
    data, read = ipc(table(FIRST), table(SECOND)), []
    for length in range(8, len(data) + 1):
        try:
            read.append(triples(data[:length]))
        except InvalidInput:
            continue
    assert read == [[], FIRST, FIRST + SECOND, FIRST + SECOND]


def test_a_checksum_after_the_last_item_is_checked():
    data = bytearray(gzip.compress(saved(np.save, np.eye(100))))
    data[-8] ^= 1
    with pytest.raises(InvalidInput, match="damaged"):
        triples(bytes(data), Spec())
    with pytest.raises(InvalidInput, match="damaged"):
        list(rows_in_object(io.BytesIO(data), Options(Spec(kind="rows"))))


def test_a_parquet_page_checksum_is_checked():
    data = parquet(table(FIRST), write_page_checksum=True, compression=None, write_statistics=False)
    with pytest.raises(InvalidInput, match="checksum"):
        triples(data.replace(struct.pack("<qq", 3, 5), struct.pack("<qq", 3, 6)))


def test_xz_padding_and_skippable_zstd_frames_are_skipped():
    xz, zstd = CODECS["xz"], CODECS["zstd"]
    assert triples(xz(FIRST) + bytes(4) + xz(SECOND) + bytes(200_000)) == FIRST + SECOND
    with pytest.raises(InvalidInput, match="padding"):
        triples(xz(FIRST) + bytes(3) + xz(SECOND))
    skippable = struct.pack("<II", 0x184D2A50, 4) + b"size"
    assert triples(skippable + zstd(FIRST) + skippable + zstd(SECOND)) == FIRST + SECOND
    assert triples(bz2.compress(b"") + CODECS["bzip2"](FIRST)) == FIRST


@pytest.mark.parametrize(
    ("name", "compress"),
    [("deflate", zlib.compress), ("deflate", raw_deflate), ("br", lambda x: pa.compress(x, "brotli", asbytes=True))],
)
def test_a_codec_without_magic_bytes_is_taken_from_content_encoding(name, compress):
    data = compress(csv(FIRST) * 1000)
    assert triples(data, content_encoding=name) == FIRST * 1000
    assert triples(compress(CODECS["gzip"](FIRST)), content_encoding=f"gzip, {name}") == FIRST
    for damaged in (data[:-2], data + b"0,0,1\n"):
        with pytest.raises(InvalidInput):
            triples(damaged, content_encoding=name)
    with pytest.raises(TooLarge):
        triples(data, content_encoding=name, limit=5000)


def test_an_arrow_file_is_read_by_its_footer():
    """Polars puts no length before the schema, so the file does not hold a stream."""
    data = ipc(table(FIRST), table(SECOND), new=pa.ipc.new_file)
    assert triples(data[:8] + bytes(8) + data[16:]) == FIRST + SECOND
