"""A directory that is kept as a copy of a running service.

It follows the store's own rule, that the database is the source of truth. A run first writes new pages and segments
beside the old ones, under names that the database does not have yet. One transaction then switches to the new snapshot,
and only then are the old files removed. So wherever a run stops, the directory holds either the old or the new one.
"""

import math
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TextIO

import xxhash

from schatten_service.backup import copied_log, copied_pages, rows
from schatten_service.backup.damage import Damage, find_damage, sizes_in
from schatten_service.backup.last_run import LastRun, catalogue_digest, commits_of
from schatten_service.backup.lineage import Lineage, older_history
from schatten_service.backup.manifest import ROWS, Manifest, Origin, pieces
from schatten_service.store.directory import formats, locks
from schatten_service.store.directory.database import Database
from schatten_service.store.directory.disk import sync_directory
from schatten_service.store.directory.ownership import SEGMENT, prepare_directory, remove_leftovers
from schatten_service.store.directory.segment import segment_path
from schatten_service.store.errors import damaged, is_full
from schatten_service.store.log import Batch
from schatten_service.store.rows import PageRow
from schatten_sketches.errors import Conflict, Damaged, OutOfSpace, SchattenError, Unavailable

CHECK_EVERY = 3600.0  # seconds between two checks of the copy itself, if its files seem untouched
_NO_RUN = LastRun("", "", [], {}, "", 0)


class Copied(NamedTuple):
    time: float
    """The time of the snapshot that the copy now holds."""
    bytes: int


class Copy:
    def __init__(self, folder: Path) -> None:
        """Open a directory that is empty, missing or already a copy, and lock out other copiers until `close`."""
        self._folder, self._incoming = folder, folder / "backup.tmp"
        self._damage, self._checked, self._sizes = Damage(), -math.inf, dict[str, int]()
        """The damage that was found, the time of that check, and the sizes of the files after the last run."""
        with ExitStack() as stack, self._failures_reported():
            _require_ours(folder)
            prepare_directory(folder)
            lock = locks.locked(folder / locks.COPIER)
            if not lock:
                raise Conflict(f"another `schatten backup` is copying to {folder}")
            self._own_lock = stack.enter_context(lock)
            with self._lock_for_writing():
                self._database = stack.enter_context(closing(self._open_database()))
            self.close = stack.pop_all().close

    def update(self, origin: Origin) -> Copied:
        """Bring the copy up to this moment. If that fails, the copy is still consistent."""
        with self._failures_reported(), self._lock_for_writing():
            last_run = self._usable_last_run()
            manifest, copied = origin.begin(last_run.cursor), False
            try:
                if last_run.generation:
                    Lineage.of(manifest.generation).require_descends_from(Lineage.of(last_run.generation), self._folder)
                size, copied = self._copy(origin, manifest, last_run), True
            finally:
                self._incoming.unlink(missing_ok=True)
                with suppress(SchattenError):  # the snapshot will expire by itself
                    origin.end(manifest.snapshot, copied)
        return Copied(manifest.time, size)

    def _copy(self, origin: Origin, manifest: Manifest, last_run: LastRun) -> int:
        # 1. Fetch the rows that have changed. They say which pages are needed.
        self._fetch_rows(origin, manifest)
        wanted = copied_pages.missing(self._database, self._incoming, self._damage.page_ids)
        self._sweep(wanted)

        # 2. Put those pages and the new part of the log on disk, and check each piece.
        size = copied_pages.fetch(origin, manifest.snapshot, wanted, self._database, self._incoming)
        kept, to_fetch = copied_log.plan(last_run.log, manifest.log)
        first_new, batches = self._database.log_extent().stop, list[Batch]()
        for number, part in enumerate(to_fetch, first_new):
            batches += copied_log.fetch(origin, manifest, part, segment_path(self._folder, number))

        # 3. Switch. The transaction is rolled back unless the copy then passes the service's startup checks.
        commits = commits_of(self._database.path) + 1
        generation = Lineage.of(manifest.generation)._replace(copied=manifest.time).generation
        with self._database.attached(self._incoming) as db:
            rows.apply(db)
            extent = first_new - len(kept), first_new + len(to_fetch) - 1
            db.execute("UPDATE main.log SET first = ?, last = ?, generation = ?", [*extent, generation])
            try:
                entries = self._database.entries()
            except Damaged:
                raise damaged("the service's catalog.db", "the list of matrices fails its checksum") from None
            rows.require_intact(db, entries)
            versions = copied_log.versions_after(entries, last_run.versions if kept else {}, batches)
            next_id = self._database.next_id()
            catalogue = catalogue_digest(entries, next_id)
            # The lineage shows this too, but not for a snapshot that a service with a full disk could not record.
            if any(matrix >= next_id or versions.get(matrix, old) < old for matrix, old in last_run.versions.items()):
                raise older_history(self._folder)
            LastRun(generation, manifest.cursor, kept + to_fetch, versions, catalogue, commits).write(db)
        self._damage = Damage()
        if not formats.is_marked(self._folder):
            formats.mark(self._folder)

        # 4. Remove what only the old snapshot needed.
        self._sweep([])
        self._sizes = sizes_in(self._folder)
        return manifest.rows_size + size + sum(part.end - part.start for part in to_fetch)

    def _fetch_rows(self, origin: Origin, manifest: Manifest) -> None:
        digest = xxhash.xxh3_64()
        with self._incoming.open("wb") as file:
            for piece in pieces(origin, manifest.snapshot, ROWS, 0, manifest.rows_size):
                digest.update(piece)
                file.write(piece)
        if digest.hexdigest() != manifest.rows_checksum:
            raise damaged("what the service sent", "its rows fail their checksum")

    def _sweep(self, wanted: list[PageRow]) -> None:
        copied_pages.sweep(self._database, wanted)
        in_use = {segment_path(self._folder, number) for number in self._database.log_extent()}
        remove_leftovers(self._folder / "log", SEGMENT, in_use)

    def _usable_last_run(self) -> LastRun:
        """Return the record of the last run, for an incremental copy, or `_NO_RUN` if there was none.

        If the copy has been served or is damaged, the cursor and the log are cleared, so that all rows and the whole
        log are fetched again.
        """
        last_run = LastRun.read(self._database)
        if last_run is None:
            return _NO_RUN
        was_served = self._was_served(last_run)
        if was_served:
            self._require_unwritten(last_run)
        is_due = time.monotonic() > self._checked + CHECK_EVERY
        if is_due or was_served or not self._sizes.items() <= sizes_in(self._folder).items():
            self._damage, self._checked = find_damage(self._folder, self._database), time.monotonic()
        return last_run._replace(cursor="", log=[]) if was_served or any(self._damage) else last_run

    def _was_served(self, last_run: LastRun) -> bool:
        last = segment_path(self._folder, self._database.log_extent()[-1])
        has_grown = last.exists() and last.stat().st_size > last_run.log[-1].length
        return has_grown or commits_of(self._database.path) != last_run.commits

    def _require_unwritten(self, last_run: LastRun) -> None:
        entries, numbers = self._database.entries(), self._database.log_extent()
        versions = copied_log.versions_after(entries, {}, copied_log.batches_in(self._folder, numbers))
        if versions != last_run.versions or catalogue_digest(entries, self._database.next_id()) != last_run.catalogue:
            raise Conflict(
                f"{self._folder} has been served and written to since it was copied, and a backup would destroy that: "
                "choose another directory"
            )

    def _open_database(self) -> Database:
        """Open the copy's database, or create a new one if no run has ever committed its switch."""
        path, is_marked = self._folder / "catalog.db", formats.is_marked(self._folder)
        for name in ("log", "pages"):
            (self._folder / name).mkdir(0o700, exist_ok=True)
        if is_marked or path.exists():
            database = Database(path, fresh=False)
            if database.last_backup_run:
                if database.format < formats.FORMAT:
                    formats.mark(self._folder)  # first, so that an earlier release is shut out
                    database.upgrade([], [])
                return database
            database.close()
            if is_marked:
                raise _not_a_copy(self._folder)
            path.unlink()
        database = Database(path, fresh=True)
        database.upgrade([], [])
        sync_directory(self._folder)
        sync_directory(self._folder.resolve().parent)
        return database

    def _lock_for_writing(self) -> TextIO:
        """Take the directory's write lock. It is held only during a run, so `serve` can take over between runs."""
        own = self._folder / locks.COPIER
        if not (own.exists() and os.path.samestat(own.stat(), os.fstat(self._own_lock.fileno()))):
            raise Conflict(f"{self._folder} has been moved or removed since this backup began")
        lock = locks.locked(self._folder / locks.WRITER)
        if not lock:
            raise Conflict(f"a service is running on {self._folder}, so it is no longer a backup: choose another one")
        return lock

    @contextmanager
    def _failures_reported(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.DatabaseError) as error:
            if is_full(error):
                raise OutOfSpace(f"the disk of {self._folder} is full: free some space") from None
            raise Unavailable(f"{self._folder} cannot be written ({error})") from None


def _require_ours(folder: Path) -> None:
    if os.path.lexists(folder) and not folder.is_dir():
        raise Conflict(f"{folder} is a file or a broken link, and a backup is a directory")
    names = {path.name for path in folder.iterdir()} - {"lost+found"} if folder.exists() else set()
    if names and locks.COPIER not in names:
        if {"format", "catalog.db"} <= names:
            raise _not_a_copy(folder)
        raise Conflict(f"{folder} holds something else, such as {min(names)!r}: choose an empty or a new directory")


def _not_a_copy(folder: Path) -> Conflict:
    return Conflict(f"{folder} is a service's own data directory, and not a backup: choose another directory")
