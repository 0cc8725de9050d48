"""The options that a reader is given."""

import codecs
from dataclasses import dataclass, field, replace
from typing import get_args

from schatten_readers.notes import Notes
from schatten_readers.patterns import groups_of
from schatten_readers.read_as import READING_OPTIONS, Layout, ReadAs
from schatten_readers.schema import Schema
from schatten_readers.symmetry import Symmetry
from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import AHEAD, LATEST, named_time, require_time_format

Partition = tuple[tuple[str, str | None], ...]
"""The columns that a file's folders hold, outermost first, each with its one value."""

ROLES = ("row", "col", "delta", "time")
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
LONGEST_OPTION = 10_000  # characters

_NOT_FOR_FILES = ("punycode", "idna", "undefined", "unicode-escape", "raw-unicode-escape")


@dataclass(frozen=True)
class Options(ReadAs):
    """The user's options, and what the caller knows about the input and the matrix."""

    spec: Spec
    timed: bool = False
    """The matrix has windows, so a column may be the time."""
    time: int | None = None
    """The time of every update, whatever its columns say."""
    latest: int = LATEST
    """No update's time may be past this."""
    media_type: str = ""
    limit: int | None = None
    """The limit on the bytes after decompression."""
    content_encoding: str = ""
    is_file: bool = False
    """The input is a whole file, and not one of a stream's many batches."""
    written: float | None = None
    """When a file was last changed. A time with no year lies in the twelve months before that, or else before now."""
    stream: Schema | None = None
    """The schema of the stream that the input is a batch of."""
    partition: Partition = ()
    first_row: int | None = 0
    """The first row's number, if the table is one part of the matrix. None where parts are read side by side."""
    stacked: Symmetry | None = None
    """For a symmetric matrix, the check that all such parts share. The caller finishes it after the last part."""
    notes: Notes = field(default_factory=Notes, compare=False)

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            _require_plain(name, value)
        if self.base not in (None, 0, 1):
            raise InvalidInput(f"base must be 0 or 1, not {self.base!r}")
        if self.base and self.text:
            raise InvalidInput("base does not apply to text keys: leave it out")
        if self.layout not in (None, *get_args(Layout)):
            raise InvalidInput(f"layout must be updates or dense, not {shown(self.layout)}")
        if self.decimal not in (None, ".", ","):
            raise InvalidInput(f"decimal must be . or , and not {shown(self.decimal)}")
        if self.select and (self.columns is not None or self.layout == "dense"):
            other = "layout dense" if self.columns is None else "columns"
            raise InvalidInput(f"select names the row and the col itself, so it cannot go with {other}: leave one out")
        if self.header is False and self.by_name and self.pattern is None:
            raise InvalidInput("columns by name need a header: give them by position, as in row,col,-,delta")
        require_time_format(self.time_format)
        self._require_valid_columns()
        if self.separator is not None:
            _require_separator(self.separator)
        if self.encoding is not None:
            _require_encoding(self.encoding)
        if self.pattern is not None and not ({"row", "col"} <= set(groups_of(self.pattern)) or self.select):
            raise InvalidInput(
                r"pattern needs one group named row and one named col, as in (?P<row>\S+) to (?P<col>\S+)"
            )

    def _require_valid_columns(self) -> None:
        """Refuse a `columns` that could fit no table."""
        if self.columns is None:
            return
        if self.by_name and not all(name for _, name in self.column_items):
            raise InvalidInput(f"columns is {shown(self.columns)}, but each role needs a name, as in row:src,col:dst")
        roles = [role for role, _ in self.column_items if role != "-" or self.by_name]
        may_name_vectors = self.by_name and (self.spec.traits.takes_rows or self.layout == "dense")
        needed = {"delta"} if may_name_vectors and "delta" in roles else {"row", "col"}
        if not needed <= set(roles) <= set(ROLES) or len(set(roles)) < len(roles):
            raise InvalidInput(
                f"columns is {shown(self.columns)}, but must list row, col, and at most one delta and one time: by "
                "position, as in row,col,-,delta, or by name, as in row:src,col:dst"
            )

    @property
    def schema(self) -> Schema:
        return self.stream or Schema()

    @property
    def reads_times(self) -> bool:
        return self.timed and self.time is None

    @property
    def has_expressions(self) -> bool:
        return bool(self.where or self.select)

    @property
    def text(self) -> bool:
        return self.spec.keys == "text"

    @property
    def by_name(self) -> bool:
        return ":" in (self.columns or "")

    @property
    def by_position(self) -> bool:
        return self.columns is not None and not self.by_name

    @property
    def column_items(self) -> list[tuple[str, str]]:
        """Return each item of `columns` as a role and a name. By position, the names are empty."""
        items = [] if self.columns is None else [item.partition(":") for item in self.columns.split(",")]
        return [(role.strip().lower(), name.strip()) for role, _, name in items]

    def with_empty_notes(self) -> "Options":
        """Return the options with no notes yet, for reading the same input again."""
        return replace(self, notes=Notes())

    def with_schema(self) -> "Options":
        """Return the options with a schema that all the parts of one input share."""
        return self if self.stream else replace(self, stream=Schema())

    def require_no_expressions(self, what: str) -> None:
        if self.has_expressions:
            raise InvalidInput(f"{'where' if self.where else 'select'} needs records with fields, and this is {what}")

    def with_windows(self, now: float, time: object = None) -> "Options":
        """Return the options for a matrix with windows. `time` is that of every update, if it is given."""
        latest = min(int(now) + AHEAD, LATEST)
        seconds = None if time is None else named_time("time", time, self.time_format)
        if seconds is not None and seconds > latest:
            raise InvalidInput(f"time {shown(time)} is more than an hour ahead of the clock")
        return replace(self, timed=True, time=seconds, latest=latest)

    def next_row(self) -> int:
        """Return the number of the next row of a table whose lines are the matrix's rows."""
        if self.first_row is None and not self.spec.traits.takes_rows:
            raise InvalidInput(
                "this is one of several parts of a matrix's rows, and the others' lengths are not known here",
                Suggestion({"kind": "rows"}, "it needs no row's number"),
            )
        if self.first_row and not self.spec.traits.takes_rows:
            self.notes.warn("the files of a folder were put one below another: to add them up, name each")
        return (self.first_row or 0) + self.notes.height


def _require_plain(name: str, value: object) -> None:
    wanted = READING_OPTIONS[name].plain_type
    if wanted is str and not isinstance(value, str):
        raise InvalidInput(f"{name} must be one string, not {shown(value)}")
    if wanted is bool and value not in (None, True, False):
        raise InvalidInput(f"{name} must be true or false, not {shown(value)}")
    if isinstance(value, str) and len(value) > LONGEST_OPTION:
        raise InvalidInput(f"{name} may have up to {LONGEST_OPTION:,} characters")


def _require_separator(separator: str) -> None:
    is_mark = len(separator) == 1 and separator.isascii() and not separator.isalnum() and separator not in '"\r\n\0'
    if not (is_mark or separator in (*SEPARATOR_NAMES, "::")):
        raise InvalidInput(f"separator must be one mark such as ; or else tab, space or ::, not {shown(separator)}")


def _require_encoding(encoding: str) -> None:
    try:
        if codecs.lookup(encoding).name in _NOT_FOR_FILES:
            raise LookupError
        " ".encode(encoding)
    except (LookupError, ValueError):
        raise InvalidInput(f"encoding {shown(encoding)} is not one such as utf-8, cp1252 or shift_jis") from None
