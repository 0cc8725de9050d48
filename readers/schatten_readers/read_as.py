"""The options with which a user says how an input is read.

This is their only declaration. The keywords in Python, the flags, the query parameters and a matrix's `reading` are all
made from it. It imports nothing heavy, so that `schatten --help` is quick.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, NamedTuple, get_args

Layout = Literal["updates", "dense"]


@dataclass(frozen=True, kw_only=True)
class ReadAs:
    columns: Annotated[str | None, "By position, as row,col,-,delta; or by name, as row:src,col:dst."] = None
    header: Annotated[bool | None, "Whether the first record names the columns."] = None
    where: Annotated[str | None, "Only the records that meet this SQL condition, as in status >= 400."] = None
    select: Annotated[str | None, "In place of columns, SQL such as: src as row, dst || ':' || port as col."] = None
    pattern: Annotated[str | None, "A regular expression with groups named row, col, delta, time."] = None
    layout: Annotated[Layout | None, "With dense, a table is the matrix itself."] = None
    base: Annotated[int | None, "The first index: 0, but 1 in Matrix Market."] = None
    time_format: Annotated[str | None, "A strptime pattern, or s, ms, us, ns or spreadsheet."] = None
    separator: Annotated[str | None, "What stands between the cells: a character, tab, space or ::."] = None
    decimal: Annotated[str | None, "The decimal mark: . or ,"] = None
    encoding: Annotated[str | None, "The text's encoding, such as cp1252. UTF-8, 16 and 32 need none."] = None
    skip_bad_lines: Annotated[bool, "Leave out lines that cannot be read."] = False

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        values = {name: getattr(self, name) for name in READING_OPTIONS}
        return {name: value for name, value in values.items() if value is not READING_OPTIONS[name].default}


class ReadingOption(NamedTuple):
    annotation: Any
    meaning: str
    default: Any

    @property
    def plain_type(self) -> type:
        """Return the type of a value in JSON."""
        return next((kind for kind in (bool, int) if self.annotation in (kind, kind | None)), str)


READING_OPTIONS = {
    field.name: ReadingOption(get_args(field.type)[0], get_args(field.type)[1], field.default)
    for field in fields(ReadAs)
}
EXPRESSIONS = ("where", "select")
"""The options that are SQL. Whoever may only send updates must not run any, so a query string cannot have them."""


def format_options(reading: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that bear on a source's format. If they change, it is inferred anew."""
    return {name: value for name, value in reading.items() if name not in ("skip_bad_lines", "where", "time_format")}


def merged(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the given options, with those of a matrix for the rest. `columns` and `select` replace each other."""
    given = {name: value for name, value in given.items() if value is not None}
    replaced = ("columns", "select") if given.get("columns") or given.get("select") else ()
    return {name: value for name, value in defaults.items() if name not in replaced} | given
