"""Recognises the format of a stream from its first bytes."""

import re

from schatten_readers import text
from schatten_readers.options import Options
from schatten_readers.sniff import foreign, logs
from schatten_readers.sniff.names import names_both_keys
from schatten_readers.source import HEAD, Source
from schatten_sketches.errors import InvalidInput

ARROW_CONTINUATION, ARROW_FILE, PARQUET = b"\xff\xff\xff\xff", b"ARROW1", b"PAR1\x15"
_BINARY = {
    ARROW_CONTINUATION: "arrow",
    ARROW_FILE: "arrow",
    PARQUET: "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
}
_SORT_OF_LOG = "log"  # the key under which a matrix stores the type of log that it has read
_LINE = re.compile(
    r'\[\s*[^\s\[\]{]|\{[^\[\n]*\}[ \t\r]*(\n|$)|\{(?!\s*"(updates|rows|cols|deltas|times)")[^\n]*\}\s*\n\s*\{'
    r'|\{(?!.*"(updates|rows|cols|deltas|times)"\s*:) *"[^"]*" *: *[^\s\[].*\Z'  # a line that is longer than the head
)
_OBJECT = re.compile(r'(?m)^\{ *".*\}\r?$')
_LABEL = r"([-+]?[0-9][-+0-9.,eE]*)?([ \t]+qid:\S+)?"
_OPENING = re.compile(
    rf"(#.*\n\s*|{_LABEL}[ \t\r]*\n)*+{_LABEL}(?P<pairs>([ \t]+[0-9]+:[-+0-9.eE]+)+)[ \t\r]*(#|\n|\S*\Z)"
)


def format_of(source: Source, options: Options) -> str:
    """Name the format of a stream that is not compressed."""
    for magic, name in _BINARY.items():
        if source.head.startswith(magic):
            return name
    if source.head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in source.head[:157]:
        return "tar"
    media_type = options.media_type
    foreign.refuse_foreign_binary(source, media_type)
    if "multipart" in media_type:
        raise InvalidInput("a form upload wraps the file: send its bytes alone, as curl --data-binary @file does")
    for name in ("arrow", "parquet"):
        if name in media_type:
            raise InvalidInput(f"the Content-Type says {name}, but the data does not begin as {name} does")
    opening = text.opening(source)
    if options.pattern is not None:
        return "pattern"
    if opening.startswith("{") and not opening.startswith('{"updates"'):
        foreign.refuse_nested_json(opening)
    else:
        log = _log_in(opening, len(source.head) == HEAD, options)
        if log:
            if options.guesses and not options.guesses.of(_SORT_OF_LOG):
                options.guesses.made[_SORT_OF_LOG] = log
            return log
    if (
        re.search(r"\A%%|\A%\s*matrixmarket|\A(?![\[{])[\s\S]*%%matrixmarket", opening, re.I)
        or ".mtx" in source.name.lower().rsplit("/", 1)[-1]
    ):
        return "matrix market"
    if "json" in media_type or ("csv" not in media_type and re.match(r'\{|\[\s*([-0-9"\[\]{]|$)', opening)):
        return "json lines" if _is_json_lines(opening, options) else "json"
    if options.columns is None and 2 * len(_OBJECT.findall(opening)) > opening.count("\n") > 2:
        return "json lines"  # whose first line is something else
    log = _earlier_log(opening, options)
    if log:
        return log
    foreign.refuse_foreign_text(opening, source.name, options)
    return "svmlight" if _is_svmlight(opening, options) else "table"


def _log_in(opening: str, is_cut: bool, options: Options) -> str | None:
    """Return the type of log that the text is, or None. Columns that are given by position imply a table."""
    if options.by_position or opening.startswith(("#", "%")) or re.match(r'\[\s*[\["{]', opening):
        return None
    lines = [line for line in re.split("[\r\n]+", opening) if line.strip()]
    lines = (lines[:-1] if is_cut and len(lines) > 1 else lines)[:20]
    if '] "' in opening and logs.is_access_log(lines):
        return "access log"
    if "{" in opening and logs.has_prefixed_json(lines, is_cut):
        return "prefixed json"
    return "key=value" if "=" in opening and logs.is_key_value(lines, options.columns is not None) else None


def _earlier_log(opening: str, options: Options) -> str | None:
    """Return the type of log that the matrix has read before, so that this text is read as more lines of it.

    Return None if there is none, or if the options, the media type or a header show that this text is a table.
    """
    if not options.guesses or options.by_position or options.layout or re.search("csv|separated", options.media_type):
        return None
    log, first_line = options.guesses.of(_SORT_OF_LOG), opening.partition("\n")[0]
    if not log or opening.startswith("#"):
        return None
    cells = [cell.strip('" \r') for cell in re.split(r"[,;|\t]", first_line)]
    is_header = {name for _, name in options.column_items} <= set(cells) if options.columns else names_both_keys(cells)
    return None if is_header else log


def _is_json_lines(opening: str, options: Options) -> bool:
    return "ndjson" in options.media_type or bool(
        _LINE.match(opening) and not re.match(r'\{\s*("updates"|\})', opening)
    )


def _is_svmlight(opening: str, options: Options) -> bool:
    """Recognise svmlight. With text keys it takes two pairs, since a number and one pair may be an update."""
    match = _OPENING.match(opening) if ":" in opening and options.columns is None else None
    return match is not None and match["pairs"].count(":") > options.text
