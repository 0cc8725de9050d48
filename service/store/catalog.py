"""The SQLite catalog: the matrices, their checkpoints, the log's extent, and idempotency keys that outlived the log."""

import json
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from service.store.disk import Damaged
from sketches.spec import Spec

_SCHEMA = """
BEGIN;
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
INSERT INTO log VALUES (1, 1, 0);
COMMIT;
"""
_SAVE_RECEIPT = "REPLACE INTO receipts VALUES (?, ?, ?, ?, ?, ?)"


class Entry(NamedTuple):
    id: int
    name: str
    spec: Spec
    version: int
    """Of its checkpoint. At 0 there is no file."""


class Receipt(NamedTuple):
    digest: bytes
    accepted: int
    version: int
    time: float


def _row(entry: Entry) -> tuple[int, str, str, int, int]:
    spec = json.dumps(entry.spec.to_dict())
    return entry.id, entry.name, spec, entry.version, _checksum(entry.id, entry.name, spec, entry.version)


def _checksum(*fields: object) -> int:
    """SQLite checks its structure, but not what a row says."""
    return zlib.crc32("\n".join(map(str, fields)).encode())


class Catalog:
    def __init__(self, path: Path, fresh: bool) -> None:
        if not fresh and not path.exists():
            raise Damaged(path, "it is missing")
        self._path, self._lock = path, threading.RLock()
        self._db = sqlite3.connect(path, check_same_thread=False)
        with self._checked():
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._db.execute("PRAGMA fullfsync = ON")  # for macOS
            if fresh:
                self._db.executescript(_SCHEMA)
            elif (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise Damaged(path, verdict)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeError) as error:
            raise Damaged(self._path, error) from None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._db:
            yield self._db

    def load(self) -> tuple[list[Entry], range]:
        """The matrices, and the numbers of the log's segments."""
        with self._checked():
            rows = self._db.execute("SELECT id, name, spec, version, checksum FROM matrices ORDER BY id").fetchall()
            first, last, count = self._db.execute("SELECT first, last, matrices FROM log").fetchone() or (0, 0, None)
        if count != len(rows) or any(_checksum(*row[:4]) != row[4] for row in rows):
            raise Damaged(self._path, "the list of matrices fails its checksum")
        if not (isinstance(first, int) and isinstance(last, int) and 0 < first <= last):
            raise Damaged(self._path, "the log's extent is wrong")
        return [Entry(row[0], row[1], Spec(**json.loads(row[2])), row[3]) for row in rows], range(first, last + 1)

    def next_id(self) -> int:
        with self._lock:
            return self._db.execute("SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence").fetchone()[0]

    def add(self, entry: Entry, receipts: dict[bytes, Receipt]) -> None:
        with self._transaction() as db:
            db.executemany(_SAVE_RECEIPT, [(entry.id, key, *receipt) for key, receipt in receipts.items()])
            db.execute("INSERT INTO matrices VALUES (?, ?, ?, ?, ?)", _row(entry))
            db.execute("UPDATE log SET matrices = matrices + 1")

    def remove(self, matrix: int) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM matrices WHERE id = ?", [matrix])
            db.execute("DELETE FROM receipts WHERE matrix = ?", [matrix])
            db.execute("UPDATE log SET matrices = matrices - 1")

    def extend_log(self, last: int) -> None:
        with self._transaction() as db:
            db.execute("UPDATE log SET last = ?", [last])

    def checkpoint(
        self, entries: Iterable[Entry], receipts: dict[tuple[int, bytes], Receipt], first: int, expired: float
    ) -> None:
        with self._transaction() as db:
            changes = [(entry.version, _row(entry)[4], entry.id) for entry in entries]
            db.executemany("UPDATE matrices SET version = ?, checksum = ? WHERE id = ?", changes)
            db.execute("DELETE FROM receipts WHERE time < ?", [expired])
            db.executemany(_SAVE_RECEIPT, [(*k, *r) for k, r in receipts.items()])
            db.execute("UPDATE log SET first = ?", [first])

    def receipt(self, matrix: int, key: bytes) -> Receipt | None:
        query = "SELECT digest, accepted, version, time FROM receipts WHERE matrix = ? AND key = ?"
        with self._lock:
            row = self._db.execute(query, [matrix, key]).fetchone()
        return row and Receipt(*row)

    def close(self) -> None:
        with self._lock:
            self._db.close()
