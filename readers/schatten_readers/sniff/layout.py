"""Recognises a text table from its first lines: the separator, any titles, the header and the decimal mark."""

import json
import re
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

from schatten_readers import schema
from schatten_readers.options import Options
from schatten_readers.sample import MAX_COLUMNS, RECORDS, Column, Sample, require_few_columns
from schatten_readers.sniff import headers, names
from schatten_readers.sniff.dialects import Dialect, dialect_of
from schatten_readers.sniff.headers import Rows, is_known_header
from schatten_readers.sniff.separators import separator_of
from schatten_readers.text import Chunk, numerals
from schatten_readers.text.cells import SEPARATORS, SPACE, is_filler, records, split
from schatten_readers.text.rewrites import REWRITES
from schatten_readers.text.tables import Layout, is_remark
from schatten_sketches.errors import InvalidInput, Suggestion, shown

SAMPLE_BYTES = 1 << 20
MIN_SAMPLE_LINES = 4  # lines in a sample, even if they exceed SAMPLE_BYTES
OPENING = 1 << 15  # bytes in which the lines are sought first
MAX_COUNTS = 3  # above a table: of its rows, its columns and its entries


class Sniffed(NamedTuple):
    layout: Layout
    sample: Sample
    rows: Rows
    """The cells of the sample's records."""
    data: Chunk
    """The chunk, from its first line of data."""
    counts: list[int]
    """Numbers above the table. One of them should be the count of its records."""


def sniff_text(chunk: Chunk, options: Options) -> Sniffed | None:
    """Decide how a table in text is laid out. Return None if the chunk has no data yet."""
    lines, is_whole = _opening(chunk)
    stored = None if names_its_columns(lines, options) else _stored_layout(options)
    dialect = Dialect(stored.rewrite, stored.separator, bare=stored.bare) if stored else dialect_of(lines, options)
    if dialect.rewrite:
        lines, is_whole = _opening(chunk._replace(data=REWRITES[dialect.rewrite](chunk.data)))
    separator, numbers, rows, has_ended = _first_records(lines, dialect, options)
    if not rows:
        return None

    # 1. What stands above the data: counts, titles and the header.
    counts, start = _counts_above(rows) if not (stored or dialect.names) else ([], 0)
    header, commented = None, headers.commented_header(lines[: numbers[0]], separator, len(rows[start]), options)
    if not (stored or dialect.names or dialect.bare or counts or (commented and rows[0] != commented)):
        header, start = headers.header_and_start(rows, options)
    if start == len(rows):
        return None
    first, rows = numbers[start], rows[start:]
    width = stored.width if stored else headers.usual_width(rows) if options.skip_bad_lines else len(rows[0])
    if (
        not (start or rows[1:])
        and width > 4
        and options.limit
        and not (options.columns or options.select or options.layout)
    ):
        with_curl = "with curl, use --data-binary, since -d drops line ends"
        raise InvalidInput(f"the table is one line of {width} cells: {with_curl}; or else give columns or layout")

    # 2. The columns and their names.
    heads = header or commented or list(dialect.names or ())[:width]
    if heads and len(heads) == width - 1 and headers.has_row_names(rows, lines[first], options):
        heads = ["", *heads]
    is_ragged = bool(header) and _has_free_text_last(heads, rows)
    if is_ragged or (header and options.skip_bad_lines and len(heads) > width):
        width, rows = len(heads), [cells[: len(heads)] for cells in rows]
    elif heads and any(rows[0][len(heads) :]) and len(options.column_items) == width:
        heads = [*heads, *[""] * (width - len(heads))]
    rows = [cells for cells in rows if len(cells) == width]
    try:
        columns = _columns(heads, rows, width)
    except InvalidInput as error:
        raise error.at(f"line {chunk.first_line + first}") from None
    blank = sorted(set(range(width)) - {column.position for column in columns})
    layout = stored or Layout(separator, width, header, blank, dialect.bare, dialect.rewrite, is_ragged)
    if not (heads or counts or stored):
        _store(layout, options)
    elif stored:
        columns = [column for column in columns if column.position not in stored.blank]
        columns += [Column(j, "", list) for j in blank if j not in stored.blank]
        columns.sort(key=lambda column: column.position)

    # 3. What the format itself says of the table.
    is_pivot = bool(header and header[0] and not header[0].isdigit() and headers.are_increasing_integers(header[1:]))
    is_pivot = is_pivot and width > 3
    is_shape = _is_shape(counts, width)
    labels = columns[0] if dialect.bare or is_pivot or (is_shape and counts[1] < width) else None
    length, is_matrix = len(rows) if is_whole and has_ended else None, dialect.bare or is_pivot or is_shape
    sample = Sample(
        columns, width, bool(heads), length, labels, is_matrix, undirected=dialect.undirected, log=dialect.log
    )
    _require_a_direction(lines[:first], sample, options)
    return Sniffed(layout, sample, rows, chunk.after(first), counts)


def names_its_columns(lines: list[str], options: Options) -> bool:
    """Say whether some lines begin with a header, or a tool's own preamble, in a stream that has had none.

    Everyday words are no proof of that, since "from,to" may be a record of two text keys.
    """
    if options.header is not None:
        return options.header
    for line in filter(str.strip, lines[: headers.TITLES]):
        if re.match(r"#(Fields:|separator )|%\s*(a?sym|bip)\s", line):
            return True
        for cells in (split(line.lstrip("#% "), mark) for mark in SEPARATORS if mark in line and len(line) < OPENING):
            is_plain = all(re.fullmatch(r"[^=\[\]{}\"]*", cell) and not numerals.is_numeric(cell) for cell in cells)
            may_be_keys = options.text and all(map(names.is_everyday, cells))
            if is_plain and is_known_header(cells, options) and not may_be_keys:
                return True
        if len(split(line, ",")) > 1 and not line.startswith(("#", "%")) and not line.endswith(","):
            break
    return False


def _stored_layout(options: Options) -> Layout | None:
    """Return the stream's layout for text with no header, unless that was fixed under other options."""
    text = options.schema.get(schema.LAYOUT)
    fields, under = json.loads(text) if text else (None, None)
    return Layout(**fields) if fields and under == _deciding(options) else None


def _store(layout: Layout, options: Options) -> None:
    if options.stream and layout.width > 1 and len(layout.blank) < RECORDS:
        options.stream.fix(schema.FORMAT, "table")
        options.stream.fix(schema.LAYOUT, json.dumps([vars(layout), _deciding(options)]))


def _deciding(options: Options) -> list[str | None]:
    return [options.columns, options.separator, options.layout]


def _counts_above(rows: Rows) -> tuple[list[int], int]:
    """Return the counts above a table, and the number of their lines. Each is too short or too long for a record."""
    filled = [[cell for cell in cells if cell] for cells in rows[: headers.TITLES]]
    width = headers.usual_width(filled[MAX_COUNTS:] or filled[-1:])

    def has_counts(cells: list[str]) -> bool:
        return len(cells) != width and 0 < len(cells) <= MAX_COUNTS and all(map(numerals.is_count, cells))

    above = list(takewhile(has_counts, filled[:-1][:MAX_COUNTS]))
    if width < 2 or not above or (above[1:] and max(map(len, above)) > 1):
        return [], 0
    counts = [int(cell) for cells in above for cell in cells]
    keys = (int(cell) for cells in filled[len(above) :] for cell in cells[:2] if numerals.is_count(cell))
    are_bounds = min(counts) > 0 and max(keys, default=0) <= max(counts[:2]) and len(filled) > MAX_COUNTS
    is_shape = _is_shape(counts, width)
    return (counts, len(above)) if len(above[0]) == 1 or are_bounds or is_shape else ([], 0)


def _is_shape(counts: list[int], width: int) -> bool:
    """Say whether counts are the rows and columns of a dense table, which may also have labels."""
    return len(counts) == 2 and counts[1] in (width, width - 1) and width > 3


def _has_free_text_last(heads: list[str], rows: Rows) -> bool:
    """Say whether the cells past the header's end are just the rest of a last column of text, such as a message.

    They must not come from a separator within an earlier cell. So each key must be an address or an index, which shows
    that it is in its place.
    """
    wide = [cells for cells in rows if any(cells[len(heads) :])]
    keys = [j for j, name in enumerate(heads) if names.role_of(name) in ("row", "col") or names.end_of(name)]
    if not wide or len(keys) < 2 or names.role_of(heads[-1]) or len(heads) - 1 in keys:
        return False
    columns = [Column(j, heads[j], partial(numerals.values_of, [cells[j] for cells in wide])) for j in keys]
    in_place = all(c.has_addresses or (len(c.numbers) == len(wide) and c.index_share == 1) for c in columns)
    return in_place and not any(numerals.is_numeric(cells[len(heads) - 1]) for cells in wide)


def _require_a_direction(above: list[str], sample: Sample, options: Options) -> None:
    """Refuse an edge list that a comment calls undirected. Some such files list each edge once, and some twice."""
    said = {word.lower() for line in above[:RECORDS] for word in re.findall(r"(?i)\b(?:un)?directed\b", line)}
    is_settled = options.columns or options.select or options.layout or options.spec.symmetric or sample.undirected
    if said == {"undirected"} and sample.width < 5 and not is_settled:
        as_listed = ",".join(["row", "col", "delta", "time" if options.timed else "-"][: len(sample.own)])
        raise InvalidInput(
            "a comment calls the graph undirected, but does not say whether both directions are listed",
            Suggestion({"symmetric": True}, "each edge is listed once"),
            Suggestion({"columns": as_listed}, "both directions are listed, or the matrix is symmetric"),
        )


def _opening(chunk: Chunk) -> tuple[list[str], bool]:
    """Return enough lines to judge by, and whether they are all that the input has."""
    lines = Chunk(0, chunk.data[: chunk.data.find(b"\n", OPENING) + 1 or None]).lines()
    if len(list(islice((line for line in lines if not is_filler(line, comments=True)), 30))) < 30:
        lines = chunk.lines()
    return lines, len(chunk.data) < SAMPLE_BYTES and len(lines) == chunk.data.count(b"\n")


def _first_records(lines: list[str], dialect: Dialect, options: Options) -> tuple[str, list[int], Rows, bool]:
    """Return the separator, the first records' positions and cells, and whether they reach the last of the lines."""

    def is_data(i: int) -> bool:
        line = lines[i]
        if dialect.bare and re.search(r"[0-9] -?[0-9.]+(e-?[0-9]+)? ?$", line):
            return True
        return not (is_filler(line, comments=not options.text) or is_remark(line) or re.fullmatch('"?sep=."?', line))

    filled = list(islice(filter(is_data, range(len(lines))), RECORDS + 1))
    kept = _within_sample_size(filled[:RECORDS], lines)
    if not kept or dialect.bare:
        return SPACE, kept, [lines[i].strip(SPACE).split(SPACE) for i in kept], kept == filled
    separator = dialect.separator or separator_of([lines[i] for i in kept], partial(is_known_header, options=options))
    found = records(((i, lines[i]) for i in range(kept[0], kept[-1] + 1)), separator, options.text)
    table = [(i, cells) for i, line, cells in found if not is_remark(line)]
    return separator, [i for i, _ in table], [cells for _, cells in table], kept == filled


def _within_sample_size(kept: list[int], lines: list[str]) -> list[int]:
    """Return the line numbers to sample: all of `kept`, or only the first few if the lines are very long."""
    size = 0
    for count, i in enumerate(kept, 1):
        if len(lines[i]) > MAX_COLUMNS:
            require_few_columns(1 + max(map(lines[i].count, SEPARATORS)))
        size += len(lines[i])
        if size > SAMPLE_BYTES and count >= MIN_SAMPLE_LINES:
            return kept[:count]
    return kept


def _columns(heads: list[str], rows: Rows, width: int) -> list[Column]:
    """Return the columns that have a name or a value."""
    require_few_columns(width)
    padded, cells = heads + [""] * width, list(zip(*rows, strict=True)) or [()] * width
    used = [j for j in range(width) if padded[j] or any(cells[j])]
    if any(heads[width:]):
        raise InvalidInput(f"there are {width} cells under a header of {len(heads)}, {shown(', '.join(heads))}")
    if heads and used and used[-1] >= len(heads):
        roles = [names.role_of(name) or ("time" if names.is_the_time(name) else "-") for name in heads]
        left_out = Suggestion(
            {"columns": ",".join([*roles, *"-" * (width - len(heads))])}, "the further cells are left out"
        )
        raise InvalidInput(
            f"there are {width} cells under a header of {len(heads)}: name each, and quote any decimal commas",
            *[left_out] * (roles.count("row") == roles.count("col") == 1),
        )
    return [Column(j, padded[j], partial(numerals.values_of, list(cells[j]))) for j in used]
