"""A reading: what each column of a table is for. `sniff` decides it, and `decode` follows it."""

from dataclasses import dataclass

from schatten_readers.sample import Column
from schatten_sketches.errors import Suggestion

UNDIRECTED = "undirected"
UNKNOWN_PERIOD = "?"
NAMES = Suggestion({"keys": "text"}, "most keys are names")


@dataclass(frozen=True)
class Reading:
    roles: list[tuple[str, Column]]
    """A list of updates has "row" and "col", and perhaps "delta", "time" and its parts, "direction" and "deleted".
    A matrix has "value" many times or "vector" once, and perhaps "label" and "time".
    """
    mirrored: bool = False
    has_dashes: bool = False
    """A dash means "no value". A record with one as its row or col is left out, and one as a delta counts as 0."""
    time_by_looks: bool = False
    """The time was recognised by its values alone, so a value that does not look like one is no time."""
    is_log: bool = False
    """Its first records were a log's, so a count of bytes in a later one is no weight."""

    def column(self, role: str) -> Column | None:
        return next((column for own, column in self.roles if own == role), None)

    @property
    def is_dense(self) -> bool:
        return any(role in ("value", "vector") for role, _ in self.roles)
