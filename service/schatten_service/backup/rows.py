"""Transfers the changed rows of the database to a copy, in a small database of their own.

From the first snapshot on, triggers record the key of every changed row in an in-memory change log, the table `notes`.
So the cost of a run depends on the changes, not on the size of the database. A copier whose cursor is older than the
change log gets every row. The contents of pages are transferred separately.
"""

import sqlite3
from collections.abc import Iterator
from pathlib import Path

from schatten_service.store.directory.database import Database
from schatten_service.store.errors import damaged
from schatten_service.store.rows import NAMING_PAGES, TABLES, UNNAMED, Entry, PageRow, is_sound

MAX_CHANGES = 500_000  # entries in the change log
_KEYS = {name: table.key.split(", ") for name, table in TABLES.items() if name != "pages"}
"""The primary key of each table that is copied row by row."""
_NAMED = " UNION ".join(f"SELECT page FROM other.{table} WHERE page NOT NULL" for table in NAMING_PAGES)


def _key_columns(table: str) -> str:
    return ", ".join("abc"[: len(_KEYS[table])])


def _changed(table: str, is_whole: bool) -> str:
    """Return the SQL `FROM` clause for the rows of a table that the attached database `other` replaces."""
    noted = f"({', '.join(_KEYS[table])}) IN (SELECT {_key_columns(table)} FROM other.changed WHERE name = '{table}')"
    return f"main.{table}" if is_whole else f"main.{table} WHERE {noted}"


def _track_changes(db: sqlite3.Connection) -> None:
    db.execute("CREATE TEMP TABLE IF NOT EXISTS notes (serial INTEGER PRIMARY KEY, name, a, b, c)")
    db.execute(
        "CREATE TEMP TRIGGER IF NOT EXISTS forget AFTER INSERT ON notes "
        f"BEGIN DELETE FROM notes WHERE serial = new.serial - {MAX_CHANGES}; END"
    )
    for table, key in _KEYS.items():
        for event, row in (("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old")):
            values = ", ".join(f"{row}.{column}" for column in key)
            db.execute(
                f"CREATE TEMP TRIGGER IF NOT EXISTS note_{event}_{table} AFTER {event} ON main.{table} "
                f"BEGIN INSERT INTO notes (name, {_key_columns(table)}) VALUES ('{table}', {values}); END"
            )


def export(database: Database, path: Path, since: int | None) -> int:
    """Write the rows changed after entry `since` of the change log to a new file, and return the last serial.

    All rows are written if `since` is None or outside the change log.
    """
    with database.attached(path) as db:
        _track_changes(db)
        (last,) = db.execute("SELECT coalesce(max(serial), 0) FROM notes").fetchone()
        is_whole = since is None or not last - MAX_CHANGES <= since <= last
        if not is_whole:
            db.execute("CREATE TABLE other.changed AS SELECT name, a, b, c FROM notes WHERE serial > ?", [since])
        for table in _KEYS:
            db.execute(f"CREATE TABLE other.{table} AS SELECT * FROM {_changed(table, is_whole)}")
        db.execute("CREATE TABLE other.pages (id INTEGER PRIMARY KEY, size, checksum, data)")
        db.execute(f"INSERT INTO other.pages SELECT id, size, checksum, NULL FROM main.pages WHERE id IN ({_NAMED})")
        db.execute("CREATE TABLE other.counts AS SELECT matrices, ? AS last_id FROM main.log", [database.next_id() - 1])
    return last


def named_pages(db: sqlite3.Connection) -> Iterator[tuple[PageRow, bytes | None]]:
    """Yield each page that the rows in `other` name, and the checksum of the copy's page of that number, if any."""
    missing = db.execute(f"{_NAMED} EXCEPT SELECT id FROM other.pages").fetchone()
    if missing:
        raise damaged("the service's catalog.db", f"page {missing[0]} is missing")
    for *row, own in db.execute(
        "SELECT new.*, old.checksum FROM other.pages AS new LEFT JOIN main.pages AS old USING (id)"
    ):
        yield PageRow(*row), own


def apply(db: sqlite3.Connection) -> None:
    """Make the copy's tables equal to the service's, and drop the pages that only the old rows named."""
    is_whole = not db.execute("SELECT 1 FROM other.sqlite_master WHERE name = 'changed'").fetchone()
    named = " UNION ".join(f"SELECT page FROM {_changed(table, is_whole)}" for table in NAMING_PAGES)
    db.execute(f"CREATE TABLE other.released AS {'SELECT id FROM main.pages' if is_whole else named}")
    for table in _KEYS:
        db.execute(f"DELETE FROM {_changed(table, is_whole)}")
        db.execute(f"INSERT INTO main.{table} SELECT * FROM other.{table}")
    db.execute("REPLACE INTO main.pages SELECT * FROM other.pages")
    db.execute("UPDATE main.log SET matrices = (SELECT matrices FROM other.counts)")
    db.execute("DELETE FROM main.sqlite_sequence")
    db.execute("INSERT INTO main.sqlite_sequence SELECT 'matrices', last_id FROM other.counts")
    db.execute(f"DELETE FROM main.pages WHERE id IN other.released AND {UNNAMED}")


def require_intact(db: sqlite3.Connection, entries: list[Entry]) -> None:
    """Check the windows that `apply` has copied, as the service does at startup."""
    if not all(map(is_sound, db.execute("SELECT * FROM other.sums"))):
        raise damaged("the service's catalog.db", "a window fails its checksum")
    changed = {matrix for (matrix,) in db.execute("SELECT id FROM other.matrices")}
    for entry in entries:
        if entry.timeline and entry.id in changed:
            (count,) = db.execute("SELECT count(*) FROM main.sums WHERE matrix = ?", [entry.id]).fetchone()
            if count != entry.timeline.sums:
                raise damaged("the service's catalog.db", f"a window of {entry.name} is missing")
