"""From the lines of a text table to its cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice

QUOTED_LINES = 100  # that one cell may span
SPACE = " "  # as a separator: any run of white space
SEPARATORS = ("\t", ";", ",", "|", SPACE)
PADDING = " \t\u00a0\ufeff"
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')


def split(line: str, separator: str) -> list[str]:
    if separator == SPACE:
        cells = [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return [cell.strip(PADDING) for cell in cells]


def is_filler(line: str, comments: bool) -> bool:
    """Say whether a line is a blank line, a spreadsheet's empty row, a rule under a header, or a comment."""
    bare = line.strip(PADDING + ',;|"')
    is_rule = "---" in bare and not bare.strip("-+|: ")
    return not bare or is_rule or (comments and line.lstrip(PADDING + '"').startswith(("#", "%")))


def records(lines: Iterator[tuple[int, str]], separator: str, text: bool) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the number, text and cells of each line that is not filler. A line break within quotes does not end it."""
    waiting = deque(lines)
    while waiting:
        number, line = waiting.popleft()
        if is_filler(line, comments=not text):
            continue
        if line.count('"') % 2 and line[: line.rindex('"')].rstrip(" ")[-1:] in ("", separator):
            count = _lines_to_close((later for _, later in waiting), separator)
            if not count:
                yield number, line, [line]  # a quote that never closes: one cell, which no table accepts
                continue
            line = "\n".join([line, *(waiting.popleft()[1] for _ in range(count))])
        yield number, line, split(line, separator)


def _lines_to_close(lines: Iterator[str], separator: str) -> int:
    """Count the lines that finish a record whose quote is open, or return 0. A closing quote must end its cell."""
    ending = re.compile(rf'(?:[^"]|"")*+(?:"[ \t]*?(?:{re.escape(separator)}|$)|$)')
    for count, line in enumerate(islice(lines, QUOTED_LINES), 1):
        if not ending.match(line):
            break
        if line.count('"') % 2:
            return count
    return 0


def outside_quotes(data: bytes) -> int:
    """Return the end of the last whole line; outside quotes, if there is such a line nearby."""
    last = cut = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(QUOTED_LINES):
        if quotes % 2 == 0:
            return cut or last
        earlier = data.rfind(b"\n", 0, cut - 1) + 1
        quotes, cut = quotes - data.count(b'"', earlier, cut), earlier
    return last
