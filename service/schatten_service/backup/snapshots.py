"""The service's side of a backup: it pins a snapshot of the data directory, while batches and checkpoints go on.

A snapshot holds a reference to each page and an open descriptor of each segment, so nothing waits for a copier.
Dropping the snapshot frees them. That happens when the copier ends it, when its lease expires, or when the service
stops.
"""

import asyncio
import hashlib
import logging
import os
import secrets
import sqlite3
import tempfile
import time
import weakref
from collections.abc import Sequence
from pathlib import Path

import xxhash

from schatten_service.backup import rows
from schatten_service.backup.lineage import Lineage
from schatten_service.backup.manifest import MAX_BYTES, ROWS, Manifest
from schatten_service.store.directory.disk import reading
from schatten_service.store.directory.store import DataDirectory
from schatten_service.store.errors import damaged, use_store
from schatten_service.store.store import Store
from schatten_sketches.errors import Conflict, Damaged, NotFound, Unavailable

logger = logging.getLogger(__name__)

LEASE = 30.0  # seconds for which a snapshot outlives its last use
MAX_SNAPSHOTS = 4  # beyond this, the least recently used one is dropped


class _Pinned:
    """A file that stays readable for as long as this object lives, even if it is deleted or replaced."""

    def __init__(self, path: Path) -> None:
        with reading(path):
            self._path, self._descriptor = path, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def read(self, start: int, size: int) -> bytes:
        with reading(self._path):
            return os.pread(self._descriptor, size, start)


class _Snapshot:
    def __init__(self, store: DataDirectory, since: int | None) -> None:
        """Take a snapshot. The list of matrices must not change meanwhile, but the log may grow."""
        store.drop_damaged_derived_pages()
        self._pages = dict(store.saved), dict(store.summaries)
        with tempfile.TemporaryDirectory(prefix="schatten-") as folder:
            path = Path(folder, ROWS)
            self.serial = rows.export(store.catalog, path, since)
            self.files, self.rows_size = {ROWS: _Pinned(path)}, path.stat().st_size
            with path.open("rb") as file:
                self.rows_checksum = hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()
        # The log is pinned after the rows, so that no verdict depends on a batch that the copy lacks. Each length is
        # read before its file is opened, since a large batch replaces an empty segment's file.
        self.time, segments = time.time(), store.log.segments.values()
        self.log = {segment.name: segment.length for segment in segments}
        self.files |= {segment.name: _Pinned(segment.path) for segment in segments}
        self.used = time.monotonic()


class Snapshots:
    def __init__(self, store: Store, changing: asyncio.Lock) -> None:
        """`changing` is held by whatever changes the store's list of matrices."""
        self._directory = directory = store if isinstance(store, DataDirectory) else None
        self._changing, self._incarnation = changing, secrets.token_hex(8)
        self._open: dict[str, _Snapshot] = {}
        try:
            self.lineage = Lineage.of(directory.catalog.generation if directory else "")
        except (ValueError, TypeError, AttributeError):
            raise damaged(store.catalog.name, "its generation is wrong") from None

    @property
    def _store(self) -> DataDirectory:
        if self._directory is None:
            raise Conflict("this service keeps everything in a database: back that up, as with pg_dump")
        return self._directory

    async def begin(self, cursor: str) -> Manifest:
        incarnation, _, serial = cursor.partition(":")
        since = int(serial) if incarnation == self._incarnation and serial.isdecimal() else None
        async with self._changing:
            try:
                snapshot = await asyncio.to_thread(_Snapshot, self._store, since)
            except (OSError, sqlite3.OperationalError) as error:
                raise Unavailable(f"the service cannot write a snapshot in its TMPDIR ({error})") from None
            except sqlite3.DatabaseError as error:
                raise damaged(self._store.catalog.path, error) from None
            await self._record(self.lineage.with_snapshot(self._incarnation))
        if len(self._open) >= MAX_SNAPSHOTS:
            del self._open[min(self._open, key=lambda name: self._open[name].used)]
        name = secrets.token_hex(8)
        self._open[name] = snapshot
        return Manifest(
            snapshot=name,
            time=snapshot.time,
            generation=self.lineage.generation,
            cursor=f"{self._incarnation}:{snapshot.serial}",
            rows_size=snapshot.rows_size,
            rows_checksum=snapshot.rows_checksum,
            log=snapshot.log,
        )

    async def read(self, name: str, file: str, start: int, size: int) -> bytes:
        pinned = self._renew(name).files.get(file)
        if pinned is None:
            raise NotFound("the snapshot has no such file")
        return await asyncio.to_thread(pinned.read, start, size)

    async def pages(self, name: str, pages: Sequence[int]) -> bytes:
        """Return the contents of as many of these pages as fit in a reply, joined. Each is checked as it is read."""

        def read() -> bytes:
            contents, size = [], 0
            for page in pages:
                contents.append(self._store.pages.read_numbered(page))
                size += len(contents[-1])
                if size >= MAX_BYTES:
                    break
            return b"".join(contents)

        self._renew(name)
        try:
            return await use_store(read)
        except Damaged as error:
            raise Damaged(f"{error}: repair or delete any matrix that this has quarantined, and run again") from None

    async def end(self, name: str, copied: bool) -> None:
        snapshot_time = self._renew(name).time
        del self._open[name]
        if copied:
            async with self._changing:
                self.lineage = self.lineage._replace(copied=max(self.lineage.copied, snapshot_time))
                await self._record(self.lineage)

    async def expire(self) -> None:
        while True:
            await asyncio.sleep(LEASE / 10)
            self._open = {name: one for name, one in self._open.items() if time.monotonic() - one.used < LEASE}

    def _renew(self, name: str) -> _Snapshot:
        if name not in self._open:
            raise NotFound(
                "the snapshot has ended, since its copier was silent or the service has restarted: run again"
            )
        self._open[name].used = time.monotonic()
        return self._open[name]

    async def _record(self, lineage: Lineage) -> None:
        """Store the lineage, or only warn if that fails.

        A backup must work when the disk is full. The copy then gets the lineage that was last stored.
        """
        try:
            await use_store(self._store.catalog.set_generation, lineage.generation)
            self.lineage = lineage
        except Unavailable as error:
            logger.warning("a backup goes on, but cannot be recorded: %s", error)
