"""The options that a reader is given, and the notes that it reports back."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, get_args

from schatten_readers.patterns import groups_of
from schatten_readers.read_as import Layout, ReadAs
from schatten_readers.symmetry import Symmetry
from schatten_sketches.errors import InvalidInput, Suggestion, shown, with_suggestions
from schatten_sketches.findings.finding import NO_NAMES, ColumnNames
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import AHEAD, LATEST, named_time, require_time_format

Partition = tuple[tuple[str, str | None], ...]
"""The columns that a file's folders hold, outermost first, each with its one value."""

COLUMN_NAMES = "column names"  # stored among the guesses, in the place of a form
SHOWN = 3  # skipped lines whose errors are shown
MAX_WARNINGS = 5


class ReadWarning(NamedTuple):
    """A warning about something that was assumed, with the options that would give the other readings."""

    text: str
    suggestions: tuple[Suggestion, ...] = ()


@dataclass
class Notes:
    """What a reader reports about an input. It is filled in as the input is read."""

    description: str = ""
    """This describes the first reading that was chosen."""
    column_names: ColumnNames = NO_NAMES
    """Those of the first table of updates that had any."""
    guessed: bool = False
    warnings: list[ReadWarning] = field(default_factory=list)
    skipped: int = 0
    first_skipped: list[str] = field(default_factory=list)
    keyless: int = 0
    """The records that were left out because their row or col says "no value"."""
    has_plausible_time: bool = False
    has_outlier_time: bool = False
    height: int = 0
    """The count of rows read so far, if the table is a dense matrix."""

    def warn(self, text: str, *suggestions: Suggestion) -> None:
        warning = ReadWarning(text, suggestions)
        if warning not in self.warnings and len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(warning)

    def name_columns(self, names: ColumnNames) -> None:
        self.column_names = names if self.column_names == NO_NAMES else self.column_names

    def skip(self, error: InvalidInput, count: int = 1) -> None:
        self.skipped += count
        self.first_skipped = [*self.first_skipped, error.cause][:SHOWN]

    def include(self, other: "Notes") -> None:
        self.description, self.guessed = self.description or other.description, self.guessed or other.guessed
        self.name_columns(other.column_names)
        for warning in other.warnings:
            self.warn(warning.text, *warning.suggestions)
        self.skipped, self.keyless = self.skipped + other.skipped, self.keyless + other.keyless
        self.first_skipped = [*self.first_skipped, *other.first_skipped][:SHOWN]

    @property
    def skipping(self) -> str:
        return f"skipped {self.skipped:,} bad line{'s' * (self.skipped != 1)}: {'; '.join(self.first_skipped)}"

    @property
    def left_out(self) -> list[str]:
        keyless = f"left out {self.keyless:,} record{'s' * (self.keyless != 1)} with no value for the row or col"
        return [keyless] * bool(self.keyless) + [self.skipping] * bool(self.skipped)

    @property
    def note(self) -> str:
        """Return the guesses and the warnings, if there are any."""
        said = [self.description] * self.guessed + [with_suggestions(*warning) for warning in self.warnings]
        return ". ".join(said + self.left_out)


@dataclass(frozen=True)
class Guesses:
    """The stored guess for each form of table, so that a stream is read the same way however it is batched."""

    recall: Callable[[str], str | None]
    """Looks up what earlier batches have guessed."""
    made: dict[str, str] = field(default_factory=dict)

    def of(self, form: str) -> str | None:
        return self.made.get(form) or self.recall(form)

    def name_columns(self, names: ColumnNames) -> None:
        """Keep the first names that a stream gives its columns. They are forgotten with the guesses."""
        if names != NO_NAMES and self.of(COLUMN_NAMES) is None:
            self.made[COLUMN_NAMES] = json.dumps(names)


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
    separator: str | None = None
    """The separator that joined a workbook's cells. A single column may still have another within its cells."""
    limit: int | None = None
    """The limit on the bytes after decompression."""
    content_encoding: str = ""
    is_file: bool = False
    """The input is a whole file, and not one of a stream's many batches."""
    guesses: Guesses | None = None
    """None unless the input goes to a matrix in a service."""
    partition: Partition = ()
    first_row: int | None = 0
    """The first row's number, if the table is one part of the matrix. None where parts are read side by side."""
    stacked: Symmetry | None = None
    """For a symmetric matrix, the check that all such parts share. The caller finishes it after the last part."""
    notes: Notes = field(default_factory=Notes, compare=False)

    def __post_init__(self) -> None:
        if self.columns is not None and not isinstance(self.columns, str):
            raise InvalidInput(f"columns must be one string, such as 'row,col,-,delta', not {shown(self.columns)}")
        if self.base not in (None, 0, 1):
            raise InvalidInput(f"base must be 0 or 1, not {self.base!r}")
        if self.base and self.text:
            raise InvalidInput("base does not apply to text keys: leave it out")
        if self.layout not in (None, *get_args(Layout)):
            raise InvalidInput(f"layout must be updates or dense, not {shown(self.layout)}")
        require_time_format(self.time_format)
        if self.pattern is not None:
            groups_of(self.pattern)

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
