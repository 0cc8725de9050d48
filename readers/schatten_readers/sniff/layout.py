"""Recognises a text table from its first lines: the separator, any titles and the header; and so its reading."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from schatten_readers.options import Options
from schatten_readers.reading import Reading, TextLayout
from schatten_readers.sniff.counts import Counts, counts_above
from schatten_readers.sniff.dialects import Dialect, dialect_of
from schatten_readers.sniff.guesses import form_of
from schatten_readers.sniff.headers import (
    Line,
    are_increasing_integers,
    commented_header,
    has_row_names,
    header_and_data,
    usual_width,
)
from schatten_readers.sniff.names import end_of, is_the_time, names_both_keys, role_of
from schatten_readers.sniff.sample import MAX_COLUMNS, RECORDS, Column, TableSample, require_few_columns
from schatten_readers.sniff.separators import separator_of
from schatten_readers.sniff.table import sniff
from schatten_readers.text import Chunk, numerals
from schatten_readers.text.cells import SEPARATORS, SPACE, is_filler, records
from schatten_readers.text.rewrites import REWRITES
from schatten_sketches.errors import InvalidInput, Suggestion, shown

SAMPLE_BYTES = 1 << 20
MIN_SAMPLE_LINES = 4  # lines in a sample, even if they exceed SAMPLE_BYTES
OPENING = 1 << 15  # bytes in which the lines are sought first
_WHOLE = re.compile(r"[+-]?[0-9]{1,9}")


class Sniffed(NamedTuple):
    reading: Reading
    counts: Counts | None
    """The counts above the table, which can be verified at its end."""
    data: Chunk
    """The chunk, from its first line of data."""


def sniff_text(chunk: Chunk, options: Options) -> Sniffed | None:
    """Decide how a table in text is to be read. Return None if the chunk has no data yet."""
    lines, whole = _opening(chunk)
    dialect = dialect_of(lines, options)
    if dialect.rewrite:
        lines, whole = _opening(chunk._replace(data=REWRITES[dialect.rewrite](chunk.data)))
    separator, table, ended = _table(lines, dialect, options)
    if not table:
        return None
    first_line = chunk.first_line + table[0][0]
    counts = None if dialect.names else counts_above([cells for _, cells in table], first_line, options)
    table = table[counts.lines if counts else 0 :]
    header, data = (None, table) if dialect.names or dialect.bare else header_and_data(table, options)
    if not data:
        return None
    first = data[0][0]
    width = usual_width(data) if options.skip_bad_lines or dialect.bare else len(data[0][1])
    if len(table) == 1 and width > 4 and options.limit and options.columns is options.layout is None:
        with_curl = "with curl, use --data-binary, since -d drops line ends"
        raise InvalidInput(f"the table is one line of {width} cells: {with_curl}; or else give columns or layout")
    names = header or commented_header(lines[:first], separator, width) or list(dialect.names or ())[:width]
    if names and len(names) == width - 1 and has_row_names(data, lines[first], options):
        names = ["", *names]
    ragged = bool(header) and _is_ragged(names, [cells for _, cells in data], separator, options)
    if ragged:
        width, data = len(names), [(line, cells[: len(names)]) for line, cells in data]
    elif names and any(data[0][1][len(names) :]) and len(options.column_items) == width:
        names = [*names, *[""] * (width - len(names))]
    rows = [cells for _, cells in data if len(cells) == width]
    try:
        columns = _columns(names or None, rows)
    except InvalidInput as error:
        raise error.at(f"line {chunk.first_line + first}") from None

    pivoted = bool(
        header and header[0] and not header[0].isdigit() and are_increasing_integers(header[1:]) and width > 3
    )
    counted_width = counts.width if counts else None
    labelled = dialect.bare or pivoted or counted_width == width - 1
    length = len(rows) if whole and ended else None
    is_matrix = dialect.bare or pivoted or counted_width is not None
    sample = TableSample(
        columns,
        width,
        bool(names),
        length,
        columns[0] if labelled else None,
        is_matrix,
        undirected=dialect.undirected,
        log=dialect.log,
    )
    reading = sniff(sample, options)
    _add_warnings(lines, data, reading, dialect, options)

    amounts = [j for j, role in reading.uses.items() if role in ("delta", "value")]
    layout = TextLayout(
        separator,
        width,
        header,
        blank=sorted(set(range(width)) - {column.position for column in columns} - reading.uses.keys()),
        decimal=_decimal_mark([cells[j] for cells in rows for j in amounts], (separator, width, names), options),
        ragged=ragged,
        comments=not options.text and not (reading.is_dense and 0 not in reading.uses),
        bare=dialect.bare,
        rewrite=dialect.rewrite,
        time_type=_time_type([column for column in columns if reading.uses.get(column.position) == "time"], options),
    )
    counts = counts if counts and (counts.lines or not (header or reading.is_dense)) else None
    return Sniffed(replace(reading, layout=layout), counts, chunk.after(first))


def _is_ragged(header: list[str], rows: list[list[str]], separator: str, options: Options) -> bool:
    """Say whether some rows have extra cells that can safely be ignored, and warn if so.

    The extra cells must not come from a separator within a cell that is used. So each key must be an address or an
    index, which shows that it is in its place, and no number may have been split at a decimal comma.
    """
    wide = [cells for cells in rows if any(cells[len(header) :])]
    keys = [j for j, name in enumerate(header) if role_of(name) in ("row", "col") or end_of(name)]
    if not wide or not names_both_keys(header):
        return False
    columns = [Column(j, header[j], partial(numerals.values_of, [cells[j] for cells in wide])) for j in keys]
    if not all(c.has_addresses or (len(c.numbers) == len(wide) and c.index_share == 1) for c in columns):
        return False
    pairs = (pair for cells in wide for pair in pairwise(cells[j] for j in range(len(cells)) if j not in keys))
    may_be_decimals = separator == "," and any(_WHOLE.fullmatch(a) and b.isdigit() for a, b in pairs)
    if may_be_decimals and not (options.by_name and "delta" not in dict(options.column_items)):
        return False
    if len(header) < 3 and any(numerals.is_numeric(cells[len(header)]) for cells in wide):
        return False  # it may be a weight
    options.notes.warn(
        f"some lines have more than the header's {len(header)} cells, and the further ones were left out"
    )
    return True


def _decimal_mark(cells: list[str], form: tuple[object, ...], options: Options) -> str | None:
    """Return the decimal mark, or None if unknown. A matrix reuses the first that a table of this form showed."""
    mark = numerals.decimal_mark(cells)
    if options.guesses is None or form[0] == ",":
        return mark
    name = form_of("decimal", *form)
    earlier = options.guesses.of(name)
    if not earlier and mark:
        options.guesses.made[name] = mark
    return earlier or mark


def with_decimal_mark(reading: Reading, cells: Iterable[str]) -> Reading:
    """Complete a reading whose first lines did not show the decimal mark, if these later numerals do."""
    assert reading.layout
    if reading.layout.decimal or not reading.layout.lenient:
        return reading
    return replace(reading, layout=replace(reading.layout, decimal=numerals.decimal_mark(cells)))


def with_decimal_point(reading: Reading, columns: list[Any]) -> Reading:
    """Set an unknown decimal mark to a point, if later columns that parsed as plain numbers have a fraction."""
    assert reading.layout
    amounts = (c for c, role in zip(columns, reading.uses.values(), strict=True) if role in ("delta", "value"))
    shown = reading.layout.decimal is None and any(np.modf(column.to_numpy())[0].any() for column in amounts)
    return replace(reading, layout=replace(reading.layout, decimal=".")) if shown else reading


def warn_of_ambiguous_points(reading: Reading, data: bytes, options: Options) -> None:
    """Warn if every point in these lines may be a thousands separator, as is common in files with semicolons."""
    if reading.layout and reading.layout.separator == ";" and reading.layout.decimal is None:
        cells = [cell.decode() for cell in re.findall(rb'; *"?([-+]?[0-9]+[.,][0-9]+)"? *(?=[;\n])', data)]
        if cells and "." in cells[0] and numerals.decimal_mark(cells) is None:
            options.notes.warn(f"the point in numbers such as {cells[0]} was read as a decimal point, not as thousands")


def _time_type(times: list[Column], options: Options) -> Literal["integer", "float", "text"]:
    if times and times[0].is_numeric and "%" not in (options.time_format or ""):
        return "integer" if times[0].index_share == 1 else "float"
    return "text"


def _add_warnings(lines: list[str], data: list[Line], reading: Reading, dialect: Dialect, options: Options) -> None:
    notes, above = options.notes, lines[: data[0][0]][:RECORDS]
    undirected = any(re.match(r"[#%].*\bundirected\b", line, re.IGNORECASE) for line in above)
    if undirected and not (dialect.undirected or options.spec.symmetric or reading.is_dense):
        notes.warn(
            "a comment calls the graph undirected, but does not say whether both directions are listed",
            Suggestion({"symmetric": True}, "each edge is listed once"),
        )
    if dialect.warning:
        notes.warn(dialect.warning)
    marked = next((lines[i] for i, _ in data if lines[i].startswith(("#", "%"))), None)
    if options.text and marked:
        notes.warn(f"{shown(marked)} was read as data, since a key may begin so: if it is a comment, remove it")
    if reading.is_dense and not dialect.bare and data[-1][1][0].casefold() in ("total", "sum", "all", "grand total"):
        notes.warn(f"the row {shown(data[-1][1][0])} was read as part of the matrix: if it sums the others, remove it")


def _opening(chunk: Chunk) -> tuple[list[str], bool]:
    """Return enough lines to judge by, and whether they are all that the input has."""
    lines = Chunk(0, chunk.data[: chunk.data.find(b"\n", OPENING) + 1 or None]).lines()
    if len(list(islice((line for line in lines if not is_filler(line, comments=True)), 30))) < 30:
        lines = chunk.lines()
    return lines, len(chunk.data) < SAMPLE_BYTES and len(lines) == chunk.data.count(b"\n")


def _table(lines: list[str], dialect: Dialect, options: Options) -> tuple[str, list[Line], bool]:
    """Return the separator, the first records, and whether those reach the last of the lines."""
    # A text key may well begin with # or %. There, only an opening line with a space after the mark is a comment.
    start = next((i for i, line in enumerate(lines) if not _is_preamble(line, options.text, dialect.bare)), len(lines))
    if dialect.bare:
        filled = [i for i in range(start, len(lines)) if lines[i].strip()][: RECORDS + 1]
    else:
        filled = list(
            islice((i for i in range(start, len(lines)) if not is_filler(lines[i], not options.text)), RECORDS + 1)
        )
    kept = _within_sample_size(filled[:RECORDS], lines)
    if not kept:
        return SPACE, [], True
    if dialect.bare:
        return SPACE, [(i, lines[i].strip(SPACE).split(SPACE)) for i in kept], kept == filled
    first, last = [lines[i] for i in kept[:20]], [lines[i] for i in kept[-30:]]
    separator = dialect.separator or separator_of(first, last, options)
    numbered = ((i, lines[i]) for i in range(kept[0], kept[-1] + 1))
    return separator, [(i, cells) for i, _, cells in records(numbered, separator, options.text)], kept == filled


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


def _is_preamble(line: str, text: bool, bare: bool) -> bool:
    if bare and re.search(r"[0-9] -?[0-9.]+(e-?[0-9]+)? ?$", line):
        return False
    return is_filler(line, comments=not text) or bool(re.match(r'[#%]+(\s|$)|"?sep=."?$', line))


def _columns(names: list[str] | None, rows: list[list[str]]) -> list[Column]:
    """Return the columns that have a name or a value."""
    width = len(rows[0])
    require_few_columns(width)
    padded, cells = (names or []) + [""] * width, list(zip(*rows, strict=True))
    used = [j for j in range(width) if padded[j] or any(cells[j])]
    if names is not None and any(names[width:]):
        raise InvalidInput(f"there are {width} cells under a header of {len(names)}, {shown(', '.join(names))}")
    if names is not None and used and used[-1] >= len(names):
        roles = [role_of(name) or ("time" if is_the_time(name) else "-") for name in names]
        raise InvalidInput(
            f"there are {width} cells under a header of {len(names)}: name each, and quote any decimal commas",
            Suggestion(
                {"columns": ",".join([*roles, *"-" * (width - len(names))])}, "the further cells are to be left out"
            ),
        )
    return [Column(j, padded[j], partial(numerals.values_of, list(cells[j]))) for j in used]
