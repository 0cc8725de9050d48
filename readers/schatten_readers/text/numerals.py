"""Numbers as people and programs write them in a cell."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from schatten_sketches.errors import InvalidInput, Suggestion, shown

_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
PLAIN_NUMERAL = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_PLAIN = re.compile(PLAIN_NUMERAL)
_NUMERIC = re.compile(
    r"[+\-−]?[.,]?[0-9][0-9.,'’\u00a0\u202f]*([eEdD][+-]?[0-9]+)?|[+-]?(nan|inf|infinity)|na|n/a|null", re.I
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{groups}'’ \u00a0\u202f][0-9]{{3}})+(\{mark}[0-9]*)?")
    for mark, groups in ((".", ","), (",", "."))
}
_ADDRESS = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){3}")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # thousands, or three decimals


class Notation(NamedTuple):
    """How a table writes its numbers. By default it is as programs do."""

    mark: str | None = "."
    """The decimal mark, or None while no number has shown it."""
    is_grouped: bool = False
    """Digits may stand in groups of three."""
    doubts_point: bool = False
    """With no mark known, 1.234 may well be a thousand, as in a table with semicolons."""

    @property
    def takes_points(self) -> bool:
        return self.mark == "." or (self.mark is None and not self.doubts_point)


PLAIN = Notation()


def is_numeric(cell: str) -> bool:
    """Say whether a cell is meant as a number, though it may not be a valid one."""
    return bool(_NUMERIC.fullmatch(cell))


def is_count(cell: str) -> bool:
    """Say whether a cell is plain digits, no more than an index has."""
    return cell.isascii() and cell.isdigit() and len(cell) < 20


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that shows it unambiguously, or None."""
    for cell in cells:
        if ("." in cell or "," in cell) and not (_EITHER.fullmatch(cell) or _ADDRESS.fullmatch(cell)):
            fitting = [mark for mark in ".," if _plain(cell, mark, is_grouped=True)]
            if len(fitting) == 1:
                return fitting[0]
    return None


def _plain(cell: str, mark: str, is_grouped: bool) -> str | None:
    """Return a numeral as Python writes it, or None if it is no numeral with this decimal mark."""
    text = cell.strip().replace("−", "-").lower().replace("d", "e")  # Fortran writes 1D+3
    if is_grouped and _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^0-9+\-\{mark}]", "", text)
    if mark == ",":
        text = text.translate(str.maketrans(".,", ",."))
    return text if _PLAIN.fullmatch(text) else None


def parse(cell: str, notation: Notation = PLAIN) -> int | float | None:
    """Return the number in a cell, or None. Raise `InvalidInput` if it may be either of two."""
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if notation.mark is None and _EITHER.fullmatch(cell) and ("," in cell or notation.doubts_point):
        point, comma = (
            Suggestion({"decimal": mark}, f"it is {parse(cell, Notation(mark, True))}") for mark in (".", ",")
        )
        raise InvalidInput(
            f"{shown(cell)} may mean thousands or decimals", *[comma, point][:: 1 if notation.doubts_point else -1]
        )
    text = _plain(cell, notation.mark or decimal_mark([cell]) or ".", notation.is_grouped)
    return None if text is None else int(text) if _INTEGER.fullmatch(text) else float(text)


def values_of(cells: list[str]) -> list[int | float | str | None]:
    """Convert a sample's numeric cells to numbers. An empty cell, or an invalid number, becomes None."""
    notation = Notation(decimal_mark(cells) or ".", is_grouped=True)

    def value(cell: str) -> int | float | str | None:
        if cell and (not is_numeric(cell) or _ADDRESS.fullmatch(cell)):
            return cell
        number = parse(cell, notation)
        return cell if number is None and cell.count(".") > 1 else number  # a date, or a version

    return [int(cell) if _INTEGER.fullmatch(cell) else value(cell) for cell in cells]


def unquoted(value: object) -> object:
    """Return the number that a JSON string spells, or else the value as it is."""
    number = parse(value) if isinstance(value, str) else None
    return value if number is None else number
