"""What was inferred from the start of a stream, so that the rest is read alike however it is cut into batches."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import xxhash

from schatten_sketches.findings.finding import NO_NAMES, ColumnNames

# Matrices store these keys, and those that `key_of` makes. So they are part of the data directory's format.
FORMAT, LAYOUT, ITEMS, MESSAGES, COLUMN_NAMES = "log", "layout", "items", "messages", "column names"
_OF_A_SOURCE = (FORMAT, LAYOUT, ITEMS, MESSAGES)


def key_of(*traits: object) -> str:
    return xxhash.xxh3_64_hexdigest(repr(traits).encode(errors="replace"))


def keys_of_source(source: str) -> list[str]:
    return [f"{key}/{source}" for key in _OF_A_SOURCE]


def is_shared(key: str) -> bool:
    return "/" not in key


@dataclass(frozen=True)
class Schema:
    """A set of decisions, each of which is made once. A file has its own, and a matrix in a service stores one."""

    stored: Callable[[str], str | None] = dict[str, str]().get
    source: str = ""
    """The source that the input comes from. It has a format of its own, and shares the rest with its matrix."""
    added: dict[str, str] = field(default_factory=dict)
    """The decisions that are new. The caller stores them if the input is accepted."""

    def get(self, key: str) -> str | None:
        key = self._own(key)
        return self.added.get(key) or self.stored(key)

    def fix(self, key: str, value: str) -> None:
        """Make a decision, unless it has been made."""
        if self.get(key) is None:
            self.added[self._own(key)] = value

    def name_columns(self, names: ColumnNames) -> None:
        if names != NO_NAMES:
            self.fix(COLUMN_NAMES, json.dumps(names))

    def _own(self, key: str) -> str:
        return f"{key}/{self.source}" if self.source and key in _OF_A_SOURCE else key
