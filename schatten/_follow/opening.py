"""Detects a log's format and header. Every batch is sent with that header, so that it can be read alone."""

import re
from typing import NamedTuple

from schatten_readers.compression import codec_of
from schatten_readers.options import Options
from schatten_readers.sniff.format import format_of
from schatten_readers.sniff.layout import Sniffed, sniff_text
from schatten_readers.source import Source
from schatten_readers.text import chunks
from schatten_sketches.errors import InvalidInput

SAMPLE = 1 << 18  # bytes at the start of a file, in which its header is sought

_MEDIA_TYPES = {
    "table": "text/csv",
    "json lines": "application/x-ndjson",
    **dict.fromkeys(("prefixed json", "access log", "key=value", "pattern", "svmlight"), "text/plain"),
}
_NAMES = {"row": "src", "col": "dst", "delta": "weight", "time": "time"}
_FIELDS = re.compile(rb"(?m)^#Fields:.*\n")


class Opening(NamedTuple):
    media_type: str
    header: bytes = b""
    lines: int = 0
    """The number of lines at the start of the log that come before its data."""

    def header_after(self, data: bytes) -> bytes:
        """Return the header for the lines that follow these. A W3C log may name other fields at any line."""
        directives = _FIELDS.findall(data) if b"#Fields:" in self.header else []
        return directives[-1] if directives else self.header


def opening_of(first_lines: bytes, options: Options, inherited: bytes | None = None) -> Opening | None:
    """Return a log's format and header, or None while it has only its header.

    `inherited` is the header of the previous file, if there was one. It is used for a table that has no header.
    """
    require_lines(first_lines)
    name = format_of(Source.of(first_lines), options)
    if name not in _MEDIA_TYPES:
        raise InvalidInput(f"only lines of text can be followed, and this is read as {name}: push it as a whole")
    if name != "table":
        return Opening(_MEDIA_TYPES[name])
    try:
        sniffed, refusal = _sniffed(first_lines, options), None
    except InvalidInput as error:
        sniffed, refusal = None, error
    above = sniffed.data.first_line - 1 if sniffed else 0
    if above:
        return Opening("text/csv", b"".join(line + b"\n" for line in first_lines.split(b"\n", above)[:-1]), above)
    if (sniffed or refusal) and inherited and _fits(inherited, first_lines, options):
        return Opening("text/csv", inherited)
    if (sniffed or refusal) and inherited is not None and (options.skip_bad_lines or not inherited):
        return Opening("text/csv" if inherited else "text/plain", inherited)  # these may be stray lines of a log
    if refusal and (first_lines.count(b"\n") > 1 or re.search(rb"[0-9]", first_lines)):
        raise refusal
    return sniffed and Opening("text/csv", _header_from_guess(sniffed))


def require_lines(data: bytes) -> None:
    source = Source.of(data)
    if codec_of(source) or b"\0" in source.head:
        raise InvalidInput("only plain text in UTF-8 can be followed, and this is compressed, binary or UTF-16")


def _sniffed(lines: bytes, options: Options) -> Sniffed | None:
    return sniff_text(next(chunks(Source.of(lines))), options.with_empty_notes())


def _fits(header: bytes, lines: bytes, options: Options) -> bool:
    try:
        sniffed = _sniffed(header + lines, options)
    except InvalidInput:
        return False
    return sniffed is not None and sniffed.data.first_line == header.count(b"\n") + 1


def _header_from_guess(sniffed: Sniffed) -> bytes:
    """Return a header that states the guessed columns, or no bytes if a header cannot express them.

    With it, no later batch is guessed differently, or has its first line taken for a header.
    """
    reading, layout = sniffed.reading, sniffed.reading.layout
    if not layout or layout.rewrite or layout.blank or not set(reading.uses.values()) <= _NAMES.keys():
        return b""
    names = (_NAMES.get(reading.uses.get(place, ""), f"id_{place}") for place in range(layout.width))
    return f"{layout.separator.join(names)}\n".encode()
