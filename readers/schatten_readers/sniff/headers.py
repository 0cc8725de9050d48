"""Which of a text table's first lines are titles, which is the header, and where the data begins."""

import re
from collections import Counter
from itertools import pairwise

from schatten_readers.options import Options
from schatten_readers.sniff.names import names_both_keys, role_of
from schatten_readers.text import numerals
from schatten_readers.text.cells import SEPARATORS, split
from schatten_sketches.errors import shown

Line = tuple[int, list[str]]

YEARS = range(1800, 2200)
_PAIRED = {("1", "2"), ("a", "b"), ("x", "y"), ("i", "j")}
_OF_KEYS = re.compile(r".*[_ ](id|name|ip)|.*[a-z](Id|ID|Name)")


def usual_width(table: list[Line]) -> int:
    return Counter(len(cells) for _, cells in reversed(table)).most_common(1)[0][0]


def header_and_data(table: list[Line], options: Options) -> tuple[list[str] | None, list[Line]]:
    """Return the header, or None, and the lines of data.

    Whatever is above the data is a title or the header. A line that might be data is kept as data.
    """
    folders = [name for name, _ in options.partition]
    for position, (_, cells) in enumerate(table[:20]):
        named = names_both_keys([*cells, *folders]) and any(map(role_of, cells))
        if named and not (options.text and _is_among_edges(table, position, options)):
            return cells, table[position + 1 :]
        if sum(map(numerals.is_numeric, cells)) >= 2 and not _is_frame_header(cells):
            break
    header, widest = None, usual_width(table)
    for position, (_, cells) in enumerate(table):
        filled = [cell for cell in cells if cell]
        later = table[position + 1 :]
        numbered_later = any(any(map(numerals.is_numeric, others)) for _, others in later[:20])
        wordy = not any(map(numerals.is_numeric, filled))
        if not position and (_is_frame_header(cells) or _heads_rows(cells, [row for _, row in later], options)):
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


def _is_among_edges(table: list[Line], position: int, options: Options) -> bool:
    """Say whether a line that could be the header is an edge between names, as the lines above it are."""
    rows = [cells for _, cells in table]
    if any(map(_weighted, rows[: position + 1])):
        return True
    alike = [cells for cells in rows[:position] if len(cells) == len(rows[position]) and all(cells)]
    if not alike:
        return False
    keys, row_keys = Counter(key for cells in rows for key in set(cells)), {cells[0] for cells in alike}
    is_edge = len(row_keys) < len(alike) or any(all(keys[key] > 1 for key in cells) for cells in alike)
    line, above = (shown(" ".join(cells)) for cells in (rows[position], alike[0]))
    own, others = ("an edge", "edges") if is_edge else ("the header", "titles")
    options.notes.warn(f"{line} was read as {own}, and the lines above it, such as {above}, as {others}")
    return is_edge


def _weighted(cells: list[str]) -> bool:
    return any(map(numerals.is_numeric, cells[2:]))


def _is_frame_header(cells: list[str]) -> bool:
    """Recognise the header that pandas writes for a frame whose columns have no names."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _heads_rows(cells: list[str], rows: list[list[str]], options: Options) -> bool:
    """Say whether a first line without the usual column names is a header. Warn where it could also be data."""
    if not rows or len(cells) != len(rows[0]):
        return False
    if len(cells) > 2 and not cells[0] and all(cells[1:]) and rows[0][0] and options.columns is None:
        return True  # an empty corner
    if (
        len(cells) > 3
        and are_increasing_integers(cells[1:])
        and not numerals.is_numeric(cells[0])
        and numerals.is_numeric(rows[0][0])
    ):
        return True  # a word above numbers, as in a pivot table
    if options.columns is None and (_numbers_columns(cells, rows, options) or _names_two_keys(cells, rows)):
        options.notes.warn(f"the first line, {shown(' '.join(cells))}, was read as the header")
        return True
    return False


def _numbers_columns(cells: list[str], rows: list[list[str]], options: Options) -> bool:
    """Recognise a header of years or ids after a word, or of 0, 1, 2 …, where the table cannot list updates."""
    fractional_keys = not options.text and sum("." in row[0] for row in rows) > len(rows) / 2
    if not (len(cells) > 3 or options.layout == "dense" or fractional_keys):
        return False
    if cells == list(map(str, range(len(cells)))):
        return fractional_keys or (len(cells) > 3 and not are_increasing_integers(rows[0]))
    if numerals.is_numeric(cells[0]) or not are_increasing_integers(cells[1:]):
        return False
    of_years = int(cells[1]) in YEARS and int(cells[-1]) in YEARS
    return of_years or any("." in cell for row in rows for cell in row[1:])


def _names_two_keys(cells: list[str], rows: list[list[str]]) -> bool:
    """Recognise headers such as protein1 and protein2, or buyer_id and seller_id, if no key looks like them."""
    if len(cells) != 2 or any(map(numerals.is_numeric, cells)):
        return False
    stem, keys = cells[0][:-1], [cell for row in rows for cell in row]
    if len(stem) > 2 and cells[1].startswith(stem) and tuple(cell[len(stem) :].lower() for cell in cells) in _PAIRED:
        return not any(key.startswith(stem) for key in keys)
    return all(map(_OF_KEYS.fullmatch, cells)) and not any(map(_OF_KEYS.fullmatch, keys))


def are_increasing_integers(cells: list[str]) -> bool:
    """Say whether the cells are two or more whole numbers in increasing order."""
    whole = all(map(numerals.is_count, cells))
    return whole and len(cells) > 1 and all(a < b for a, b in pairwise(map(int, cells)))


def commented_header(above: list[str], separator: str, width: int) -> list[str] | None:
    """Return the header in the last comment above the data, where SNAP and numpy put it, or None."""
    comment = next((line for line in reversed(above) if line.strip()), "").lstrip("#% \t")
    for candidate in (separator, *SEPARATORS):
        names = split(comment, candidate)
        if len(names) == width and names_both_keys(names):
            return names
    return None


def has_row_names(data: list[Line], first: str, options: Options) -> bool:
    """Say whether the first column holds R's row names, which have no heading: quoted, 1, 2, 3 …, or words."""
    labels = [cells[0] for _, cells in data]
    counting = len(labels) > 1 and labels == [str(n + 1) for n in range(len(labels))]
    words = not options.text and not any(map(numerals.is_numeric, labels))
    return counting or words or re.match(r'"[^"]*"', first) is not None
