"""Which of a text table's first lines are titles, which is the header, and where the data begins."""

import re
from collections import Counter
from itertools import pairwise

from schatten_readers import sql
from schatten_readers.options import Options
from schatten_readers.sample import Column
from schatten_readers.sniff.names import are_odd_words, names_both_keys, role_of
from schatten_readers.text import numerals
from schatten_readers.text.cells import SEPARATORS, split
from schatten_sketches.errors import InvalidInput, Suggestion, shown

Rows = list[list[str]]

TITLES = 20  # lines that may stand above the header
YEARS = range(1800, 2200)
HEADER = Suggestion({"header": True}, "it names the columns")
NO_HEADER = Suggestion({"header": False}, "it is a record")

_PAIRED = {("1", "2"), ("a", "b"), ("x", "y"), ("i", "j")}
_OF_KEYS = re.compile(r".*[_ ](id|name|ip)|.*[a-z](Id|ID|Name)")
_DIGITS = re.compile("[0-9]+")
_NO_NAME = re.compile(r"^/|://|\S[=@]\S")


def usual_width(rows: Rows) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def stated_names(options: Options) -> set[str]:
    """Return the names that the options expect of a header."""
    stated = {name for _, name in options.column_items} | sql.parsed(options.where, options.select).fields.keys()
    stated -= {name for name, _ in options.partition}
    return {name.casefold() for name in stated if not re.fullmatch("(column[0-9]+)?", name)}


def is_known_header(cells: list[str], options: Options) -> bool:
    """Say whether a line has the names that the options expect, or else the usual ones for a row and a col."""
    stated = stated_names(options)
    if stated and stated <= set(map(str.casefold, cells)):
        return True
    is_usual = names_both_keys([*cells, *dict(options.partition)]) and not any(map(numerals.is_numeric, cells[2:3]))
    return is_usual and (not options.partition or any(map(role_of, cells))) and not are_odd_words(cells)


def header_and_start(rows: Rows, options: Options) -> tuple[list[str] | None, int]:
    """Return the header, or None, and the number of the first record. What lies above those is a title."""
    width, titles = usual_width(rows), 0
    while titles < min(TITLES, len(rows) - 1) and _is_a_title(rows[titles], rows[titles + 1 :], width, options):
        titles += 1
    if options.header is False:
        return None, titles
    for position, cells in enumerate(rows[titles:TITLES], titles):
        if is_known_header(cells, options):
            is_stated = options.header or stated_names(options)
            if position > titles and not (is_stated or _heads_values(cells, rows[position + 1 :])):
                are_edges = any(_recurring(rows[titles], rows[titles + 1 : position]))
                choices = (NO_HEADER, HEADER) if are_edges else (HEADER, NO_HEADER)
                raise InvalidInput(f"{_spelled(cells)} may be a header below a title, or a record", *choices)
            return cells, position + 1
        if _has_values(cells):
            break
    if options.header or stated_names(options) or _is_header(rows[titles], rows[titles + 1 :], width, options):
        return rows[titles], titles + 1
    return None, titles


def _spelled(cells: list[str]) -> str:
    return f"the line {shown(', '.join(cells))}"


def _is_a_title(cells: list[str], later: Rows, width: int, options: Options) -> bool:
    """Say whether a line can be neither a record nor the header. R's header is one name short."""
    filled = [cell for cell in cells if cell]
    if is_known_header(cells, options) or (len(cells) == width and (len(filled) > 1 or not cells[0])):
        return False
    headers = (row for row in later[:TITLES] if sum(map(bool, row)) > 1)
    following = next(headers, [])
    if is_known_header(following, options) or (not _has_values(following) and _heads_values(following, list(headers))):
        return True
    is_wordy = not any(map(numerals.is_numeric, filled))  # with text keys, words may be a damaged record
    return is_wordy and width > 1 and (len(cells) == 1 or (not options.text and len(cells) != width - 1))


def _has_values(cells: list[str]) -> bool:
    """Say whether a line has a cell that is no column's name: a number, a time, an address or a path."""
    return any(_is_a_value(cell) or _NO_NAME.search(cell) or _column([cell]).has_addresses for cell in cells[:50])


def _is_a_value(cell: str) -> bool:
    return numerals.is_numeric(cell) or _column([cell]).holds in ("times", "vectors")


def _column(cells: list[str]) -> Column:
    return Column(0, "", cells.copy)


def _heads_values(cells: list[str], rows: Rows) -> bool:
    """Say whether a line has a word above a column of numbers or times."""
    rows = [row for row in rows[:TITLES] if len(row) >= len(cells)]
    below = ([row[j] for row in rows if row[j] not in ("", "-")] for j, cell in enumerate(cells[:50]) if cell)
    return any(10 * sum(map(_is_a_value, column)) > 8 * len(column) for column in below)


def _is_header(cells: list[str], rows: Rows, width: int, options: Options) -> bool:
    """Say whether a first line without the usual names is a header. Raise `InvalidInput` if it may be either."""
    if _numbers_columns(cells, rows, options):
        return True
    if _has_values(cells) or rows[:1] == [cells] or not (rows or options.is_file):
        return False
    if not cells[-1] and all(row[-1] for row in rows[:TITLES]):  # a record that lacks its weight
        return False
    others = [row for row in rows if row != cells]
    keys = {cell for row in others for cell in row[:50]}
    if len(cells) < width or (
        _heads_values(cells, others) and (not keys & {*cells[:2]} or others[2:] or not options.text)
    ):
        return True
    if _names_two_keys(cells, keys):
        return True
    recur = _recurring(cells, others)
    is_numbered = [cell[-1:] for cell in cells[:2]] == ["1", "2"] and cells[0][:-1] == cells[1][:-1]
    if all(recur) and not (is_numbered and len(cells[0]) > 3 and not keys >= set(cells)):
        return False
    choices = (NO_HEADER, HEADER) if any(recur) and not is_numbered else (HEADER, NO_HEADER)
    raise InvalidInput(f"{_spelled(cells)} may be a header or a record", *choices)


def _recurring(cells: list[str], rows: Rows) -> list[bool]:
    """Say which cells occur again in the rows, but for their digits."""
    stems = {_DIGITS.sub("0", cell) for row in rows for cell in row[:50]}
    return [_DIGITS.sub("0", cell) in stems for cell in cells]


def _numbers_columns(cells: list[str], rows: Rows, options: Options) -> bool:
    """Recognise the header of a dense table whose columns are numbered, as by years, by ids or by pandas."""
    if len(cells) > 2 and not cells[0] and all(cells[1:]) and all(row[0] for row in rows[:1]):
        return bool(rows) and (options.columns is None or not _has_values(cells) or cells[1] == "0")  # an empty corner
    if not rows or len(cells) != len(rows[0]) or options.columns is not None:
        return False
    has_fractional_keys = not options.text and 2 * sum("." in row[0] for row in rows) > len(rows)
    if not (len(cells) > 3 or options.layout == "dense" or has_fractional_keys):
        return False
    if cells == list(map(str, range(len(cells)))):
        return has_fractional_keys or (len(cells) > 3 and not are_increasing_integers(rows[0]))
    if numerals.is_numeric(cells[0]) or not are_increasing_integers(cells[1:]):
        return False
    of_years = int(cells[1]) in YEARS and int(cells[-1]) in YEARS
    return of_years or numerals.is_numeric(rows[0][0]) or any("." in cell for row in rows for cell in row[1:])


def _names_two_keys(cells: list[str], keys: set[str]) -> bool:
    """Recognise headers such as protein1 and protein2, or buyer_id and seller_id, if no key looks like them."""
    if len(cells) != 2:
        return False
    stem = cells[0][:-1]
    if len(stem) > 2 and cells[1].startswith(stem) and tuple(cell[len(stem) :].lower() for cell in cells) in _PAIRED:
        return not any(key.startswith(stem) for key in keys)
    return all(map(_OF_KEYS.fullmatch, cells)) and not any(map(_OF_KEYS.fullmatch, keys))


def are_increasing_integers(cells: list[str]) -> bool:
    """Say whether the cells are two or more whole numbers in increasing order."""
    return len(cells) > 1 and all(map(numerals.is_count, cells)) and all(a < b for a, b in pairwise(map(int, cells)))


def commented_header(above: list[str], separator: str, width: int, options: Options) -> list[str] | None:
    """Return the header in the last comment above the data, where SNAP and numpy put it, or None."""
    comment = next((line for line in reversed(above) if line.strip()), "")
    for mark in (separator, *SEPARATORS) if comment.startswith(("#", "%")) and options.header is not False else ():
        names = split(comment.lstrip("#% \t"), mark)
        if len(names) == width and is_known_header(names, options):
            return names
    return None


def has_row_names(rows: Rows, first_line: str, options: Options) -> bool:
    """Say whether the first column holds R's row names, which have no heading: quoted, 1, 2, 3 …, or words."""
    labels = [cells[0] for cells in rows]
    counting = len(labels) > 1 and labels == [str(n + 1) for n in range(len(labels))]
    words = not options.text and not any(map(numerals.is_numeric, labels))
    return counting or words or re.match(r'"[^"]*"', first_line) is not None
