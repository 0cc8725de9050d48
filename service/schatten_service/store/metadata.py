"""What is stored of a matrix besides its sums: its settings, and what its batches have told.

A batch may tell things, such as how far a source has been read. They lie in the batch's own record in the log, so they
count exactly if the batch does.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from schatten_service.store.log import Record
from schatten_sketches.errors import Conflict

# Each name begins with one of these. A guess is for a form of table, and an offset for one partition of a topic.
GUESS, POSITION, TOPIC, OFFSET = "guess/", "position/", "topic/", "offset/"


class Change(NamedTuple):
    """A batch's change to one fact. The batch counts only if the fact is then as `before` says.

    None stands for a fact that is not there.
    """

    name: str
    before: Any
    after: Any


class Outdated(Conflict):
    """A fact is no longer as a batch expected."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name} has changed meanwhile")


@dataclass
class Facts:
    version: int = 0
    """They include all that was told by the batches up to this one. That may be later than the saved sums."""
    updated: float | None = None
    """When the last batch with an update came."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    told: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_json(cls, text: str | None) -> "Facts":
        return cls(**json.loads(text or "{}"))

    def to_json(self) -> str:
        return json.dumps(vars(self))

    def named(self, prefix: str) -> dict[str, Any]:
        """Return the facts of one sort, by the rest of their names. Any thread may ask."""
        told = self.told.copy()
        return {name.removeprefix(prefix): value for name, value in told.items() if name.startswith(prefix)}

    def guess(self, form: str) -> str | None:
        """Return what the matrix remembers of a form of table."""
        return self.told.get(GUESS + form)

    def without(self, names: Collection[str]) -> dict[str, Any]:
        return {name: value for name, value in self.told.items() if name not in names}

    def include(self, record: Record) -> None:
        """Take in a committed batch, unless they include it already."""
        if record.version > self.version:
            self.version, self.updated = record.version, record.time if record.updates else self.updated
            for name, value in json.loads(record.told).items() if record.told else ():
                if value is None:
                    self.told.pop(name, None)
                else:
                    self.told[name] = value
