"""The SQLite database: matrices, windows and their pages, the log's extent, and older idempotency keys."""

import json
import shutil
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from schatten_service.store.disk import damaged
from schatten_sketches.spec import Spec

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
NAMING_PAGES = ("matrices", "sums", "summaries")
UNNAMED = " AND ".join(f"NOT EXISTS (SELECT 1 FROM {table} WHERE page = pages.id)" for table in NAMING_PAGES)
_SAVE_PAGES = "INSERT INTO pages VALUES {}"
_SAVE_MATRICES = f"REPLACE INTO matrices ({_COLUMNS[6]}, checksum) VALUES {{}}"
_SAVE_RECEIPTS = "REPLACE INTO receipts VALUES {}"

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
    """In seconds. It is compared only with the times of other receipts."""


Receipts = dict[tuple[int, bytes], Receipt]
"""The receipts, by matrix and idempotency key."""


def _row(entry: Entry) -> tuple[object, ...]:
    timeline = entry.timeline and json.dumps(entry.timeline)
    fields = entry.id, entry.name, json.dumps(entry.spec.to_dict()), entry.version, entry.updates, entry.page
    return *fields, timeline, entry.metadata, checksum_of(*fields, *filter(None, [timeline, entry.metadata]))


def checksum_of(*fields: object) -> int:
    """Return the checksum of a row's fields. SQLite checks its own structure, but not the contents of rows."""
    return zlib.crc32("\n".join(map(str, fields)).encode())


def is_sound(row: tuple[object, ...]) -> bool:
    *fields, checksum = row
    return checksum_of(*fields[:6], *filter(None, fields[6:])) == checksum


def _run_script(db: sqlite3.Connection, script: str) -> None:
    """Unlike `executescript`, this stays within the transaction that is open."""
    for statement in script.split(";"):
        db.execute(statement)


def for_rows(db: sqlite3.Connection, statement: str, rows: Iterable[Sequence[object]]) -> None:
    """Run a statement in which `{}` stands for a list of rows.

    `executemany` would wait for the GIL after each row, which takes milliseconds beside a busy thread.
    """
    rows = list(rows)
    width = len(rows[0]) if rows else 1
    step = min(db.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width, ROWS_AT_ONCE)
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        places = ",".join([f"({','.join('?' * width)})"] * len(some))
        db.execute(statement.format(places), [field for row in some for field in row])


def _save(db: sqlite3.Connection, matrices: dict[Entry, list[SumRow]]) -> None:
    """Write the matrices, and those of their sums that differ. Pages never change, so ids are compared."""
    for_rows(db, _SAVE_MATRICES, map(_row, matrices))
    for entry, sums in matrices.items():
        if entry.timeline:
            (pages,) = db.execute("SELECT group_concat(page) FROM sums WHERE matrix = ?", [entry.id]).fetchone()
            stored, wanted = set(json.loads(f"[{pages or ''}]")), {row.page: row for row in sums}
            gone = ",".join(map(str, stored - wanted.keys()))
            db.execute(f"DELETE FROM sums WHERE +matrix = ? AND page IN ({gone})", [entry.id])
            for_rows(db, "REPLACE INTO sums VALUES {}", (row for page, row in wanted.items() if page not in stored))
            for table in get_args(Derived):
                db.execute(f"DELETE FROM {table} WHERE matrix = ? AND number < ?", [entry.id, entry.timeline.since])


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


class Database:
    """The data directory's `catalog.db`. It is thread-safe.

    A new database also begins in format 1, so that there is a single upgrade path to each later format.
    """

    def __init__(self, path: Path, fresh: bool) -> None:
        if not fresh and not path.exists():
            raise damaged(path, "it is missing")
        self.path, self._lock = path, threading.RLock()
        self._db = sqlite3.connect(path.absolute(), check_same_thread=False)
        with self._checked():
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._db.execute("PRAGMA fullfsync = ON")  # for macOS
            self._db.execute("PRAGMA temp_store = MEMORY")
            self._db.execute("PRAGMA secure_delete = OFF")  # or each page that is freed would go through the journal
            if fresh:
                self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
                with self.transaction() as db:
                    _run_script(db, _FORMAT_1)
            else:
                result = self._db.execute("PRAGMA quick_check(1)").fetchone()[0]
                if result != "ok":
                    raise damaged(path, result)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeError) as error:
            raise damaged(self.path, error) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._db:
            self._db.execute("BEGIN")
            yield self._db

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
                with self.transaction() as db:
                    yield db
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
            _run_script(db, ";".join(steps))
            for_rows(db, _SAVE_PAGES, pages)
            for_rows(db, _SAVE_MATRICES, map(_row, entries))

    def load(self) -> tuple[list[Entry], range]:
        """Return the matrices, and the numbers of the log's segments."""
        columns = _COLUMNS.get(self.format)
        if columns is None:
            raise damaged(self.path, "its format is unknown")
        with self._checked():
            rows = self._db.execute(f"SELECT {columns}, checksum FROM matrices ORDER BY id").fetchall()
            (count,) = self._db.execute("SELECT matrices FROM log").fetchone() or (None,)
        if count != len(rows) or not all(map(is_sound, rows)):
            raise damaged(self.path, "the list of matrices fails its checksum")
        specs = {text: Spec(**json.loads(text)) for text in {row[2] for row in rows}}
        entries = [Entry(row[0], row[1], specs[row[2]], *row[3:-1]) for row in rows]
        entries = [e._replace(timeline=TimelineRow.from_json(str(e.timeline))) if e.timeline else e for e in entries]
        return entries, self.log_extent()

    def log_extent(self) -> range:
        with self._checked():
            first, last = self._db.execute("SELECT first, last FROM log").fetchone() or (0, 0)
        if not (isinstance(first, int) and isinstance(last, int) and 0 < first <= last):
            raise damaged(self.path, "the log's extent is wrong")
        return range(first, last + 1)

    def sums(self, entry: Entry) -> list[SumRow]:
        with self._lock, self._checked():
            rows = self._db.execute("SELECT * FROM sums WHERE matrix = ?", [entry.id]).fetchall()
        if not entry.timeline or len(rows) != entry.timeline.sums or not all(map(is_sound, rows)):
            raise damaged(self.path, f"the windows of {entry.name} fail their checksum")
        return list(map(SumRow._make, rows))

    def derived(self, table: Derived, matrix: int) -> dict[int, str]:
        """Return what a table holds of each window. It can be computed again, so a damaged row is only left out."""
        with self._lock, self._checked():
            rows = self._db.execute(f"SELECT * FROM {table} WHERE matrix = ?", [matrix]).fetchall()
        return {row[1]: row[2] for row in rows if is_sound(row)}

    def add_derived(self, table: Derived, matrix: int, texts: dict[int, str]) -> None:
        with self.transaction() as db:
            if db.execute("SELECT 1 FROM matrices WHERE id = ?", [matrix]).fetchone():
                rows = [(matrix, *row, checksum_of(matrix, *row)) for row in texts.items()]
                for_rows(db, f"REPLACE INTO {table} VALUES {{}}", rows)

    def summaries(self) -> dict[int, int]:
        """Return the page that holds each matrix's summaries of its past."""
        with self._lock, self._checked():
            rows = self._db.execute("SELECT matrix, page FROM summaries").fetchall()
        return {matrix: page for matrix, page in rows if isinstance(page, int)}

    def set_summaries(self, matrix: int, page: int) -> None:
        with self.transaction() as db:
            db.execute("REPLACE INTO summaries VALUES (?, ?)", [matrix, page])

    def remove_summaries(self, matrix: int) -> None:
        with self.transaction() as db:
            db.execute("DELETE FROM summaries WHERE matrix = ?", [matrix])

    def next_id(self) -> int:
        with self._lock:
            return self._db.execute("SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence").fetchone()[0]

    def add(self, entry: Entry, receipts: dict[bytes, Receipt]) -> None:
        with self.transaction() as db:
            for_rows(db, _SAVE_RECEIPTS, [(entry.id, key, *receipt) for key, receipt in receipts.items()])
            for_rows(db, _SAVE_MATRICES, [_row(entry)])
            db.execute("UPDATE log SET matrices = matrices + 1")

    def remove(self, matrix: int, successor: Entry | None = None) -> None:
        """Remove a matrix, and store the one that has taken over its name, if there is one."""
        with self.transaction() as db:
            db.execute("DELETE FROM matrices WHERE id = ?", [matrix])
            for_rows(db, _SAVE_MATRICES, [_row(successor)] if successor else [])
            for table in ("receipts", "sums", "summaries", *get_args(Derived)):
                db.execute(f"DELETE FROM {table} WHERE matrix = ?", [matrix])
            db.execute("UPDATE log SET matrices = matrices - 1")

    def extend_log(self, last: int) -> None:
        with self.transaction() as db:
            db.execute("UPDATE log SET last = ?", [last])

    def start_log_at(self, first: int) -> None:
        with self.transaction() as db:
            db.execute("UPDATE log SET first = ?", [first])

    def alter(self, entry: Entry, sums: list[SumRow]) -> None:
        with self.transaction() as db:
            _save(db, {entry: sums})

    def checkpoint(self, matrices: dict[Entry, list[SumRow]], receipts: Receipts, first: int, expired: float) -> None:
        """Save these matrices, each with all its sums, and the receipts. The log then begins at segment `first`."""
        with self.transaction() as db:
            _save(db, matrices)
            db.execute("DELETE FROM receipts WHERE time < ?", [expired])
            for_rows(db, _SAVE_RECEIPTS, [(*k, *r) for k, r in receipts.items()])
            db.execute("UPDATE log SET first = ?", [first])

    def receipt(self, matrix: int, key: bytes) -> Receipt | None:
        query = "SELECT digest, accepted, version, time FROM receipts WHERE matrix = ? AND key = ?"
        with self._lock:
            row = self._db.execute(query, [matrix, key]).fetchone()
        return row and Receipt(*row)

    def newest_receipt_time(self) -> float:
        with self._lock, self._checked():
            return self._db.execute("SELECT coalesce(max(time), 0) FROM receipts").fetchone()[0]

    def add_pages(self, pages: Iterable[PageRow]) -> None:
        with self.transaction() as db:
            for_rows(db, _SAVE_PAGES, pages)

    def page(self, page: int) -> PageRow:
        with self._lock, self._checked():
            row = self._db.execute("SELECT id, size, checksum, data FROM pages WHERE id = ?", [page]).fetchone()
        if row is None:
            raise damaged(self.path, f"page {page} is missing")
        return PageRow(*row)

    def page_ids(self) -> list[int]:
        with self._lock, self._checked():
            return [page for (page,) in self._db.execute("SELECT id FROM pages")]

    def named_pages(self) -> set[int]:
        query = " UNION ".join(f"SELECT page FROM {table} WHERE typeof(page) = 'integer'" for table in NAMING_PAGES)
        with self._lock, self._checked():
            return {page for (page,) in self._db.execute(query)}

    def pages_in_files(self, among: Collection[int]) -> set[int]:
        query = f"SELECT id FROM pages WHERE id IN ({','.join(map(str, among))}) AND typeof(data) = 'null'"
        with self._lock, self._checked():
            return {page for (page,) in self._db.execute(query)}

    def remove_pages(self, pages: Collection[int]) -> set[int]:
        """Delete these pages, and return the ids of those that are gone.

        A page that a row still refers to stays. That can happen after a commit that took effect but reported an error.
        """
        listed = ",".join(map(str, pages))
        with self.transaction() as db:
            db.execute(f"DELETE FROM pages WHERE id IN ({listed}) AND {UNNAMED}")
            return set(pages) - {page for (page,) in db.execute(f"SELECT id FROM pages WHERE id IN ({listed})")}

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
