"""The start of a table, in whatever format, and what its columns seem to hold."""

import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from itertools import chain
from typing import Any, Literal

from schatten_sketches.errors import InvalidInput, TooLarge, printable, shown
from schatten_sketches.timeline.times import looks_like_time

RECORDS = 200  # in a sample
MAX_COLUMNS = 1 << 20
MAX_FIELDS = 4096  # of records that name their own

Convert = Callable[[list[Any]], list[Any]]
Holds = Literal["indices", "numbers", "names", "times", "spans", "vectors", "other"]

# Seconds, milli-, micro- and nanoseconds from 1990 to 2100, and dates written as 20240131.
_TIME_RANGES = [(6.3e8 * 1000**n, 4.2e9 * 1000**n) for n in range(4)] + [(19700101, 21001231)]
_QUANTITY = re.compile(r"[-+$€£ ]*[0-9]+([.,][0-9]+)? ?(%|[$€£]|[kKMG]?B|[kKM]|ms|s)?")
_ADDRESS = re.compile(r"[0-9]+(\.[0-9]+){3}|[0-9a-fA-F]*(:[0-9a-fA-F]*){2,}|[^@\s]+@[^@\s]+")
_UNSET = re.compile(r"(0|-1|0\.0*)$|1970-01-01|1969-12-31|000[01]-0[01]-0[01]|1899-12-3|1601-01-01|01.01.1970")
_PORTS = {21, 22, 23, 25, 53, 80, 110, 123, 143, 443, 445, 993, 3306, 3389, 8080, 8443}
_VECTOR = re.compile(r"[\[{(]\s*[-+.0-9][-+.0-9eE]*([,\s]+[-+.0-9][-+.0-9eE]*)+[,\s]*[\]})]")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")


@dataclass(eq=False)
class Column:
    position: int
    name: str
    """Empty where the table has no header."""
    fetch: Callable[[], list[Any]]
    """Its first values, in Python's types. Numeric strings have been converted to numbers."""
    typed: Holds | None = None
    """What its type says, in a format that has types. "numbers" may also be indices or times."""
    period: str | None = None
    """The numpy unit in which it counts times, if it holds the periods of pandas."""
    folder: tuple[str | None, str | None] | None = None
    """For a column that a folder's name holds: its one value, and that value as a date or a time of day."""

    @cached_property
    def values(self) -> list[Any]:
        return self.fetch()

    @cached_property
    def numbers(self) -> list[int | float]:
        return [value for value in self.values if isinstance(value, int | float)]

    @cached_property
    def is_numeric(self) -> bool:
        return self.typed == "numbers" if self.typed else self.mostly(lambda value: isinstance(value, int | float))

    @property
    def has_names(self) -> bool:
        is_text = self.typed == "names" if self.typed else self.mostly(lambda value: isinstance(value, str))
        return is_text and not self.is_vector

    @cached_property
    def is_vector(self) -> bool:
        return self.typed == "vectors" or (self.typed in (None, "names") and self.mostly(_is_vector))

    @cached_property
    def width(self) -> int:
        """Return the commonest length of its vectors, or 0 if the sample shows none."""
        vectors = filter(_is_vector, self.values)
        lengths = [len(re.findall(r"[-+.0-9eE]+", x) if isinstance(x, str) else x) for x in vectors]
        return statistics.mode(lengths or [0])

    @property
    def has_quantities(self) -> bool:
        """Say whether most values are amounts written as text, perhaps with a unit or a currency."""
        return self.mostly(lambda value: isinstance(value, str) and bool(_QUANTITY.fullmatch(value)))

    @cached_property
    def index_share(self) -> float:
        return sum(x >= 0 and x % 1 == 0 for x in self.numbers) / len(self.numbers) if self.numbers else 1.0

    @cached_property
    def holds(self) -> Holds:
        if self.is_numeric:
            known = [x for x in self.numbers if x]  # some logs write 0 for an unknown time
            if known and any(low <= min(known) and max(known) <= high for low, high in _TIME_RANGES):
                return "times"
            return "indices" if self.index_share >= 0.9 else "numbers"
        if self.typed not in (None, "names"):
            return self.typed
        if self.mostly(lambda value: isinstance(value, date) or (isinstance(value, str) and looks_like_time(value))):
            return "times"
        return "names" if self.has_names else "vectors" if self.is_vector else "other"

    @property
    def is_blank(self) -> bool:
        return all(value is None or (isinstance(value, str) and value in ("", "-")) for value in self.values)

    @property
    def is_unset(self) -> bool:
        """Say whether a column of times has zeros, or the first day of 1970, in half of its records or more."""

        def is_set(value: Any) -> bool:
            return not _UNSET.match(str(value))

        return bool(self.values) and not self.mostly(is_set)

    @property
    def counts_records(self) -> bool:
        return len(self.values) > 2 and any(self.values == list(range(n, n + len(self.values))) for n in (0, 1))

    @property
    def has_addresses(self) -> bool:
        return self.has_names and self.mostly(lambda value: isinstance(value, str) and bool(_ADDRESS.fullmatch(value)))

    @property
    def has_ports(self) -> bool:
        """Say whether an unnamed column holds mostly well-known or ephemeral ports. False for a named column."""
        ports = [] if self.name else [x for x in self.numbers if x in _PORTS or 32_768 <= x < 65_536]
        return bool(ports) and len(ports) > 0.8 * len(self.numbers)

    def mostly(self, test: Callable[[Any], bool]) -> bool:
        """Say whether most values pass a test.

        A dash may mean "no value", so it counts only if there is nothing else.
        """
        known = [value for value in self.values if value is not None]
        present = [value for value in known if not (isinstance(value, str) and value == "-")] or known
        return 2 * sum(map(test, present)) > len(present)

    def __str__(self) -> str:
        if self.name:
            return f"'{printable(self.name[:40])}'"
        return f"the {_ORDINALS[self.position]} column" if self.position < 9 else f"column {self.position + 1}"


def _is_vector(value: Any) -> bool:
    if isinstance(value, str):  # as pandas, numpy and PostgreSQL write one in a cell
        return value.startswith(("[", "{", "(")) and bool(_VECTOR.fullmatch(value))
    return isinstance(value, list) and bool(value) and type(value[0]) in (int, float)


@dataclass(frozen=True)
class Sample:
    columns: list[Column]
    """The columns that have a name or a value."""
    width: int
    """The count of all the columns, empty ones too. Those in the names of folders come after them."""
    has_header: bool
    length: int | None = None
    """The length of the whole table, where that is known."""
    labels: Column | None = None
    """The labels of the rows, where the format has a place for them."""
    is_matrix: bool = False
    """The format says that the table is the matrix itself."""
    ordered: bool = False
    """The format says that a list of updates is row, col, delta and time, in that order."""
    fields_of: str | None = None
    """The format, if each record names its own fields. They have no order, and later records may have others."""
    undirected: bool = False
    log: str | None = None
    """The type of log, if the table is one. Each record of a log counts 1."""

    def __post_init__(self) -> None:
        require_few_columns(self.width)

    @property
    def own(self) -> list[Column]:
        return [column for column in self.columns if not column.folder]

    def named(self, name: str, option: str) -> Column:
        """Return the column that an option names. One with no name is called column0, column1 and so on."""
        matches = [c for c in self.columns if name == (c.name or f"column{c.position}")]
        matches = matches or [c for c in self.columns if c.name.casefold() == name.casefold()]
        matches = [column for column in matches if not column.folder] or matches
        if not matches and self.fields_of:
            matches = [Column(-1, name, list)]
        if len(matches) != 1:
            names = listed(c.name or f"column{c.position}" for c in self.columns)
            count = f"{len(matches)} columns have" if matches else "no column has"
            raise InvalidInput(f"{option} names {shown(name)}, but {count} that name: the table has {names}")
        return matches[0]


def sample_of_fields(records: Sequence[Mapping[str, Any]], fields_of: str, convert: Convert) -> Sample:
    """Return the sample of records that name their own fields. `convert` turns a field's numerals into numbers."""

    def values_of(name: str) -> list[Any]:
        return convert([record[name] for record in records if name in record])

    names = list(dict.fromkeys(chain.from_iterable(records)))[:MAX_FIELDS]
    columns = [Column(position, name, partial(values_of, name)) for position, name in enumerate(names)]
    return Sample(columns, len(columns), has_header=True, fields_of=fields_of)


def require_few_columns(width: int) -> None:
    if width > MAX_COLUMNS:
        raise TooLarge(f"the table has {width:,} columns, past the limit of {MAX_COLUMNS:,}")


def listed(items: Iterable[object], most: int = 12) -> str:
    names = [printable(str(item)[:42]) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
