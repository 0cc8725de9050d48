"""Recognises the format of a stream from its first bytes."""

import re

from schatten_readers import schema
from schatten_readers.options import Options
from schatten_readers.sniff import foreign, logs
from schatten_readers.sniff.layout import names_its_columns
from schatten_readers.source import HEAD, Source
from schatten_readers.text.containers import inner_opening, is_wrapped
from schatten_sketches.errors import InvalidInput

ARROW_CONTINUATION, ARROW_FILE, PARQUET = b"\xff\xff\xff\xff", b"ARROW1", b"PAR1\x15"
DOCUMENT_FIELDS = "updates|rows|cols|deltas|times"
LINES = 20  # by which text is judged
PAST_A_BANNER = 1 << 16  # bytes. A server may write many other lines as it starts

_OF_LOGS = ("access log", "json lines", "prefixed json", "key=value")
_BINARY = {
    ARROW_CONTINUATION: "arrow",
    ARROW_FILE: "arrow",
    PARQUET: "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
}
_CONTROL = re.compile(r"[^\n]*[\0-\x08]")
_JSON = re.compile(r'\{\s*("|\}|$)|\[\s*([\[{"\]]|-?[0-9][0-9.eE+-]*\s*([,\]]|$)|$)')
_DOCUMENT = re.compile(rf'(?s)\[\s*([\[{{\]]|$)|\{{\s*("(updates|Records)"|\}}\s*$)|.*"({DOCUMENT_FIELDS})"\s*:\s*\[')
_LABEL = r"([-+]?[0-9][-+0-9.,eE]*)?([ \t]+qid:\S+)?"
_SVMLIGHT = re.compile(
    rf"(#.*\n\s*|{_LABEL}[ \t\r]*\n)*+{_LABEL}(?P<pairs>([ \t]+[0-9]+:[-+0-9.eE]+)+)[ \t\r]*(#|\n|\S*\Z)"
)


def binary_format(head: bytes) -> str | None:
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:157]:
        return "tar"
    return next((name for magic, name in _BINARY.items() if head.startswith(magic)), None)


def format_of(source: Source, options: Options) -> str:
    """Name the format of a stream that is not compressed.

    Text with no header has one format in a matrix, and all text has one in a source. Other lines are bad lines of it.
    """
    name = binary_format(source.head)
    if name:
        return name
    _require_known_media(source, options)
    opening, stream = inner_opening(source, options), options.schema
    if _CONTROL.match(opening) and not stream.get(schema.FORMAT):
        raise InvalidInput(
            "the data is binary, in no format that Schatten reads: save it as CSV, JSON, Arrow, Parquet, Matrix "
            "Market, .npz or .npy; or if it is text, give its encoding"
        )
    if options.pattern is not None:
        return "pattern"
    lines = _lines_in(opening, len(source.head) == HEAD)
    found, fixed = _format_of_text(opening, lines[:LINES], source, options), stream.get(schema.FORMAT)
    may_have_a_banner = not fixed and (options.skip_bad_lines or is_wrapped(source, options))
    if found == "table" and may_have_a_banner and not names_its_columns(lines, options):
        later = _lines_in(inner_opening(source, options, PAST_A_BANNER), True)[-LINES:]
        found = _format_of_text("\n".join(later), later, source, options) if later else found
        found = found if found in _OF_LOGS else "table"
    is_fixable = found not in ("json", "matrix market") and (found != "json lines" or stream.source)
    is_stated = options.by_position or options.separator or options.layout
    if not (lines and is_fixable) or (
        found == "table" and (is_stated or (fixed and names_its_columns(lines, options)))
    ):
        return found
    if found != "table":  # a table's format is fixed with its layout, if it turns out to have no header
        stream.fix(schema.FORMAT, found)
    return fixed or found


def _lines_in(text: str, is_cut: bool) -> list[str]:
    lines = [line for line in re.split("[\r\n]+", text) if line.strip()]
    return lines[:-1] if is_cut and lines[1:] else lines


def _require_known_media(source: Source, options: Options) -> None:
    foreign.refuse_foreign_binary(source, options.media_type)
    if "multipart" in options.media_type:
        raise InvalidInput("a form upload wraps the file: send its bytes alone, as curl --data-binary @file does")
    for name in ("arrow", "parquet"):
        if name in options.media_type:
            raise InvalidInput(f"the Content-Type says {name}, but the data does not begin as {name} does")


def _format_of_text(opening: str, lines: list[str], source: Source, options: Options) -> str:
    media_type, is_cut = options.media_type, len(source.head) == HEAD
    are_objects = 2 * sum(line.lstrip(" \t").startswith("{") and line.rstrip().endswith("}") for line in lines) > len(
        lines
    )
    are_others = 2 * sum(line[0] not in '{}[]" \t' for line in lines) > len(lines) and lines[0].rstrip()[-1] in "}]"
    if "ndjson" in media_type or (are_objects and lines[1:] and not opening.startswith(("[", '{"updates"'))):
        return "json lines"
    if "json" in media_type or ("csv" not in media_type and _JSON.match(opening) and not are_others):
        return "json" if _DOCUMENT.match(opening) or not _JSON.match(opening) else "json lines"
    if lines and not (options.by_position or options.separator or options.header or opening.startswith(("#", "%"))):
        if '] "' in opening and logs.is_access_log(lines):
            return "access log"
        if "{" in opening and logs.has_prefixed_json(lines, is_cut):
            return "prefixed json"
        if "=" in opening and logs.is_key_value(lines, bool(options.columns or options.select)):
            return "key=value"
    if (
        re.search(r"(?i)\A%%|\A%\s*matrixmarket|%%matrixmarket", opening)
        or ".mtx" in source.name.lower().split("/")[-1]
    ):
        return "matrix market"
    foreign.refuse_foreign_text(opening, source.name, options)
    pairs = _SVMLIGHT.match(opening) if ":" in opening and not (options.columns or options.select) else None
    # With text keys it takes two pairs, since a number and one pair may be an update.
    return "svmlight" if pairs and pairs["pairs"].count(":") > options.text else "table"
