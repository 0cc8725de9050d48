"""Saves the matrices that have changed, so that the log can be cut."""

import asyncio
import logging
import time

from service.matrices.catalogue import Catalogue
from service.matrices.idempotency import IdempotencyKeys
from service.matrices.matrix import Matrix, Snapshot
from service.matrices.memory import Memory
from service.settings import Settings
from service.store.directory import Saved, Store
from service.store.disk import failures_reported
from service.write.journal import Journal
from sketches.errors import SchattenError
from workers.dispatch.holdings import MOST_MATRICES
from workers.dispatch.pool import Pool

logger = logging.getLogger(__name__)

MOST_RECORDS = 100_000  # small batches cost memory and restart time by their number, not their bytes
LOG_PER_CHECKPOINT = 2  # the log may grow to this many times the bytes that a checkpoint would write
LOG_HEADROOM = 4  # times the size that calls for a checkpoint, at which senders are held back
POLL_SECONDS = 0.05


class Checkpoints:
    def __init__(
        self,
        store: Store,
        memory: Memory,
        pool: Pool,
        journal: Journal,
        keys: IdempotencyKeys,
        catalogue: Catalogue,
        settings: Settings,
    ) -> None:
        self._store, self._memory, self._pool, self._journal = store, memory, pool, journal
        self._keys, self._catalogue, self._settings = keys, catalogue, settings
        self._writing = asyncio.Lock()
        self._log_allowance: int = settings.checkpoint_bytes
        self.count = 0

    @property
    def far_behind(self) -> bool:
        return self._store.log_bytes > LOG_HEADROOM * self._log_allowance

    async def run(self) -> None:
        clean_at = time.monotonic()
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                if self._store.pages.has_garbage:  # first, since a checkpoint may need the room
                    with failures_reported():
                        await asyncio.to_thread(self._store.pages.collect)
                if not self._store.log_bytes:
                    clean_at = time.monotonic()
                elif self._pool.lanes and self._is_due(time.monotonic() - clean_at):
                    await self.write()
                    clean_at = time.monotonic()
            except SchattenError as error:
                logger.error("a checkpoint failed, and will be tried again: %s", error)
                await asyncio.sleep(1)

    def _is_due(self, age: float) -> bool:
        self._log_allowance = self._settings.checkpoint_bytes
        if self._store.log_bytes > self._log_allowance:
            to_write = self._store.carried_bytes + sum(matrix.unsaved_bytes for matrix in self._changed())
            self._log_allowance = max(self._log_allowance, LOG_PER_CHECKPOINT * to_write)
        too_long = self._store.log_bytes > self._log_allowance or self._store.log_records > MOST_RECORDS
        return too_long or age > self._settings.checkpoint_seconds

    def _changed(self) -> list[Matrix]:
        """List the matrices in service that have had batches since they were saved."""
        saved, matrices = self._store.saved, self._catalogue.matrices.values()
        return [m for m in matrices if not m.ledger.closed and m.version > saved.get(m.id, Saved()).version]

    async def write(self) -> None:
        """Save every matrix that has had batches, and drop the log that leads up to it.

        A matrix that is set aside is passed over, and the store keeps its batches in the log.
        """
        async with self._writing:
            with failures_reported():
                live = await self._journal.seal()
                changed, receipts, saved = self._changed(), dict(self._keys.unsaved), dict[int, Saved]()
                for start in range(0, len(changed), MOST_MATRICES):
                    saved |= await self._save(changed[start : start + MOST_MATRICES])
                async with self._catalogue.changing:  # the facts are taken only now, or a new setting could be undone
                    saved = {m.id: saved[m.id]._replace(facts=m.facts.to_json()) for m in changed if m.id in saved}
                    await asyncio.to_thread(self._store.checkpoint, saved, receipts, live, self._keys.expiry)
            self._keys.note_saved(receipts)
            self.count += 1
            logger.debug("checkpoint of %d matrices", len(saved))

    async def _save(self, matrices: list[Matrix]) -> dict[int, Saved]:
        """Each matrix is drained by itself, so that a slow one does not hold up questions on the others."""
        snapshots: dict[int, Snapshot] = {}
        results = await asyncio.gather(*(self._snapshot(matrix) for matrix in matrices), return_exceptions=True)
        for matrix, result in zip(matrices, results, strict=True):
            if isinstance(result, Snapshot):
                snapshots[matrix.id] = result
            elif not matrix.ledger.closed:
                raise result
        return dict(zip(snapshots, await asyncio.to_thread(self._paged, list(snapshots.values())), strict=True))

    async def _snapshot(self, matrix: Matrix) -> Snapshot:
        async with self._pool.drained(matrix.ledger) as version:
            return matrix.snapshot(version)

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
