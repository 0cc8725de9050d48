"""The row and the col of a log, whose many fields name the two ends of a connection or a request."""

import re
from collections.abc import Sequence

from schatten_readers.sample import Column
from schatten_readers.sniff import names

_OF_AN_ADDRESS = re.compile(r"ip|addr|^[sd]a$|^id(orig|resp)h$")


def endpoints(columns: Sequence[Column]) -> dict[str, Column]:
    """Return the row and col columns by role, or {} if the names do not settle both."""
    by_end: dict[str | None, list[Column]] = {}
    for column in columns:
        if column.holds in ("names", "indices") or column.is_blank:
            by_end.setdefault(names.end_of(column.name), []).append(column)
    for ends in names.PAIRS:
        if all(end in by_end for end in ends):
            row, col = (_likeliest(by_end[end]) for end in ends)
            return {"row": row, "col": col} if row and col else {}
    return {}


def _likeliest(columns: list[Column]) -> Column | None:
    def rank(column: Column) -> tuple[int, ...]:
        word = names.plain(column.name)
        is_filled = sum(value not in (None, "-") for value in column.values) > len(column.values) / 2
        is_plain = "ip" in word or "path" in word or "stem" in word
        return is_filled, is_plain, column.has_addresses, "client" in word, -column.name.count("."), -len(word)

    best, *others = sorted(columns, key=rank, reverse=True)
    return None if others and rank(others[0]) == rank(best) else best


def are_addresses(row: Column, col: Column) -> bool:
    """Say whether both keys are addresses, so that a dash among them cannot be a name.

    Columns that are named row and col are taken as they are, since a client sends those after its own reading.
    """

    def is_one(column: Column) -> bool:
        by_name = names.end_of(column.name) and _OF_AN_ADDRESS.search(names.plain(column.name))
        return bool(by_name) or column.has_addresses or (column.is_blank and (row.has_addresses or col.has_addresses))

    return (row.name, col.name) != ("row", "col") and is_one(row) and is_one(col)
