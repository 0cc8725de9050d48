"""Saves the matrices that have changed, so that the log can be cut."""

import asyncio
import logging
import time

from service.catalogue import Catalogue
from service.journal import Journal
from service.matrix import Matrix, Snapshot
from service.memory import Memory
from service.settings import Settings
from service.store.directory import Saved, Store
from service.store.disk import failures_reported
from sketches.errors import SchattenError
from workers.lane import MOST_MATRICES
from workers.pool import Pool

logger = logging.getLogger(__name__)

MOST_RECORDS = 100_000  # small batches cost memory and restart time by their number, not their bytes
LOG_PER_CHECKPOINT = 2  # the log may grow to this many times the bytes that a checkpoint would write
LOG_HEADROOM = 4  # times the size that calls for a checkpoint, at which senders are held back
TICK = 0.05


class Checkpoints:
    def __init__(
        self, store: Store, memory: Memory, pool: Pool, journal: Journal, catalogue: Catalogue, settings: Settings
    ) -> None:
        self._store, self._memory, self._pool, self._journal = store, memory, pool, journal
        self._catalogue, self._settings = catalogue, settings
        self._writing = asyncio.Lock()
        self._log_allowance: int = settings.checkpoint_bytes
        self.count = 0

    @property
    def far_behind(self) -> bool:
        return self._store.log_bytes > LOG_HEADROOM * self._log_allowance

    def holds_dropped_windows(self, matrix: Matrix) -> bool:
        saved = self._store.saved.get(matrix.id)
        return bool(saved and matrix.timeline and saved.since != matrix.timeline.since)

    async def run(self) -> None:
        clean_at = time.monotonic()
        while True:
            await asyncio.sleep(TICK)
            try:
                if not self._store.log_bytes:
                    clean_at = time.monotonic()
                elif self._pool.lanes and self._is_due(time.monotonic() - clean_at):
                    await self.write()
                    clean_at = time.monotonic()
                if self._store.pages.has_garbage:
                    with failures_reported():
                        await asyncio.to_thread(self._store.pages.collect)
            except Exception as error:
                expected = isinstance(error, SchattenError)
                logger.error("a checkpoint failed, and will be tried again: %s", error, exc_info=not expected)
                await asyncio.sleep(1)

    def _is_due(self, age: float) -> bool:
        self._log_allowance = self._settings.checkpoint_bytes
        if self._store.log_bytes > self._log_allowance:
            to_write = sum(matrix.unsaved_bytes for matrix in self._journal.changed)
            self._log_allowance = max(self._log_allowance, LOG_PER_CHECKPOINT * to_write)
        too_long = self._store.log_bytes > self._log_allowance or self._journal.records > MOST_RECORDS
        return too_long or age > self._settings.checkpoint_seconds

    async def write(self, *also: Matrix) -> None:
        """Saves every matrix that has had batches, and drops the log that leads up to it."""
        async with self._writing:
            with failures_reported():
                async with self._journal.sealed() as (first, changed, receipts):
                    changed, saved = list(dict.fromkeys([*changed, *also])), dict[int, Saved]()
                    for start in range(0, len(changed), MOST_MATRICES):
                        saved |= await self._save(changed[start : start + MOST_MATRICES])
                    async with self._catalogue.changing:
                        await asyncio.to_thread(self._store.checkpoint, saved, receipts, first, self._journal.expiry)
            self.count += 1
            logger.debug("checkpoint of %d matrices", len(saved))

    async def _save(self, matrices: list[Matrix]) -> dict[int, Saved]:
        async with self._pool.drained([matrix.ledger for matrix in matrices]) as versions:
            snapshots = list(map(Matrix.snapshot, matrices, versions))
        return dict(
            zip((matrix.id for matrix in matrices), await asyncio.to_thread(self._paged, snapshots), strict=True)
        )

    def _paged(self, snapshots: list[Snapshot]) -> list[Saved]:
        sums = [snapshot.sums() for snapshot in snapshots]
        self._memory.save([*(one.total for one in snapshots), *(one.handle for some in sums for one in some.values())])
        return [
            Saved(
                version,
                total.updates,
                total.page,
                timeline.since if timeline else None,
                {run: one._replace(handle=one.handle.page) for run, one in some.items()},  # type: ignore[misc, arg-type]
            )
            for (version, total, timeline), some in zip(snapshots, sums, strict=True)
        ]
