"""The record of a copy's last run. It is stored in the copy's database, by the transaction that switches snapshots."""

import json
import sqlite3
from pathlib import Path
from typing import NamedTuple, Self

import xxhash

from schatten_service.backup.copied_log import SegmentRange
from schatten_service.store.database import Database, Entry
from schatten_service.store.metadata import Metadata

_COMMITS = slice(24, 28)  # SQLite counts its commits here, in the header of its file


class LastRun(NamedTuple):
    generation: str
    """The service's generation at the time of the snapshot."""
    cursor: str
    log: list[SegmentRange]
    versions: dict[int, int]
    """Each matrix's version. These and `catalogue`, a digest, change only if the copy is written to."""
    catalogue: str
    commits: int
    """SQLite's commit counter. It changes when a service starts on the copy, or soon after."""

    @classmethod
    def read(cls, database: Database) -> Self | None:
        text = database.last_backup_run
        if text is None:
            return None
        found = cls(**json.loads(text))
        versions = {int(matrix): version for matrix, version in found.versions.items()}
        return found._replace(log=list(map(SegmentRange._make, found.log)), versions=versions)

    def write(self, db: sqlite3.Connection) -> None:
        db.execute("CREATE TABLE IF NOT EXISTS main.backup (standing TEXT NOT NULL)")
        db.execute("REPLACE INTO main.backup (rowid, standing) VALUES (1, ?)", [json.dumps(self._asdict())])


def catalogue_digest(entries: list[Entry], next_id: int) -> str:
    """Return a digest of what a request other than a batch can change."""
    chosen = [
        (one.id, Metadata.from_json(one.metadata).settings, one.timeline and one.timeline.keep) for one in entries
    ]
    return xxhash.xxh3_128_hexdigest(json.dumps([next_id, chosen], sort_keys=True).encode())


def commits_of(database: Path) -> int:
    """Return SQLite's commit counter for a database file.

    No transaction may be open, since closing any descriptor of a file drops the process's locks on it.
    """
    with database.open("rb") as file:
        return int.from_bytes(file.read(_COMMITS.stop)[_COMMITS], "big")
