"""What a backup copy records about its last completed run.

The next run uses the record to fetch only what has changed, and to detect that the copy has been served or written to.
It is stored in the copy's database, in the same transaction that switches the copy to the new snapshot.
"""

import json
import sqlite3
from pathlib import Path
from typing import NamedTuple, Self

import xxhash

from schatten_service.backup.copied_log import SegmentRange
from schatten_service.store.directory.database import Database
from schatten_service.store.metadata import Metadata
from schatten_service.store.rows import Entry

_COMMITS = slice(24, 28)  # SQLite counts its commits here, in the header of its file


class LastRun(NamedTuple):
    """The record. Its field names are the keys of the stored JSON, so they are part of the format."""

    generation: str
    """The service's `Lineage` at the time of the snapshot, as text."""
    cursor: str
    """The service's token for the snapshot. The next run sends it back, to get only the database rows changed since."""
    log: list[SegmentRange]
    """For each of the copy's log segments, in order, the byte range of the service's segment that it holds."""
    versions: dict[int, int]
    """Each matrix's version, by its id. If the copy's own versions differ, it has been written to."""
    catalogue: str
    """The `catalogue_digest` of the snapshot. If the copy's own digest differs, it has been written to."""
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
        # The column's name, `standing`, is part of the format: existing copies have it.
        db.execute("CREATE TABLE IF NOT EXISTS main.backup (standing TEXT NOT NULL)")
        db.execute("REPLACE INTO main.backup (rowid, standing) VALUES (1, ?)", [json.dumps(self._asdict())])


def catalogue_digest(entries: list[Entry], next_id: int) -> str:
    """Return a digest of the next matrix id, and of each matrix's id, settings and number of windows to keep.

    It changes when a matrix is created, deleted or configured. Batches show in the matrices' versions instead.
    """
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
