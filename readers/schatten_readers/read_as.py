"""The options with which a user says how an input is read.

This is their only declaration. The keywords in Python, the flags, the query parameters and a matrix's `reading` are all
made from it. It imports nothing heavy, so that `schatten --help` is quick.
"""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, NamedTuple, get_args

Layout = Literal["updates", "dense"]


@dataclass(frozen=True, kw_only=True)
class ReadAs:
    base: Annotated[int | None, "The first index: 0, but 1 in Matrix Market."] = None
    columns: Annotated[str | None, "By position, as row,col,-,delta; or by name, as row:src,col:dst."] = None
    layout: Annotated[Layout | None, "With dense, a table is the matrix itself."] = None
    time_format: Annotated[str | None, "A strptime pattern, or s, ms, us, ns or spreadsheet."] = None
    skip_bad_lines: Annotated[bool, "Leave out lines that cannot be read."] = False
    pattern: Annotated[str | None, "A regular expression with groups named row, col, delta, time."] = None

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
