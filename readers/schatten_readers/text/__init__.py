"""Text with any line ends, as chunks of whole lines in UTF-8."""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from schatten_readers.options import Options
from schatten_readers.skipping import bad_line
from schatten_readers.source import BLOCK, HEAD, Joined, Source
from schatten_sketches.errors import InvalidInput, Suggestion

MAX_LINE = 1 << 24
WESTERN = Suggestion({"encoding": "cp1252"}, "it was saved on Windows, in a Western language")

_HOLE = re.compile(rb"\0{4}[^\x01-\x08]")  # more zeros than any encoding begins with
_ZEROS = re.compile(rb"(?m)^\0+")

Cut = Callable[[bytes], int]
"""Returns the end of the last whole record in some text, or 0 if there is none."""


def after_last_line(data: bytes) -> int:
    return data.rfind(b"\n") + 1


class Chunk(NamedTuple):
    first_line: int
    data: bytes
    """Ends in a line feed."""
    times: Sequence[str | None] | None = None
    """For each line, the time that a container's runtime wrapped it with."""

    def lines(self) -> list[str]:
        """Return the lines as text. Bytes that are not UTF-8 become lone surrogates, which matter only in a key."""
        return self.data.decode(errors="surrogateescape").split("\n")[:-1]

    def line_count(self) -> int:
        return int(np.count_nonzero(np.frombuffer(self.data, np.uint8) == 10))

    def after(self, lines: int) -> "Chunk":
        return Chunk(self.first_line + lines, self.data.split(b"\n", lines)[-1])

    def parts(self, count: int, cut: Cut) -> Iterator["Chunk"]:
        """Cut the chunk into about this many parts."""
        line, start, size = self.first_line, 0, len(self.data) // count
        while start < len(self.data):
            data = self.data[start : self.data.find(b"\n", start + size) + 1 or None]
            data = data[: cut(data) or None] if start + len(data) < len(self.data) else data
            yield Chunk(line, data)
            line, start = line + data.count(b"\n"), start + len(data)


def without_hole(source: Source) -> Source:
    """Skip the zeros that open a log whose writer kept its offset after a truncation."""
    if not _HOLE.match(source.head):
        return source
    blocks = iter(partial(source.read, BLOCK), b"")
    first = next(filter(None, (block.lstrip(b"\0") for block in blocks)), b"")
    return Source(Joined(chain([first], blocks)), source.name, seekable=False)


def _encoding(source: Source, options: Options) -> str:
    return codecs.lookup(options.encoding or json.detect_encoding(source.head)).name


def opening(source: Source, options: Options, size: int = HEAD) -> str:
    """Return the first characters, without leading space."""
    return source.start(size).decode(_encoding(source, options), "replace").lstrip("\ufeff \t\r\n")


def blocks(source: Source, options: Options) -> Iterator[bytes]:
    """Yield the text as UTF-8. If it is that already, each reader checks just the cells that it uses."""
    encoding, read = _encoding(source, options), iter(partial(source.read, BLOCK), b"")
    texts = read if encoding.startswith("utf-8") else (text.encode() for text in codecs.iterdecode(read, encoding))
    try:
        for number, block in enumerate(texts):
            while not number and block.startswith(codecs.BOM_UTF8):
                block = block[3:]
            yield block
    except UnicodeError as error:
        raise InvalidInput(f"the text is not {encoding} throughout ({error}): give its encoding") from None


def chunks(source: Source, options: Options, cut: Cut = after_last_line) -> Iterator[Chunk]:
    """Yield the text as chunks of whole records. A file of one block is one chunk, however it ends."""
    line, rest, is_too_long = 1, b"", False
    for block, following in pairwise(chain(blocks(source, options), [None])):
        assert block is not None
        if is_too_long:  # what is left of a line that is being skipped
            end = block.find(b"\n")
            block, is_too_long = block[end:] if end >= 0 else b"", end < 0
        data = (rest + block).lstrip(b"\0")
        if len(data) > MAX_LINE and not re.search(rb"[\r\n]", data[:MAX_LINE]):
            bad_line(InvalidInput(f"line {line} is longer than {MAX_LINE:,} bytes"), options)
            end = data.find(b"\n")
            data, is_too_long = data[end:] if end >= 0 else b"", end < 0
        if following is None:
            data = _cleaned(data.rstrip(b"\x1a"))  # DOS ends a file with Ctrl-Z
            yield Chunk(line, data if data.endswith(b"\n") else data + b"\n")
            return
        held = data[len(data.rstrip(b"\r")) :] if data.endswith(b"\r") else b""  # may be half of a CR LF
        data = _cleaned(data[: len(data) - len(held)])
        end = cut(data) or after_last_line(data) * (len(data) > MAX_LINE)
        rest = data[end:] + held
        if end:
            chunk = Chunk(line, data[:end])
            yield chunk
            line += chunk.line_count()


def _cleaned(data: bytes) -> bytes:
    """End each line with a line feed alone, and drop the zeros that a crash or a rotation left before one."""
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _ZEROS.sub(b"", data) if b"\0" in data else data
