"""Recognises a text table from its first lines: the separator, any titles, the header and the columns' roles."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from sketches.errors import InvalidInput
from sketches.readers import numerals
from sketches.readers.checks import Options, shown
from sketches.readers.roles import (
    MAX_COLUMNS,
    Roles,
    has_role,
    names_both_indices,
    refuse_times,
    require_few_columns,
    roles_of,
)
from sketches.readers.text import Chunk

SAMPLE = 200  # lines
SAMPLE_BYTES, FEWEST = 1 << 20, 4  # past so many bytes, so many lines will do
OPENING = 1 << 15  # bytes in which they are sought first
QUOTED_LINES = 100  # that one cell may span
SPACE = " "  # as a separator: any run of white space
SEPARATORS = ("\t", ";", ",", "|", SPACE)
PADDING = " \t\u00a0\ufeff"
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')

Line = tuple[int, list[str]]


@dataclass
class Layout:
    separator: str
    width: int
    roles: Roles
    header: list[str] | None = None
    blank: frozenset[int] = frozenset()
    """Columns that began empty, and must stay so."""
    decimal: str | None = None
    """Unknown until a number shows it."""
    lenient: bool = True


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
    """A blank line, a spreadsheet's empty row, or a comment."""
    bare = line.strip(PADDING + ',;|"')
    return not bare or (comments and line.lstrip(PADDING + '"').startswith(("#", "%")))


def records(lines: Iterator[tuple[int, str]], separator: str, text: bool) -> Iterator[tuple[int, str, list[str]]]:
    """The number, text and cells of each line that is not filler. A line break within quotes does not end it."""
    for number, line in lines:
        if is_filler(line, comments=not text):
            continue
        while line.count('"') % 2 and ("\n" in line or line[: line.rindex('"')].rstrip(" ")[-1:] in ("", separator)):
            if (more := next(lines, None)) is None or more[0] > number + QUOTED_LINES:
                yield number, line, [line]  # a quote that never closes: one cell, which no table accepts
                return
            line += "\n" + more[1]
        yield number, line, split(line, separator)


def recognise(chunk: Chunk, options: Options) -> tuple[Layout, Chunk] | None:
    """The layout and the chunk's data lines, or None if it has none."""
    lines = Chunk(0, chunk.data[: chunk.data.find(b"\n", OPENING) + 1 or None]).lines()
    if len(list(islice((line for line in lines if not is_filler(line, comments=True)), 30))) < 30:
        lines = chunk.lines()
    # A text key may well begin with # or %. There, only an opening line with a space after the mark is a comment.
    start = next((i for i, line in enumerate(lines) if not _opens(line, options.text)), len(lines))
    kept = list(islice((i for i in range(start, len(lines)) if not is_filler(lines[i], not options.text)), SAMPLE))
    if not kept:
        return None
    kept = _affordable(kept, lines)
    separator = max(SEPARATORS, key=lambda s: _score([split(lines[i], s) for i in kept[-30:]], s, options.text))
    numbered = ((i, lines[i]) for i in range(kept[0], kept[-1] + 1))
    table = [(i, cells) for i, _, cells in records(numbered, separator, options.text)]
    header, data = _header_and_data(table, options)
    if not data:
        return None
    first, width = data[0][0], len(data[0][1])
    names = header or _commented_header(lines[:first], separator, width)
    if names is not None and len(names) == width - 1 and _has_row_names(data, lines[first]):
        names = ["", *names]
    rows = [cells for _, cells in data if len(cells) == width]
    blank = frozenset(
        j for j in range(width) if not any(cells[j] for cells in rows) and not "".join((names or [])[j : j + 1])
    )
    try:
        roles = _roles(names, width, blank, options)
    except InvalidInput as error:
        hint = "; with curl, use --data-binary, since -d drops line ends" if len(table) == 1 and width > 4 else ""
        raise InvalidInput(f"line {chunk.first_line + first}: {error}{hint}") from None
    layout = Layout(separator, width, roles, header, blank - set(roles.positions))
    if roles.delta is not None:
        deltas = [cells[roles.delta] for cells in rows]
        layout.decimal = numerals.decimal_mark(deltas)
        refuse_times(roles, [_rough(cell) for cell in deltas])
    return layout, chunk.after(first)


def _affordable(kept: list[int], lines: list[str]) -> list[int]:
    """Of very long lines, a few are sample enough."""
    size = 0
    for count, i in enumerate(kept, 1):
        if len(lines[i]) > MAX_COLUMNS:
            require_few_columns(1 + max(map(lines[i].count, SEPARATORS)))
        size += len(lines[i])
        if size > SAMPLE_BYTES and count >= FEWEST:
            return kept[:count]
    return kept


def _opens(line: str, text: bool) -> bool:
    return is_filler(line, comments=not text) or bool(re.match(r'[#%]+(\s|$)|"?sep=."?$', line))


def _score(rows: list[list[str]], separator: str, text: bool) -> tuple[int, ...]:
    """The separator that gives the most lines of numbers wins, then the one that gives the most of equal width."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    even = max(widths.values(), default=0)
    if text:  # keys may hold spaces
        return 2 * even > len(rows), separator != SPACE, even
    numbers = [sum(map(numerals.is_numeric, cells)) for cells in rows]
    lines = sum(count >= 2 for count in numbers)
    return lines, even, sum(numbers) if lines else 0


def _header_and_data(table: list[Line], options: Options) -> tuple[list[str] | None, list[Line]]:
    """What stands above the data is a title or the header. A line that might be data is data: none is dropped."""
    folders = [name for name, _ in options.partition]
    for position, (_, cells) in enumerate(table[:20]):
        named = names_both_indices([*cells, *folders]) and any(map(has_role, cells))
        if named and not (options.text and any(_weighted(c) for _, c in table[: position + 1])):
            return cells, table[position + 1 :]
        if sum(map(numerals.is_numeric, cells)) >= 2 and not _is_frame_header(cells):
            break
    header, widest = None, len(table[-1][1])
    for position, (_, cells) in enumerate(table):
        filled = [cell for cell in cells if cell]
        later = table[position + 1 :]
        numbered_later = any(any(map(numerals.is_numeric, others)) for _, others in later[:20])
        wordy = not any(map(numerals.is_numeric, filled))
        if _is_frame_header(cells) and not position:
            header = ["", *(f"c{cell}" for cell in cells[1:])]
        elif later and wordy and (len(filled) == 1 or (len(cells) != widest and not options.text and numbered_later)):
            if options.text and len(cells) > 1:
                return header, table[position:]
            header = cells if len(cells) == widest - 1 > 1 else header
        elif wordy and numbered_later and header is None and (not options.text or _weighted(later[0][1])):
            header = cells
        else:
            return header, table[position:]
    return header, []


def _weighted(cells: list[str]) -> bool:
    return any(map(numerals.is_numeric, cells[2:]))


def _is_frame_header(cells: list[str]) -> bool:
    """As pandas writes it for a frame whose columns have no names."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _commented_header(above: list[str], separator: str, width: int) -> list[str] | None:
    """SNAP and numpy put the header in the last comment."""
    comment = next((line for line in reversed(above) if line.strip()), "").lstrip("#% \t")
    for candidate in (separator, *SEPARATORS):
        if len(names := split(comment, candidate)) == width and names_both_indices(names):
            return names
    return None


def _has_row_names(data: list[Line], first: str) -> bool:
    """R writes row names, quoted or counting from 1, with no heading above them."""
    return re.match(r'"[^"]*"', first) is not None or [cells[0] for _, cells in data] == [
        str(n + 1) for n in range(len(data))
    ] != ["1"]


def _roles(names: list[str] | None, width: int, blank: frozenset[int], options: Options) -> Roles:
    if names is not None and (len(names) > width and any(names[width:])):
        raise InvalidInput(f"there are {width} cells under a header of {len(names)}, {shown(', '.join(names))}")
    if names is not None and any(j not in blank for j in range(len(names), width)):
        raise InvalidInput(
            f"there are {width} cells under a header of {len(names)}: name each, and quote any decimal commas"
        )
    used = [j for j in range(width) if j not in blank]
    if options.columns is not None and options.columns.count(",") + 1 == width:
        used = list(range(width))
    if names is None and options.columns is None and len(used) == 2 and used[-1] + 1 in blank:
        raise InvalidInput("the column after row and col is empty: fill in the deltas, or use columns=row,col")
    padded = (names or []) + [""] * width
    return roles_of(names and [padded[j] for j in used], len(used), options).moved(used.__getitem__)


def _rough(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0.0
