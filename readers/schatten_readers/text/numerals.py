"""Numbers as people and programs write them in a cell."""

import re
from collections.abc import Iterable

from schatten_sketches.errors import shown

_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_NUMERIC = re.compile(
    r"[+\-−]?[.,]?[0-9][0-9.,'’\u00a0\u202f]*([eEdD][+-]?[0-9]+)?|[+-]?(nan|inf|infinity)|na|n/a|null", re.I
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{groups}'’ \u00a0\u202f][0-9]{{3}})+(\{mark}[0-9]*)?")
    for mark, groups in ((".", ","), (",", "."))
}
_ADDRESS = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){3}")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # thousands, or three decimals


def is_numeric(cell: str) -> bool:
    """Say whether a cell is meant as a number, though it may not be a valid one."""
    return bool(_NUMERIC.fullmatch(cell))


def is_count(cell: str) -> bool:
    """Say whether a cell is plain digits, no more than an index has."""
    return cell.isascii() and cell.isdigit() and len(cell) < 20


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that shows it unambiguously, or None."""
    for cell in cells:
        if not is_numeric(cell) or _EITHER.fullmatch(cell):
            continue
        marks = re.findall("[.,]", cell)
        if marks:
            return marks[-1] if marks.count(marks[-1]) == 1 else ",."[marks[-1] == ","]
    return None


def parse(cell: str, mark: str | None, lenient: bool) -> int | float:
    """Return the number in a cell. Only with `lenient` may it have commas and groups of digits.

    The message of a `ValueError` is written to follow the name of the column.
    """
    if _INTEGER.fullmatch(cell):
        return int(cell)
    text = cell.replace("−", "-")
    if lenient:
        if _EITHER.fullmatch(text) and (mark is None if "," in text else mark == "," and "." in text):
            raise ValueError(f"{shown(cell)} may mean thousands or decimals: write numbers without grouping, as 1234.5")
        if _GROUPED[mark or "."].fullmatch(text):
            text = re.sub(rf"[^0-9+\-\{mark or '.'}]", "", text)
        if mark == "," and "." not in text:
            text = text.replace(",", ".")
    if _INTEGER.fullmatch(text):
        return int(text)
    if _PLAIN.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    raise ValueError(f"{shown(cell)} is not a finite number" if cell else "is empty: fill it in, or remove the line")


def values_of(cells: list[str]) -> list[int | float | str | None]:
    """Convert a sample's numeric cells to numbers. An empty cell, or an invalid number, becomes None."""
    mark = decimal_mark(cell for cell in cells if not _ADDRESS.fullmatch(cell))

    def value(cell: str) -> int | float | str | None:
        if cell and (not is_numeric(cell) or _ADDRESS.fullmatch(cell)):
            return cell
        try:
            return parse(cell, mark, lenient=True)
        except ValueError:
            return cell if cell.count(".") > 1 else None  # a date, or a version

    return [int(cell) if _INTEGER.fullmatch(cell) else value(cell) for cell in cells]


def unquoted(value: object) -> object:
    """Return the number that a JSON string spells, or else the value as it is."""
    try:
        return parse(value.strip(), ".", lenient=False) if isinstance(value, str) else value
    except ValueError:
        return value
