"""The SQLite database: matrices, windows and their pages, the log's extent, and older idempotency keys."""

import json
import shutil
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from service.store.disk import Damaged
from sketches.spec import Spec

FRESH_BYTES = 1 << 20  # a new database and its journal take far less than this

_FORMAT_1 = """
CREATE TABLE matrices (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- never used again, so a deleted matrix's records stay dead
    name TEXT NOT NULL UNIQUE, spec TEXT NOT NULL, version INTEGER NOT NULL, checksum INTEGER NOT NULL
);
CREATE TABLE receipts (
    matrix INTEGER, key BLOB, digest BLOB NOT NULL, accepted INTEGER NOT NULL, version INTEGER NOT NULL,
    time REAL NOT NULL, PRIMARY KEY (matrix, key)
) WITHOUT ROWID;
CREATE INDEX receipts_by_time ON receipts (time);
CREATE TABLE log (first INTEGER NOT NULL, last INTEGER NOT NULL, matrices INTEGER NOT NULL);
INSERT INTO log VALUES (1, 1, 0)
"""
_FORMAT_2 = """
CREATE TABLE pages (id INTEGER PRIMARY KEY, size INTEGER NOT NULL, checksum BLOB NOT NULL, data BLOB);
ALTER TABLE matrices ADD COLUMN updates INTEGER NOT NULL DEFAULT 0;
ALTER TABLE matrices ADD COLUMN page INTEGER;
CREATE INDEX matrices_by_page ON matrices (page);
PRAGMA user_version = 2
"""
_FORMAT_3 = """
ALTER TABLE matrices ADD COLUMN timeline TEXT;
CREATE TABLE sums (
    matrix INTEGER, level INTEGER, number INTEGER, updates INTEGER NOT NULL, mass REAL NOT NULL, page INTEGER NOT NULL,
    checksum INTEGER NOT NULL, PRIMARY KEY (matrix, level, number)
) WITHOUT ROWID;
CREATE INDEX sums_by_page ON sums (page);
CREATE TABLE figures (
    matrix INTEGER, number INTEGER, figures TEXT NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (matrix, number)
) WITHOUT ROWID;
PRAGMA user_version = 3
"""
_COLUMNS = {1: "id, name, spec, version", 2: "id, name, spec, version, updates, page"}
_COLUMNS[3] = f"{_COLUMNS[2]}, timeline"
_UNNAMED = " AND ".join(f"NOT EXISTS (SELECT 1 FROM {table} WHERE page = pages.id)" for table in ("matrices", "sums"))
_SAVE_PAGE = "INSERT INTO pages VALUES (?, ?, ?, ?)"
_SAVE_MATRIX = f"REPLACE INTO matrices ({_COLUMNS[3]}, checksum) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
_SAVE_RECEIPT = "REPLACE INTO receipts VALUES (?, ?, ?, ?, ?, ?)"


class TimelineRow(NamedTuple):
    seconds: int
    keep: int
    since: int | None = None
    sums: int = 0
    """The count of its rows in that table."""


class SumRow(NamedTuple):
    """A window, at level 0, or a run of them."""

    matrix: int
    level: int
    number: int
    updates: int
    mass: float
    page: int


class Entry(NamedTuple):
    id: int
    name: str
    spec: Spec
    version: int
    """Of its checkpoint, as are the fields below."""
    updates: int = 0
    page: int | None = None
    """Of the total, unless nothing was ever added."""
    timeline: TimelineRow | None = None


class PageRow(NamedTuple):
    id: int
    size: int
    checksum: bytes
    data: bytes | None
    """None where it is in a file."""


class Receipt(NamedTuple):
    digest: bytes
    accepted: int
    version: int
    time: float


Receipts = dict[tuple[int, bytes], Receipt]
"""By matrix and idempotency key."""


def _row(entry: Entry) -> tuple[object, ...]:
    timeline = entry.timeline and json.dumps(entry.timeline)
    fields = entry.id, entry.name, json.dumps(entry.spec.to_dict()), entry.version, entry.updates, entry.page
    return *fields, timeline, _checksum(*fields, *filter(None, [timeline]))


def _checksum(*fields: object) -> int:
    """SQLite checks its structure, but not what a row says."""
    return zlib.crc32("\n".join(map(str, fields)).encode())


def _is_sound(row: tuple[object, ...]) -> bool:
    *fields, checksum = row
    return _checksum(*fields[:6], *filter(None, fields[6:])) == checksum


def _run_script(db: sqlite3.Connection, script: str) -> None:
    """Unlike `executescript`, this stays within the transaction that is open."""
    for statement in script.split(";"):
        db.execute(statement)


def is_unused(path: Path) -> bool:
    """Say whether there is no database, or only what a first start that was cut short leaves of one."""
    journal = path.with_name(f"{path.name}-journal")
    if not path.exists():
        return not journal.exists()
    if not path.is_file():
        return False
    with tempfile.TemporaryDirectory() as folder, closing(sqlite3.connect(":memory:")) as fresh:
        if sum(file.stat().st_size for file in (path, journal) if file.exists()) > FRESH_BYTES:
            return False
        for file in filter(Path.exists, (path, journal)):  # opening may roll back, so it is a copy that is opened
            shutil.copy(file, folder)
        _run_script(fresh, _FORMAT_1)
        try:
            with closing(sqlite3.connect(copy := Path(folder, path.name))) as found:
                return list(found.iterdump()) == list(fresh.iterdump()) or not copy.stat().st_size
        except (sqlite3.DatabaseError, UnicodeError):
            return False


class Database:
    """Any thread may use it. A fresh one begins in format 1 as well, so that there is one way to each later format."""

    def __init__(self, path: Path, fresh: bool) -> None:
        if not fresh and not path.exists():
            raise Damaged(path, "it is missing")
        self.path, self._lock = path, threading.RLock()
        self._db = sqlite3.connect(path, check_same_thread=False)
        with self._checked():
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._db.execute("PRAGMA fullfsync = ON")  # for macOS
            if fresh:
                with self._transaction() as db:
                    _run_script(db, _FORMAT_1)
            elif (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise Damaged(path, verdict)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeError) as error:
            raise Damaged(self.path, error) from None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._db:
            self._db.execute("BEGIN")
            yield self._db

    @property
    def format(self) -> int:
        with self._checked():
            return max(self._db.execute("PRAGMA user_version").fetchone()[0], 1)

    def upgrade(self, entries: Iterable[Entry], pages: Iterable[PageRow]) -> None:
        """To the present format, in one transaction."""
        steps = [_FORMAT_2, _FORMAT_3][self.format - 1 :]
        with self._transaction() as db:
            _run_script(db, ";".join(steps))
            db.executemany(_SAVE_PAGE, pages)
            db.executemany(_SAVE_MATRIX, map(_row, entries))

    def load(self) -> tuple[list[Entry], range]:
        """The matrices, and the numbers of the log's segments."""
        if (columns := _COLUMNS.get(self.format)) is None:
            raise Damaged(self.path, "its format is unknown")
        with self._checked():
            rows = self._db.execute(f"SELECT {columns}, checksum FROM matrices ORDER BY id").fetchall()
            first, last, count = self._db.execute("SELECT first, last, matrices FROM log").fetchone() or (0, 0, None)
        if count != len(rows) or not all(map(_is_sound, rows)):
            raise Damaged(self.path, "the list of matrices fails its checksum")
        if not (isinstance(first, int) and isinstance(last, int) and 0 < first <= last):
            raise Damaged(self.path, "the log's extent is wrong")
        specs = {text: Spec(**json.loads(text)) for text in {row[2] for row in rows}}
        entries = [Entry(row[0], row[1], specs[row[2]], *row[3:-1]) for row in rows]
        entries = [e._replace(timeline=TimelineRow(*json.loads(str(e.timeline)))) if e.timeline else e for e in entries]
        return entries, range(first, last + 1)

    def sums(self, entry: Entry) -> list[SumRow]:
        with self._lock, self._checked():
            rows = self._db.execute("SELECT * FROM sums WHERE matrix = ?", [entry.id]).fetchall()
        if not entry.timeline or len(rows) != entry.timeline.sums or not all(map(_is_sound, rows)):
            raise Damaged(self.path, f"the windows of {entry.name} fail their checksum")
        return [SumRow(*row[:-1]) for row in rows]

    def figures(self, matrix: int) -> dict[int, str]:
        """By window. They can be computed again, so a damaged one is only left out."""
        with self._lock, self._checked():
            rows = self._db.execute("SELECT * FROM figures WHERE matrix = ?", [matrix]).fetchall()
        return {row[1]: row[2] for row in rows if _is_sound(row)}

    def add_figures(self, matrix: int, figures: dict[int, str]) -> None:
        with self._transaction() as db:
            if db.execute("SELECT 1 FROM matrices WHERE id = ?", [matrix]).fetchone():
                rows = [(matrix, *row, _checksum(matrix, *row)) for row in figures.items()]
                db.executemany("REPLACE INTO figures VALUES (?, ?, ?, ?)", rows)

    def next_id(self) -> int:
        with self._lock:
            return self._db.execute("SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence").fetchone()[0]

    def add(self, entry: Entry, receipts: dict[bytes, Receipt]) -> None:
        with self._transaction() as db:
            db.executemany(_SAVE_RECEIPT, [(entry.id, key, *receipt) for key, receipt in receipts.items()])
            db.execute(_SAVE_MATRIX, _row(entry))
            db.execute("UPDATE log SET matrices = matrices + 1")

    def remove(self, matrix: int) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM matrices WHERE id = ?", [matrix])
            for table in ("receipts", "sums", "figures"):
                db.execute(f"DELETE FROM {table} WHERE matrix = ?", [matrix])
            db.execute("UPDATE log SET matrices = matrices - 1")

    def extend_log(self, last: int) -> None:
        with self._transaction() as db:
            db.execute("UPDATE log SET last = ?", [last])

    def alter(self, entry: Entry) -> None:
        with self._transaction() as db:
            db.execute(_SAVE_MATRIX, _row(entry))

    def checkpoint(
        self,
        entries: Collection[Entry],
        sums: set[SumRow],
        receipts: Receipts,
        first: int,
        expired: float,
    ) -> None:
        """`sums` has all the rows of those matrices. Only those that differ are written."""
        since = [(entry.id, entry.timeline.since) for entry in entries if entry.timeline]
        with self._transaction() as db:
            query = f"SELECT {', '.join(SumRow._fields)} FROM sums WHERE matrix = ?"
            stored = {row for matrix, _ in since for row in db.execute(query, [matrix])}
            db.executemany(_SAVE_MATRIX, map(_row, entries))
            db.executemany("DELETE FROM sums WHERE (matrix, level, number) = (?, ?, ?)", (r[:3] for r in stored - sums))
            db.executemany(
                "INSERT INTO sums VALUES (?, ?, ?, ?, ?, ?, ?)", ((*r, _checksum(*r)) for r in sums - stored)
            )
            db.executemany("DELETE FROM figures WHERE matrix = ? AND number < ?", since)
            db.execute("DELETE FROM receipts WHERE time < ?", [expired])
            db.executemany(_SAVE_RECEIPT, [(*k, *r) for k, r in receipts.items()])
            db.execute("UPDATE log SET first = ?", [first])

    def receipt(self, matrix: int, key: bytes) -> Receipt | None:
        query = "SELECT digest, accepted, version, time FROM receipts WHERE matrix = ? AND key = ?"
        with self._lock:
            row = self._db.execute(query, [matrix, key]).fetchone()
        return row and Receipt(*row)

    def add_pages(self, pages: Iterable[PageRow]) -> None:
        with self._transaction() as db:
            db.executemany(_SAVE_PAGE, pages)

    def page(self, page: int) -> PageRow:
        with self._lock, self._checked():
            row = self._db.execute("SELECT id, size, checksum, data FROM pages WHERE id = ?", [page]).fetchone()
        if row is None:
            raise Damaged(self.path, f"page {page} is missing")
        return PageRow(*row)

    def page_ids(self) -> list[int]:
        with self._lock, self._checked():
            return [page for (page,) in self._db.execute("SELECT id FROM pages")]

    def remove_pages(self, pages: Iterable[int]) -> list[int]:
        """Returns those that went. One that is named stays, as after a commit that took effect and yet failed."""
        query = f"DELETE FROM pages WHERE id = ? AND {_UNNAMED}"
        with self._transaction() as db:
            return [page for page in pages if db.execute(query, [page]).rowcount]

    def close(self) -> None:
        with self._lock:
            self._db.close()
