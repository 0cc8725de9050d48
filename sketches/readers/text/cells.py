"""From the lines of a text table to its cells."""

import csv
import re
from collections.abc import Iterator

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
    for number, line in lines:
        if is_filler(line, comments=not text):
            continue
        while line.count('"') % 2 and ("\n" in line or line[: line.rindex('"')].rstrip(" ")[-1:] in ("", separator)):
            if (more := next(lines, None)) is None or more[0] > number + QUOTED_LINES:
                yield number, line, [line]  # a quote that never closes: one cell, which no table accepts
                return
            line += "\n" + more[1]
        yield number, line, split(line, separator)
