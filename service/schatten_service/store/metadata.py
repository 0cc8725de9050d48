"""What is stored of a matrix besides its sums: its settings, and named values that batches change.

A batch may set values, such as how far a source has been read. They lie in the batch's own record in the log, so they
count if and only if the batch does.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from schatten_service.store.log import Record
from schatten_sketches.errors import Conflict

# Each name begins with one of these, which are part of the format. The schema has a value for each decision on how
# batches are read, and an offset is for one partition of a topic.
SCHEMA, POSITION, TOPIC, OFFSET = "guess/", "position/", "topic/", "offset/"
# A source that posts its own batches may have a state and a report. One that was removed while it ran leaves a trace.
STATE, REPORT, REMOVED = "state/", "report/", "removed/"
_STORED_VALUES = "told"  # their key in the stored JSON, which is part of the format


class Change(NamedTuple):
    """A compare-and-set of one value: the batch is committed only if the value still equals `before`.

    None stands for a value that is absent.
    """

    name: str
    before: Any
    after: Any


class Outdated(Conflict):
    """A value is no longer as a batch expected."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name} has changed meanwhile")


@dataclass
class Metadata:
    version: int = 0
    """The last batch whose changes are included. That may be later than the saved sums."""
    updated: float | None = None
    """When the last batch with an update came."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_json(cls, text: str | None) -> "Metadata":
        stored = json.loads(text or "{}")
        return cls(values=stored.pop(_STORED_VALUES, {}), **stored)

    def to_json(self) -> str:
        stored = {"version": self.version, "updated": self.updated, "settings": self.settings}
        return json.dumps(stored | {_STORED_VALUES: self.values})

    def named(self, prefix: str) -> dict[str, Any]:
        """Return the values whose names have this prefix, by the rest of their names. Any thread may call it."""
        values = self.values.copy()
        return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}

    def decision(self, key: str) -> str | None:
        """Return what earlier batches have added to the schema under this key."""
        return self.values.get(SCHEMA + key)

    def without(self, names: Collection[str]) -> dict[str, Any]:
        return {name: value for name, value in self.values.items() if name not in names}

    def include(self, record: Record) -> None:
        """Apply a committed batch's changes, unless they are included already."""
        if record.version > self.version:
            self.version, self.updated = record.version, record.time if record.updates else self.updated
            for name, value in json.loads(record.metadata or "{}").items():
                if value is None:
                    self.values.pop(name, None)
                else:
                    self.values[name] = value
