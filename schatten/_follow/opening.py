"""Detects a log's format and header. Every batch is read with those, wherever in the log it begins."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from schatten_readers import schema
from schatten_readers.compression import codec_of
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.read_as import format_options
from schatten_readers.schema import Schema, key_of
from schatten_readers.sniff.format import format_of
from schatten_readers.sniff.layout import sniff_text
from schatten_readers.source import Source
from schatten_readers.text import without_hole
from schatten_readers.text.containers import inner_chunks
from schatten_sketches.errors import InvalidInput

SAMPLE = 1 << 18  # bytes at the start of a file, in which its header is sought

_OF_LINES = ("table", "json lines", "prefixed json", "access log", "key=value", "pattern", "svmlight")
_FIELDS = re.compile(rb"(?m)^#Fields:.*\n")
_OPTIONS = "options"  # the key under which a log's schema has a hash of the options that it was inferred with


class Opening(NamedTuple):
    header: bytes = b""
    lines: int = 0
    """The number of lines at the start of the log that come before its data."""
    schema: Mapping[str, str] = {}
    """What has been decided about the log's lines."""

    def header_after(self, data: bytes) -> bytes:
        """Return the header for the lines that follow these. A W3C log may name other fields at any line."""
        directives = _FIELDS.findall(data) if b"#Fields:" in self.header else []
        return directives[-1] if directives else self.header

    def options(self, options: Options) -> Options:
        """Return the options for one batch of the log."""
        stream = Schema(source="log", added=dict(self.schema))
        return replace(options.with_empty_notes(), stream=stream, encoding=options.encoding or "utf-8")


def opening_of(
    first_lines: bytes, options: Options, inherited: Opening | None = None, is_all: bool = False
) -> Opening | None:
    """Return a log's format and header, or None while it has only its header and more may come.

    `inherited` is that of the previous file, if there was one. A log keeps its format, and its header if it has none.
    """
    if not (inherited and inherited.schema):  # in a log that has been read, such lines are just bad ones
        require_lines(first_lines)
    under = {_OPTIONS: key_of(sorted(format_options(options.given()).items()))}
    header, known = (inherited.header, inherited.schema) if inherited else (b"", {})
    own = Opening(schema=known if under.items() <= known.items() else under).options(
        replace(options, skip_bad_lines=True)
    )
    name = "table" if header else format_of(Source.of(first_lines), own)
    if name not in _OF_LINES:
        raise InvalidInput(f"only lines of text can be followed, and this is read as {name}: push it as a whole")
    above = _lines_above(first_lines, own, has_header=bool(header)) if name == "table" else 0
    if above is None:
        return Opening(header, 0, known) if is_all else None
    header = b"".join(line + b"\n" for line in first_lines.split(b"\n", above)[:-1]) if above else header
    own.schema.fix(schema.FORMAT, name)
    with suppress(InvalidInput):  # a fault is reported when its line is sent
        next(read_bytes(first_lines if above else header + first_lines, own), None)
    own.schema.added.pop(schema.COLUMN_NAMES, None)
    return Opening(header, above, own.schema.added)


def _lines_above(first_lines: bytes, options: Options, has_header: bool) -> int | None:
    """Return the count of lines above a table's data, or None while it is too short to say."""
    trial = replace(options, is_file=True, stream=Schema(source="log", added=dict(options.schema.added)))
    try:
        sniffed = sniff_text(next(inner_chunks(Source.of(first_lines), trial)), trial)
    except InvalidInput:
        if has_header:
            return 0
        if first_lines.count(b"\n") > 1:
            raise
        return None
    if has_header and sniffed and not sniffed.sample.has_header:
        return 0
    return sniffed and sniffed.data.first_line - 1


def require_lines(data: bytes) -> None:
    source = without_hole(Source.of(data))
    if codec_of(source) or not json.detect_encoding(source.head).startswith("utf-8"):
        raise InvalidInput("only plain text can be followed, and this is compressed, binary or UTF-16")
