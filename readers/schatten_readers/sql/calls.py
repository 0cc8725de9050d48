"""What the child process is asked, and what it answers."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from schatten_readers.text.numerals import Notation
from schatten_sketches.arrays import Array


class Parsed(NamedTuple):
    fields: Mapping[str, str] = MappingProxyType({})
    """The names of the fields that are used, each with the last option that uses it."""
    roles: tuple[str, ...] = ()
    """Those that `select` gives."""


class Evaluation(NamedTuple):
    where: str | None
    select: str | None
    table: Any
    """An Arrow table with a column for each field, named 0, 1 and so on, and a last one that numbers the records."""
    notation: Notation
    blanks: tuple[str, ...]
    """The texts that mean "no value"."""


class Outcome(NamedTuple):
    kept: Array
    """The numbers of the records that meet `where`, in order."""
    columns: dict[str, Any]
    """What `select` gives for them, by role."""
    has_failed: Array
    """For each record, whether an expression could not be evaluated."""
    first_failure: str
