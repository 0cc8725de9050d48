"""Recognises a text table from its first lines: the separator, any titles and the header; and so its reading."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, pairwise

from sketches.errors import Cure, InvalidInput, shown
from sketches.readers import numerals
from sketches.readers.formats.cells import SEPARATORS, SPACE, is_filler, records, split
from sketches.readers.formats.counts import Counts, counts_above
from sketches.readers.formats.dialects import Dialect, dialect_of
from sketches.readers.formats.text import Chunk
from sketches.readers.options import Options
from sketches.readers.reading.names import names_both_keys, role_of
from sketches.readers.reading.reading import Reading
from sketches.readers.reading.sample import MAX_COLUMNS, RECORDS, Column, Sample, require_few_columns
from sketches.readers.reading.settle import settle

SAMPLE_BYTES, FEWEST = 1 << 20, 4  # past so many bytes, so many lines will do
OPENING = 1 << 15  # bytes in which the lines are sought first

Line = tuple[int, list[str]]


@dataclass
class Layout:
    separator: str
    width: int
    reading: Reading
    header: list[str] | None = None
    blank: frozenset[int] = frozenset()
    """Columns that began empty, and must stay so."""
    decimal: str | None = None
    """Unknown until a number shows it."""
    lenient: bool = True
    comments: bool = True
    """False where a line may begin with a name, and so with # or %."""
    dialect: Dialect = field(default_factory=Dialect)
    counts: Counts | None = None
    time_type: type = str


def recognise(chunk: Chunk, options: Options) -> tuple[Layout, Chunk] | None:
    """The layout and the chunk's data lines, or None if it has none."""
    lines, whole = _opening(chunk)
    dialect = dialect_of(lines, options)
    if dialect.rewrite:
        lines, whole = _opening(chunk := chunk._replace(data=dialect.rewrite(chunk.data)))
    separator, table, ended = _table(lines, dialect, options)
    if not table:
        return None
    counts = None if dialect.names else counts_above([cells for _, cells in table], chunk.first_line + table[0][0])
    table = table[counts.lines if counts else 0 :]
    header, data = (None, table) if dialect.names or dialect.bare else _header_and_data(table, options)
    if not data:
        return None
    first, usual = data[0][0], _usual_width(data)
    width = usual if options.skip_bad_lines or dialect.bare else len(data[0][1])
    names = header or _commented_header(lines[:first], separator, width) or (dialect.names and [*dialect.names[:width]])
    if names and len(names) == width - 1 and _has_row_names(data, lines[first], options):
        names = ["", *names]
    rows = [cells for _, cells in data if len(cells) == width]
    try:
        columns = _columns(names or None, rows)
    except InvalidInput as error:
        raise error.at(f"line {chunk.first_line + first}") from None
    numbered = header and not header[0].isdigit() and _is_ruler(header[1:])
    sample = Sample(
        columns,
        width,
        has_header=bool(names),
        length=len(rows) if whole and ended else None,
        labels=columns[0] if dialect.bare or (numbered and columns[0].name) else None,
        is_matrix=dialect.bare or bool(counts and counts.lines == 1 and counts.numbers[1:] == [width] and width > 3),
        undirected=dialect.undirected,
    )
    if len(table) == 1 and width > 4 and options.limit and options.columns is options.layout is None:
        with_curl = "with curl, use --data-binary, since -d drops line ends"
        raise InvalidInput(f"the table is one line of {width} cells: {with_curl}; or else give columns or layout")
    reading = settle(sample, options)
    if not (dialect.undirected or options.spec.symmetric or reading.is_dense) and _says_undirected(lines[:first]):
        options.account.doubt(
            "a comment calls the graph undirected, but does not say whether both directions are listed",
            Cure({"symmetric": True}, "each edge is listed once"),
        )

    at = {column.position: column for column in columns}
    layout = Layout(separator, width, reading, header, frozenset(range(width)) - at.keys() - reading.uses.keys())
    layout.dialect, layout.counts = (
        dialect,
        None if counts and not counts.lines and (header or reading.is_dense) else counts,
    )
    layout.comments = not options.text and not (reading.is_dense and 0 not in reading.uses)
    amounts = [j for j, role in reading.uses.items() if role in ("delta", "value")]
    layout.decimal = numerals.decimal_mark(cells[j] for cells in rows for j in amounts)
    for j in (j for j, role in reading.uses.items() if role == "time" and j in at and at[j].is_numeric):
        if "%" not in (options.time_format or ""):
            layout.time_type = int if at[j].index_share == 1 else float
    return layout, chunk.after(first)


def _opening(chunk: Chunk) -> tuple[list[str], bool]:
    """Enough lines to judge by, and whether they are all that the input has."""
    lines = Chunk(0, chunk.data[: chunk.data.find(b"\n", OPENING) + 1 or None]).lines()
    if len(list(islice((line for line in lines if not is_filler(line, comments=True)), 30))) < 30:
        lines = chunk.lines()
    return lines, len(chunk.data) < SAMPLE_BYTES and len(lines) == chunk.data.count(b"\n")


def _table(lines: list[str], dialect: Dialect, options: Options) -> tuple[str, list[Line], bool]:
    """The separator, the first records, and whether those reach the last of the lines."""
    # A text key may well begin with # or %. There, only an opening line with a space after the mark is a comment.
    start = next((i for i, line in enumerate(lines) if not _opens(line, options.text, dialect.bare)), len(lines))
    if dialect.bare:
        filled = [i for i in range(start, len(lines)) if lines[i].strip()][: RECORDS + 1]
    else:
        filled = list(
            islice((i for i in range(start, len(lines)) if not is_filler(lines[i], not options.text)), RECORDS + 1)
        )
    if not (kept := _affordable(filled[:RECORDS], lines)):
        return SPACE, [], True
    if dialect.bare:
        return SPACE, [(i, lines[i].strip(SPACE).split(SPACE)) for i in kept], kept == filled
    separator = dialect.separator or max(
        SEPARATORS, key=lambda s: _score([split(lines[i], s) for i in kept[-30:]], s, options.text)
    )
    numbered = ((i, lines[i]) for i in range(kept[0], kept[-1] + 1))
    return separator, [(i, cells) for i, _, cells in records(numbered, separator, options.text)], kept == filled


def _usual_width(table: list[Line]) -> int:
    return Counter(len(cells) for _, cells in reversed(table)).most_common(1)[0][0]


def _says_undirected(above: list[str]) -> bool:
    return any(re.match(r"[#%].*\bundirected\b", line, re.IGNORECASE) for line in above[:RECORDS])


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


def _opens(line: str, text: bool, bare: bool) -> bool:
    if bare and re.search(r"[0-9] -?[0-9.]+(e-?[0-9]+)? ?$", line):
        return False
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
        named = names_both_keys([*cells, *folders]) and any(map(role_of, cells))
        if named and not (options.text and any(_weighted(c) for _, c in table[: position + 1])):
            return cells, table[position + 1 :]
        if sum(map(numerals.is_numeric, cells)) >= 2 and not _is_frame_header(cells):
            break
    header, widest = None, _usual_width(table)
    for position, (_, cells) in enumerate(table):
        filled = [cell for cell in cells if cell]
        later = table[position + 1 :]
        numbered_later = any(any(map(numerals.is_numeric, others)) for _, others in later[:20])
        wordy = not any(map(numerals.is_numeric, filled))
        if not position and (_is_frame_header(cells) or _numbers_columns(cells, later, options)):
            header = cells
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


def _numbers_columns(cells: list[str], later: list[Line], options: Options) -> bool:
    """Whether a first line of numbers heads a dense table: by its corner, or by rising as years and ids do."""
    if not later or len(cells) != len(below := later[0][1]) or options.columns is not None:
        return False
    if not cells[0]:
        return len(cells) > 2 and all(cells[1:]) and bool(below[0])
    if len(cells) < 4 or not _is_ruler(cells[1:]):
        return False
    if not numerals.is_numeric(cells[0]) and numerals.is_numeric(below[0]):
        return True
    counting = cells == list(map(str, range(len(cells))))
    if (counting or not numerals.is_numeric(cells[0])) and any("." in cell for _, row in later for cell in row[1:]):
        options.account.doubt(f"the first line, {shown(' '.join(cells))}, was read as the header")
        return True
    return False


def _is_ruler(cells: list[str]) -> bool:
    whole = all(cell.isascii() and cell.isdigit() and len(cell) < 20 for cell in cells)
    return whole and len(cells) > 2 and all(a < b for a, b in pairwise(map(int, cells)))


def _commented_header(above: list[str], separator: str, width: int) -> list[str] | None:
    """SNAP and numpy put the header in the last comment."""
    comment = next((line for line in reversed(above) if line.strip()), "").lstrip("#% \t")
    for candidate in (separator, *SEPARATORS):
        if len(names := split(comment, candidate)) == width and names_both_keys(names):
            return names
    return None


def _has_row_names(data: list[Line], first: str, options: Options) -> bool:
    """R writes row names, with no heading above them: quoted, or counting from 1, or words."""
    labels = [cells[0] for _, cells in data]
    counting = len(labels) > 1 and labels == [str(n + 1) for n in range(len(labels))]
    words = not options.text and not any(map(numerals.is_numeric, labels))
    return counting or words or re.match(r'"[^"]*"', first) is not None


def _columns(names: list[str] | None, rows: list[list[str]]) -> list[Column]:
    """Those that have a name or a value."""
    width = len(rows[0])
    require_few_columns(width)
    padded, cells = (names or []) + [""] * width, list(zip(*rows, strict=True))
    used = [j for j in range(width) if padded[j] or any(cells[j])]
    if names is not None and any(names[width:]):
        raise InvalidInput(f"there are {width} cells under a header of {len(names)}, {shown(', '.join(names))}")
    if names is not None and used and used[-1] >= len(names):
        raise InvalidInput(
            f"there are {width} cells under a header of {len(names)}: name each, and quote any decimal commas"
        )
    return [Column(j, padded[j], partial(numerals.values_of, list(cells[j]))) for j in used]
