"""Which mark separates the cells of a text table."""

import re
from collections import Counter
from collections.abc import Callable

from schatten_readers.text import numerals
from schatten_readers.text.cells import SEPARATORS, SPACE, split
from schatten_sketches.errors import InvalidInput, Suggestion, shown

_WORDS = {"\t": "tab", SPACE: "space"}


def separator_of(lines: list[str], is_header: Callable[[list[str]], bool]) -> str:
    """Return the one separator that gives the lines the same shape. The last lines are surely data, so they decide.

    Names often hold a second mark. Then each test below rules out those that fail it, unless all do.
    """
    last = lines[-30:]
    rows = {mark: [split(line, mark) for line in last] for mark in SEPARATORS if any(mark in line for line in last)}
    even = {mark: max(Counter(len(r) for r in own if r[1:]).values(), default=0) for mark, own in rows.items()}

    def mostly(mark: str, test: Callable[[list[str]], bool]) -> bool:
        return 2 * sum(len(cells) > 1 and test(cells) for cells in rows[mark]) >= len(last)

    def has_weights(mark: str) -> bool:
        return mostly(mark, lambda cells: 2 < len(cells) < 5 and numerals.is_numeric(cells[2]))

    def may_be_spaces() -> bool:
        """Spaces are common within names. They compete only if they give weights, which nothing else explains."""
        others = [mark for mark in left if mark != SPACE]
        is_within_weights = all(mostly(SPACE, lambda cells, m=mark: m in "".join(cells[2:3])) for mark in others)  # type: ignore[misc]
        return has_weights(SPACE) and not any(map(has_weights, others)) and (others == ["|"] or is_within_weights)

    tests: list[Callable[[str], bool]] = [
        lambda mark: any(is_header(split(line, mark)) and not _has_other_marks(line, mark) for line in lines[:20]),
        lambda mark: 2 * even[mark] >= len(last),
        lambda mark: _is_between_quotes(mark, last),
        lambda mark: mostly(mark, lambda cells: all(numerals.is_numeric(c) and c[-1] != "," for c in cells if c)),
        lambda mark: mark == "\t",
        lambda mark: mark != SPACE or may_be_spaces(),
        lambda mark: even[mark] == max(map(even.__getitem__, left)),
        lambda mark: SPACE in left or has_weights(mark),
        lambda mark: not all(line.count(mark) == line.count(f"{mark} ") for line in last),  # as in "Paris, France"
    ]
    left = [mark for mark in rows if even[mark]]
    for test in tests:
        left = (left[1:] and [mark for mark in left if test(mark)]) or left
    if left[1:]:
        choices = (
            Suggestion({"separator": _WORDS.get(m, m)}, f"the first cell is {shown(rows[m][-1][0])}") for m in left
        )
        raise InvalidInput(f"the lines can be split at {' or '.join(map(repr, left))}", *choices)
    return next(iter(left), SPACE)


def _has_other_marks(header: str, mark: str) -> bool:
    return mark == SPACE and any(other in header for other in ";,|")


def _is_between_quotes(separator: str, lines: list[str]) -> bool:
    """Say whether most lines have quoted cells, and a separator at each end of them."""
    mark = re.escape(separator)
    bare, padding = ('[^" \t;,|]*+', "") if separator == SPACE else (f'[^"{mark}]*+', " *")
    cell = f'(?:{padding}"(?:[^"]|"")*+"{padding}|{bare})'
    line = re.compile(f"(?:{cell}{mark})++{cell}")
    return 2 * sum('"' in one and bool(line.fullmatch(one)) for one in lines) > len(lines)
