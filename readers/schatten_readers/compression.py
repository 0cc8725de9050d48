"""Decompression. Each codec reads every stream of its input to the end, and refuses any trailing bytes."""

import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from schatten_readers.source import BLOCK, Joined, Source
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput

LAYERS = 2  # a compressed file may be compressed again for transport, by Content-Encoding
PACKED_BLOCK = 1 << 16
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"  # a frame, or a skippable one
    rb"|(?P<bz2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))"  # a block, or the end of an empty stream
)


def _xz_streams(file: Any) -> Iterator[bytes]:
    """Decompress concatenated xz streams.

    The standard library stops silently at padding between streams, and at a damaged later stream.
    """
    data = file.read(PACKED_BLOCK)
    while data:
        stream = lzma.LZMADecompressor(lzma.FORMAT_XZ)
        while not stream.eof:
            if stream.needs_input and not data:
                data = file.read(PACKED_BLOCK)
                if not data:
                    raise EOFError("an xz stream stops before its end")
            yield stream.decompress(data, BLOCK)
            data = b""
        data, padding = stream.unused_data or file.read(PACKED_BLOCK), 0
        while data.startswith(b"\0"):
            rest = data.lstrip(b"\0")
            padding += len(data) - len(rest)
            data = rest or file.read(PACKED_BLOCK)
        if padding % 4:
            raise lzma.LZMAError("the padding after an xz stream is not a multiple of four bytes")


def _inflated(file: Any) -> Iterator[bytes]:
    """Decompress a deflate stream, with or without zlib's wrapper.

    HTTP's "deflate" has the wrapper (RFC 9110, section 8.4.1.2), but some senders leave it out.
    """
    data = file.read(PACKED_BLOCK)
    wrapped = len(data) > 1 and data[0] % 16 == zlib.DEFLATED and int.from_bytes(data[:2]) % 31 == 0
    stream = zlib.decompressobj(zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)
    while not stream.eof:
        block = stream.decompress(data, BLOCK)
        if not (data or block or stream.eof):
            raise EOFError("the deflate stream stops before its end")
        yield block
        data = stream.unconsumed_tail or file.read(PACKED_BLOCK)
    if data or stream.unused_data:
        raise zlib.error("more follows the end of the deflate stream")


_CODECS: dict[str, Callable[[Any], Any]] = {
    **{name: partial(pa.CompressedInputStream, compression=name) for name in ("gzip", "zstd", "bz2")},
    "xz": lambda file: Joined(_xz_streams(file)),
    "deflate": lambda file: Joined(_inflated(file)),
    "br": partial(pa.CompressedInputStream, compression="brotli"),
}
_WITHOUT_MAGIC = ("deflate", "br")


def codec_of(source: Source) -> str | None:
    magic = _MAGIC.match(source.head)
    return magic.lastgroup if magic else None


def unpacked(source: Source, codec: str) -> Source:
    """Return the decompressed stream. The decompressor is not given the file itself, since it would close it."""
    return Source(_CODECS[codec](source), source.name, seekable=False)


def decompressed(source: Source, limit: int | None, content_encoding: str = "") -> Source:
    """Return the stream with up to `LAYERS` layers of compression removed.

    The magic bytes identify the codec. Deflate and Brotli have none, so only a Content-Encoding header can name them.
    """
    declared = content_encoding.rpartition(",")[2].strip()
    codec = codec_of(source) or (declared if declared in _WITHOUT_MAGIC and source.head else None)
    for _ in range(LAYERS):
        if not codec:
            break
        source = unpacked(source, codec).within(limit)
        codec = codec_of(source)
    if codec:
        raise InvalidInput("the data is compressed three times over: unpack it first")
    return source


def packed(data: bytes) -> bytes:
    return pa.compress(data, "zstd", asbytes=True)


def unpacked_whole(data: Bytes) -> Bytes:
    """Return the data decompressed in memory, or unchanged if it is not compressed."""
    source = Source.of(data)
    if not codec_of(source):
        return data
    try:
        return decompressed(source, None).read()
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        raise InvalidInput(f"the data is damaged or cut short: {error}") from None
