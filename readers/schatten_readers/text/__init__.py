"""Text in any usual encoding and with any line ends, as chunks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from schatten_readers.source import BLOCK, Source
from schatten_sketches.errors import InvalidInput

MAX_LINE = 1 << 24
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Chunk(NamedTuple):
    first_line: int
    data: bytes
    """Ends in a line feed."""

    def lines(self) -> list[str]:
        """Return the lines as text.

        Bytes that are not UTF-8 become lone surrogates, which matter only in a text key.
        """
        return self.data.decode(errors="surrogateescape").split("\n")[:-1]

    def line_count(self) -> int:
        return int(np.count_nonzero(np.frombuffer(self.data, np.uint8) == 10))

    def after(self, lines: int) -> "Chunk":
        return Chunk(self.first_line + lines, self.data.split(b"\n", lines)[-1])

    def parts(self, size: int, quoted: bool = True) -> Iterator["Chunk"]:
        """Cut the chunk into parts of about `size` bytes each."""
        line, start = self.first_line, 0
        while start < len(self.data):
            data = self.data[start : self.data.find(b"\n", start + size) + 1 or None]
            data = data[: _last_break(data)] if quoted and start + len(data) < len(self.data) else data
            yield Chunk(line, data)
            line, start = line + data.count(b"\n"), start + len(data)


def _wide_encoding(head: bytes) -> str | None:
    """Return the encoding if it is UTF-16 or UTF-32, or else None. Refuse binary data.

    They are recognised by a byte-order mark, or by the zero bytes of digits and separators.
    """
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked:
        return marked
    if b"\0" not in head:
        return None
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50 + 1 and even != odd:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InvalidInput(
        "the data is binary, in no format that Schatten reads: save it as CSV, JSON, Arrow, Parquet, Matrix Market, "
        ".npz or .npy"
    )


def opening(source: Source) -> str:
    """Return the first characters, without leading space."""
    return source.head.decode(_wide_encoding(source.head) or "utf-8", "replace").lstrip("\ufeff \t\r\n")


def blocks(source: Source) -> Iterator[bytes]:
    encoding = _wide_encoding(source.head)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    first = True
    try:
        while block := source.read(BLOCK):
            block = decoder.decode(block).encode() if decoder else block
            while first and block.startswith(codecs.BOM_UTF8):
                block = block[3:]
            first = False
            yield block
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InvalidInput(f"the text begins as {encoding} but does not go on so ({error}): save it as UTF-8") from None


def chunks(source: Source, quoted: bool = True) -> Iterator[Chunk]:
    """Yield the text as chunks of whole lines.

    A file of one block is one chunk, however it ends. With `quoted`, a line break within quotes does not end a chunk.
    """
    line, rest = 1, b""
    for block, following in pairwise(chain(blocks(source), [None])):
        data = rest + block  # type: ignore[operator]
        if following is None:
            data = _line_feeds(data.rstrip(b"\x1a"))  # DOS ends a file with Ctrl-Z
            yield Chunk(line, data if data.endswith(b"\n") else data + b"\n")
            return
        held = data[len(data.rstrip(b"\r")) :] if data.endswith(b"\r") else b""  # may be half of a CR LF
        data = _line_feeds(data[: len(data) - len(held)])
        cut = _last_break(data) if quoted else data.rfind(b"\n") + 1
        rest = data[cut:] + held
        if len(rest) > MAX_LINE:
            raise InvalidInput(f"line {line} is longer than {MAX_LINE:,} bytes: put one update on each line")
        if cut:
            chunk = Chunk(line, data[:cut])
            yield chunk
            line += chunk.line_count()


def _line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _last_break(data: bytes) -> int:
    """Return the end of the last whole line; outside quotes, if there is such a line nearby."""
    last = cut = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return cut or last
        earlier = data.rfind(b"\n", 0, cut - 1) + 1
        quotes, cut = quotes - data.count(b'"', earlier, cut), earlier
    return last
