"""The catalog's tables, and their rows."""

import json
import zlib
from typing import Literal, NamedTuple

from schatten_sketches.spec import Spec


class Table(NamedTuple):
    key: str
    others: str

    @property
    def columns(self) -> str:
        return f"{self.key}, {self.others}"


TABLES = {
    "matrices": Table("id", "name, spec, version, updates, page, timeline, facts, checksum"),
    "sums": Table("matrix, level, number", "updates, mass, page, checksum"),
    "summaries": Table("matrix", "page"),
    "pages": Table("id", "size, checksum, data"),
    "figures": Table("matrix, number", "figures, checksum"),
    "verdicts": Table("matrix, number", "verdict, checksum"),
    "receipts": Table("matrix, key", "digest, accepted, version, time"),
    "incidents": Table("id", "body, checksum, matrix, began, ended, opened, state, verdict"),
    "notices": Table("id", "body, checksum"),
    "troubles": Table("id", "body, checksum"),
}
NAMING_PAGES = ("matrices", "sums", "summaries")
UNNAMED = " AND ".join(f"NOT EXISTS (SELECT 1 FROM {table} WHERE page = pages.id)" for table in NAMING_PAGES)

Derived = Literal["figures", "verdicts"]
"""The tables that hold, for each window, something that can be computed again."""


class TimelineRow(NamedTuple):
    seconds: int
    keep: int
    since: int | None = None
    sums: int = 0
    """The count of the matrix's rows in the table `sums`."""
    dropped: tuple[tuple[int, int], ...] = ()

    @classmethod
    def from_json(cls, text: str) -> "TimelineRow":
        row = cls(*json.loads(text))
        return row._replace(dropped=tuple((first, end) for first, end in row.dropped))


class SumRow(NamedTuple):
    """A window, at level 0, or a run of them."""

    matrix: int
    level: int
    number: int
    updates: int
    mass: float
    page: int
    checksum: int

    @classmethod
    def of(cls, matrix: int, level: int, number: int, updates: int, mass: float, page: int) -> "SumRow":
        fields = matrix, level, number, updates, mass, page
        return cls(*fields, checksum_of(*fields))


class Entry(NamedTuple):
    id: int
    name: str
    spec: Spec
    version: int
    """This and the fields below describe its checkpoint."""
    updates: int = 0
    page: int | None = None
    """The page of the total, unless nothing was ever added."""
    timeline: TimelineRow | None = None
    metadata: str | None = None
    """Its `Metadata` as JSON: its settings, and the values that its batches have set."""

    def to_row(self) -> tuple[object, ...]:
        timeline = self.timeline and json.dumps(self.timeline)
        fields = self.id, self.name, json.dumps(self.spec.to_dict()), self.version, self.updates, self.page
        return *fields, timeline, self.metadata, checksum_of(*fields, *filter(None, [timeline, self.metadata]))


class PageRow(NamedTuple):
    id: int
    size: int
    checksum: bytes
    data: bytes | None
    """None if it is too large for its row."""


class Receipt(NamedTuple):
    digest: bytes
    accepted: int
    version: int
    time: float
    """In seconds. It is compared only with the times of other receipts."""


Receipts = dict[tuple[int, bytes], Receipt]
"""The receipts, by matrix and idempotency key."""


def checksum_of(*fields: object) -> int:
    """Return the checksum of a row's fields. A database checks its own structure, but not the contents of rows."""
    return zlib.crc32("\n".join(map(str, fields)).encode())


def is_sound(row: tuple[object, ...]) -> bool:
    *fields, checksum = row
    return checksum_of(*fields[:6], *filter(None, fields[6:])) == checksum
