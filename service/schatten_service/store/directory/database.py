"""The catalog in SQLite. It also holds the log's extent."""

import json
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from schatten_service.store.catalog import Catalog, Rows, Transaction
from schatten_service.store.errors import damaged
from schatten_service.store.rows import NAMING_PAGES, TABLES, Entry, PageRow
from schatten_sketches.errors import Unavailable

FRESH_BYTES = 1 << 20  # a new database and its journal take far less than this
ROWS_AT_ONCE = 2000
SHRINK_PAGES = 128  # of 4 KiB, in one transaction. Each changes up to three, whose journal must fit in the reserve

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
_FORMAT_4 = """
ALTER TABLE matrices ADD COLUMN facts TEXT;
ALTER TABLE log ADD COLUMN generation TEXT;
UPDATE log SET generation = lower(hex(randomblob(16)));
CREATE TABLE verdicts (
    matrix INTEGER, number INTEGER, verdict TEXT NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (matrix, number)
) WITHOUT ROWID;
CREATE TABLE summaries (matrix INTEGER PRIMARY KEY, page INTEGER NOT NULL);
CREATE INDEX summaries_by_page ON summaries (page);
PRAGMA user_version = 4
"""
# States and timelines have more fields. The stored figures had intervals that were too narrow, and are computed again.
_FORMAT_5 = "DELETE FROM figures; PRAGMA user_version = 5"
_FORMAT_6 = """
CREATE TABLE incidents (
    id TEXT PRIMARY KEY, body TEXT NOT NULL, checksum BIGINT NOT NULL, matrix BIGINT NOT NULL, began BIGINT NOT NULL,
    ended BIGINT, opened BIGINT, state TEXT NOT NULL, verdict TEXT
);
CREATE INDEX incidents_by_matrix ON incidents (matrix, began);
CREATE INDEX incidents_by_time ON incidents (began);
CREATE TABLE notices (id TEXT PRIMARY KEY, body TEXT NOT NULL, checksum BIGINT NOT NULL);
CREATE TABLE troubles (id TEXT PRIMARY KEY, body TEXT NOT NULL, checksum BIGINT NOT NULL);
PRAGMA user_version = 6
"""
_COLUMNS = {1: "id, name, spec, version", 2: "id, name, spec, version, updates, page"}
_COLUMNS[3] = f"{_COLUMNS[2]}, timeline"
_COLUMNS[4] = _COLUMNS[5] = _COLUMNS[6] = f"{_COLUMNS[3]}, facts"


def _run_script(db: sqlite3.Connection, script: str) -> None:
    """Unlike `executescript`, this stays within the transaction that is open."""
    for statement in script.split(";"):
        db.execute(statement)


class _Transaction:
    """Many rows go in or out of one statement.

    Otherwise each would wait for the GIL, which takes milliseconds beside a busy thread.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> list[Any]:
        return self._db.execute(statement, parameters).fetchall()

    def integers(self, query: str, parameters: Sequence[object] = ()) -> set[int]:
        ((joined,),) = self.execute(f"WITH found(n) AS ({query}) SELECT group_concat(n) FROM found", parameters)
        return set(json.loads(f"[{joined or ''}]"))

    def put(self, table: str, rows: Rows) -> None:
        self._for_rows(f"REPLACE INTO {table} ({TABLES[table].columns}) VALUES {{}}", rows)

    def delete(self, table: str, column: str, values: Collection[object]) -> None:
        self._for_rows(f"DELETE FROM {table} WHERE {column} IN (VALUES {{}})", zip(values))

    def _for_rows(self, statement: str, rows: Rows) -> None:
        rows = list(rows)
        width = len(rows[0]) if rows else 1
        step = min(self._db.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width, ROWS_AT_ONCE)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            places = ",".join([f"({','.join('?' * width)})"] * len(some))
            self._db.execute(statement.format(places), [field for row in some for field in row])


def is_unused(path: Path) -> bool:
    """Return whether there is no database, or only the remains of an interrupted first startup."""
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
            copy = Path(folder, path.name)
            with closing(sqlite3.connect(copy)) as found:
                return list(found.iterdump()) == list(fresh.iterdump()) or not copy.stat().st_size
        except (sqlite3.DatabaseError, UnicodeError):
            return False


class Database(Catalog):
    """The data directory's `catalog.db`.

    A new database also begins in format 1, so that there is a single upgrade path to each later format.
    """

    def __init__(self, path: Path, fresh: bool) -> None:
        if not fresh and not path.exists():
            raise damaged(path, "it is missing")
        self.path, self.name, self._lock = path, str(path), threading.RLock()
        self._db = sqlite3.connect(path.absolute(), check_same_thread=False)
        with self._checked():
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._db.execute("PRAGMA fullfsync = ON")  # for macOS
            self._db.execute("PRAGMA temp_store = MEMORY")
            self._db.execute("PRAGMA secure_delete = OFF")  # or each page that is freed would go through the journal
            if fresh:
                self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
                with self.transaction():
                    _run_script(self._db, _FORMAT_1)
            else:
                result = self._db.execute("PRAGMA quick_check(1)").fetchone()[0]
                if result != "ok":
                    raise damaged(path, result)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                raise Unavailable(f"another program has locked {self.path}, and nothing was changed") from None
            raise damaged(self.path, error) from None

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        with self._lock, self._db:
            self._db.execute("BEGIN")
            yield _Transaction(self._db)

    def select(self, query: str, parameters: Sequence[object] = ()) -> list[Any]:
        with self._lock, self._checked():
            return self._db.execute(query, parameters).fetchall()

    @contextmanager
    def attached(self, path: Path) -> Iterator[sqlite3.Connection]:
        """Open a transaction in which a scratch file is the schema `other`. That file is not made durable."""
        with self._lock:
            self._db.execute("ATTACH ? AS other", [bytes(path.absolute())])
            try:
                self._db.execute("PRAGMA other.journal_mode = MEMORY")
                self._db.execute("PRAGMA other.synchronous = OFF")
                with self.transaction():
                    yield self._db
            finally:
                self._db.execute("DETACH other")

    @property
    def generation(self) -> str:
        """Return the text that identifies this directory's history. `backup.lineage` interprets it."""
        with self._lock, self._checked():
            return self._db.execute("SELECT generation FROM log").fetchone()[0]

    def set_generation(self, generation: str) -> None:
        with self.transaction() as db:
            db.execute("UPDATE log SET generation = ?", [generation])

    @property
    def last_backup_run(self) -> str | None:
        """Return the JSON record of the last backup run, or None if the directory was not made by a backup."""
        with self._lock, self._checked():
            has_table = self._db.execute("SELECT 1 FROM sqlite_master WHERE name = 'backup'").fetchone()
            return has_table and self._db.execute("SELECT standing FROM backup").fetchone()[0]

    @property
    def format(self) -> int:
        with self._checked():
            return max(self._db.execute("PRAGMA user_version").fetchone()[0], 1)

    def upgrade(self, entries: Iterable[Entry], pages: Iterable[PageRow]) -> None:
        """Move the database to the present format, in one transaction."""
        steps = [_FORMAT_2, _FORMAT_3, _FORMAT_4, _FORMAT_5, _FORMAT_6][self.format - 1 :]
        with self.transaction() as db:
            _run_script(self._db, ";".join(steps))
            db.put("pages", pages)
            db.put("matrices", map(Entry.to_row, entries))

    def _matrix_rows(self) -> tuple[list[Any], object]:
        columns = _COLUMNS.get(self.format)
        if columns is None:
            raise damaged(self.path, "its format is unknown")
        counts = self.select("SELECT matrices FROM log")
        return self.select(f"SELECT {columns}, checksum FROM matrices ORDER BY id"), counts and counts[0][0]

    def _count_matrices(self, db: Transaction, change: int) -> None:
        db.execute("UPDATE log SET matrices = matrices + ?", [change])

    def next_id(self) -> int:
        return self.select("SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence")[0][0]

    def skip_ids(self, below: int) -> None:
        with self.transaction() as db:
            last = max(self.next_id(), below) - 1
            db.execute("DELETE FROM sqlite_sequence")
            db.execute("INSERT INTO sqlite_sequence VALUES ('matrices', ?)", [last])

    def log_extent(self) -> range:
        """Return the numbers of the log's segments."""
        with self._checked():
            first, last = self._db.execute("SELECT first, last FROM log").fetchone() or (0, 0)
        if not (isinstance(first, int) and isinstance(last, int) and 0 < first <= last):
            raise damaged(self.path, "the log's extent is wrong")
        return range(first, last + 1)

    def extend_log(self, last: int) -> None:
        with self.transaction() as db:
            db.execute("UPDATE log SET last = ?", [last])

    def start_log_at(self, first: int) -> None:
        with self.transaction() as db:
            db.execute("UPDATE log SET first = ?", [first])

    def named_pages(self) -> set[int]:
        query = " UNION ".join(f"SELECT page FROM {table} WHERE typeof(page) = 'integer'" for table in NAMING_PAGES)
        return {page for (page,) in self.select(query)}

    def pages_in_files(self, among: Collection[int]) -> set[int]:
        query = f"SELECT id FROM pages WHERE id IN ({','.join(map(str, among))}) AND typeof(data) = 'null'"
        return {page for (page,) in self.select(query)}

    def used_bytes(self) -> int:
        return (self._pragma("page_count") - self._pragma("freelist_count")) * self._pragma("page_size")

    def free_bytes(self) -> int:
        """Return the bytes of the file that `shrink` can give back."""
        return self._pragma("freelist_count") * self._pragma("page_size") if self._pragma("auto_vacuum") else 0

    def shrink(self) -> None:
        """Give some of the file's free pages back to the file system."""
        with self._lock:
            self._db.executescript(f"PRAGMA incremental_vacuum({SHRINK_PAGES})")

    def allow_shrinking(self) -> None:
        """Rebuild a database that was made without incremental vacuum. Its contents stay the same."""
        if not self._pragma("auto_vacuum"):
            with self._lock:
                self._db.execute("PRAGMA temp_store = FILE")  # the new copy may be too large for memory
                try:
                    self._db.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
                finally:
                    self._db.execute("PRAGMA temp_store = MEMORY")

    def _pragma(self, name: str) -> int:
        with self._lock, self._checked():
            return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def close(self) -> None:
        with self._lock:
            self._db.close()
