"""Saves the matrices that have changed, so that the log can be cut."""

import asyncio
import logging
import time
import traceback
from contextlib import nullcontext, suppress

from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.idempotency import IdempotencyKeys
from schatten_service.matrices.limits import Limits
from schatten_service.matrices.matrix import Matrix, Snapshot
from schatten_service.matrices.memory import Memory
from schatten_service.settings import Settings
from schatten_service.store.errors import failures_reported, use_store
from schatten_service.store.store import Saved, Store
from schatten_service.write.journal import Journal
from schatten_sketches.errors import OutOfSpace, SchattenError
from schatten_sketches.timeline.horizon import Horizon
from schatten_workers.dispatch.holdings import MAX_MATRICES
from schatten_workers.dispatch.pool import Pool
from schatten_workers.threads import to_thread_until_done

logger = logging.getLogger(__name__)

MAX_RECORDS = 100_000  # small batches cost memory and restart time by their number, not their bytes
LOG_PER_CHECKPOINT = 2  # the log may grow to this many times the bytes that a checkpoint would write
LOG_HEADROOM = 4  # times the size that calls for a checkpoint, at which senders are held back
MAX_OF_FREE_DISK = 1 / 8  # that the log may take before a checkpoint, which needs several times its bytes
LOG_CHECK = 0.05  # seconds between checks of the log's size, which can grow by hundreds of MB in one second


class Checkpoints:
    def __init__(
        self,
        store: Store,
        memory: Memory,
        pool: Pool,
        journal: Journal,
        keys: IdempotencyKeys,
        catalogue: Catalogue,
        limits: Limits,
        settings: Settings,
    ) -> None:
        self._store, self._memory, self._pool, self._journal = store, memory, pool, journal
        self._keys, self._catalogue, self._limits, self._settings = keys, catalogue, limits, settings
        self._writing = asyncio.Lock()
        self._log_allowance: int = settings.checkpoint_bytes
        self._follows_deletion = store.deleted_bytes > 0
        """The next checkpoint completes a deletion, since it drops the log. So it may use the reserve."""
        self.count = 0

    @property
    def far_behind(self) -> bool:
        """Whether senders must wait for a checkpoint: the log is far too long, or larger than the free disk."""
        log_bytes = self._store.log_bytes
        outgrows_disk = log_bytes > self._store.space.free_bytes and not self._limits.lacks_room_to_save
        return outgrows_disk or log_bytes > LOG_HEADROOM * self._log_allowance

    async def run(self) -> None:
        clean_at = time.monotonic()
        while True:
            await asyncio.sleep(LOG_CHECK)
            try:
                if self._store.needs_reclaim:  # first, since a checkpoint may need the room
                    await self._reclaim()
                if not (self._store.log_bytes or self._limits.lacks_room_to_save):
                    clean_at = time.monotonic()
                elif self._pool.connections and self._is_due(time.monotonic() - clean_at):
                    await self.write()
                    clean_at = time.monotonic()
            except SchattenError as error:
                logger.error("a checkpoint failed, and will be tried again: %s", error)
                await asyncio.sleep(1)

    async def _reclaim(self) -> None:
        await use_store(self._store.reclaim)

    async def free_room(self) -> None:
        """After a deletion from a full disk, give its room back at once, so that the next batch finds it.

        A failure is left for the background task to retry and report.
        """
        self._follows_deletion = True
        if self._journal.failure or self._limits.lacks_room_to_save:
            with suppress(SchattenError):
                await self._reclaim()
                await self.write()

    def _is_due(self, age: float) -> bool:
        self._log_allowance = self._settings.checkpoint_bytes
        if self._store.log_bytes > self._log_allowance:
            to_write = self._store.carried_bytes + sum(matrix.unsaved_bytes for matrix in self._changed())
            self._log_allowance = max(self._log_allowance, LOG_PER_CHECKPOINT * to_write)
        too_long = self._store.log_bytes > self._log_allowance or self._store.log_records > MAX_RECORDS
        is_mostly_deleted = 2 * self._store.deleted_bytes > self._store.log_bytes
        crowds_disk = self._store.log_bytes > MAX_OF_FREE_DISK * self._store.space.free_bytes
        crowds_disk |= self._limits.lacks_room_to_save
        return too_long or is_mostly_deleted or crowds_disk or age > self._settings.checkpoint_seconds

    def _changed(self) -> list[Matrix]:
        """List the matrices in service that have had batches since they were saved."""
        saved, matrices = self._store.saved, self._catalogue.matrices.values()
        return [m for m in matrices if not m.ledger.closed and m.version > saved.get(m.id, Saved()).version]

    async def write(self) -> None:
        """Save every matrix that has had batches, and drop the log that leads up to it.

        A matrix that is quarantined is skipped, and the store keeps its batches in the log.
        """
        async with self._writing:
            needs_reserve = self._follows_deletion and self._limits.lacks_room_to_save
            try:
                with failures_reported(), self._store.space.lent() if needs_reserve else nullcontext():
                    await self._write()
            except SchattenError as error:
                self._limits.lacks_room_to_save = isinstance(error, OutOfSpace)
                traceback.clear_frames(error.__traceback__)  # their snapshots would keep dropped pages on the disk
                raise
            self._limits.lacks_room_to_save = self._follows_deletion = False
            self.count += 1
        await self._reclaim()

    async def _write(self) -> None:
        live = await self._journal.seal()
        changed, receipts, saved = self._changed(), dict(self._keys.unsaved), dict[int, Saved]()
        for start in range(0, len(changed), MAX_MATRICES):
            saved |= await self._save(changed[start : start + MAX_MATRICES])
        async with self._catalogue.changing:
            saved = {m.id: _with_present_settings(saved[m.id], m) for m in changed if m.id in saved}
            await to_thread_until_done(self._store.checkpoint, saved, receipts, live, self._keys.expiry)
        self._keys.note_saved(receipts)
        logger.debug("checkpoint of %d matrices", len(saved))

    async def _save(self, matrices: list[Matrix]) -> dict[int, Saved]:
        """Drain these matrices and write their pages.

        Each is drained separately, so that a slow one does not hold up queries on the others.
        """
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
                timeline.horizon if timeline else Horizon(),
                {run: one._replace(handle=one.handle.page) for run, one in some.items()},  # type: ignore[misc, arg-type]
            )
            for (version, total, timeline), some in zip(snapshots, sums, strict=True)
        ]


def _with_present_settings(saved: Saved, matrix: Matrix) -> Saved:
    """Return `saved` with the matrix's current metadata and horizon.

    A setting or `keep` may have changed since the matrix was drained, and the checkpoint must not undo that.
    """
    horizon = matrix.timeline.horizon if matrix.timeline else Horizon()
    return saved.within(horizon)._replace(metadata=matrix.metadata.to_json())
