"""Commits batches: it makes them durable, many to an fsync, and then hands them to the workers."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from schatten_service.matrices.idempotency import IdempotencyKey, IdempotencyKeys
from schatten_service.matrices.matrix import Matrix
from schatten_service.store.errors import failures_reported, use_store
from schatten_service.store.log import Location, Record, Staged
from schatten_service.store.metadata import Outdated
from schatten_service.store.rows import Receipt
from schatten_service.store.store import Store
from schatten_service.write.chunks import Encoded
from schatten_sketches.errors import Interrupted, NotFound, Unavailable
from schatten_workers.dispatch.backlog import Backlog
from schatten_workers.threads import to_thread_until_done

LARGE = 1 << 25  # bytes. A larger batch is written beside the log first, so that others need not wait behind it
TRIAL, TRIAL_BYTES = 1.0, 1 << 16  # after a failed write: the seconds between trials of the disk, and their size
STOPPED = "the log has stopped after a fault of the service's own: restart it, and see its messages"

Result = TypeVar("Result")


@dataclass(slots=True)
class _Pending:
    matrix: Matrix
    batch: Encoded
    key: IdempotencyKey
    staged: Staged | None
    done: asyncio.Future[Receipt]


class Journal:
    def __init__(self, store: Store, backlog: Backlog, keys: IdempotencyKeys, most_kept: int) -> None:
        """Batches stay in memory for the workers while no more than `most_kept` bytes of them wait."""
        self._store, self._backlog, self._keys, self._most_kept = store, backlog, keys, most_kept
        self._queue: list[_Pending] = []
        self._queued, self._writing = asyncio.Event(), asyncio.Lock()
        self.failure: Unavailable | None = None
        """Why the log cannot be written just now."""
        self.stopped = False
        """What is in memory may no longer agree with the log, so the service must be restarted."""

    async def _commit(self, group: list[_Pending], append: Callable[[list[Record]], Sequence[Location]]) -> None:
        """Commit some batches together. This is the only way in which a matrix gains updates."""
        # 1. Refuse each batch whose compare-and-set of metadata fails. Give each of the others the next version of its
        #    matrix. Nothing is changed yet.
        group = _reject_outdated(group)
        if not group:
            return
        now, versions, records = time.time(), dict[int, int](), []
        for item in group:
            matrix, batch, key = item.matrix, item.batch, item.key
            version = versions[matrix.id] = versions.get(matrix.id, matrix.version) + 1
            head = matrix.id, version, batch.updates, now, key.digest, key.text
            records.append(Record(*head, batch.payload, batch.metadata))

        # 2. Append them to the log, and sync it. From here on they count, even after a crash.
        try:
            locations = await self._on_log(append, records)
        except Unavailable as error:
            _fail(group, error)
            return

        # Nothing below waits, so no question or checkpoint can see a commit half made.
        for item, record, location in zip(group, records, locations, strict=True):
            # 3. Apply its metadata changes. Remember its idempotency key, so that a retry gets the same receipt.
            item.matrix.metadata.include(record)
            receipt = self._keys.remember(record)
            # 4. Move the matrix to the new version, and queue the batch for a worker.
            keep = self._backlog.bytes + len(record.payload) <= self._most_kept
            self._dispatch(item.matrix, item.batch, record.version, location, keep)
            # 5. Acknowledge it.
            deleted = item.matrix.ledger.closed
            if isinstance(deleted, NotFound):
                _fail([item], NotFound(*deleted.args))
            elif not item.done.cancelled():
                item.done.set_result(receipt)

    def replay(self, matrices: Iterable[Matrix]) -> int:
        """At the start, repeat steps 3 and 4 for the records in the log. Return how many no checkpoint holds."""
        by_id, count = {matrix.id: matrix for matrix in matrices}, 0
        for record, location in self._store.recover():
            self._keys.remember(record)
            matrix = by_id[record.matrix]
            matrix.metadata.include(record)
            if record.version > matrix.version:
                batch = Encoded.of(record.payload, record.updates, matrix.spec)
                self._dispatch(matrix, batch, record.version, location, keep=False)
                count += 1
        return count

    def _dispatch(self, matrix: Matrix, batch: Encoded, version: int, location: Location, keep: bool) -> None:
        matrix.updates += batch.updates
        if matrix.windowing:
            matrix.retention.add(batch.slots, matrix.windowing, time.time())
        self._backlog.submit(matrix.ledger, batch.chunks(matrix.spec, version, location, keep))

    async def add(self, matrix: Matrix, batch: Encoded, key: IdempotencyKey) -> Receipt:
        """Queue a batch for the next commit, and return its receipt after that."""
        if len(batch.payload) <= LARGE:
            return await self._enqueue(matrix, batch, key, None)
        staged = await use_store(self._store.log.stage, batch.payload, key.text, batch.metadata)
        try:
            return await self._enqueue(matrix, batch, key, staged)
        finally:
            await asyncio.to_thread(self._store.log.unstage, staged)

    def _enqueue(
        self, matrix: Matrix, batch: Encoded, key: IdempotencyKey, staged: Staged | None
    ) -> asyncio.Future[Receipt]:
        self._require_running()
        matrix.ledger.require_open()
        pending = _Pending(matrix, batch, key, staged, asyncio.Future())
        self._queue.append(pending)
        self._queued.set()
        return pending.done

    def _require_running(self) -> None:
        if self.stopped:
            raise Unavailable(STOPPED)

    async def run(self) -> None:
        """Write whatever is queued. If this fails, it must not be run again."""
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(TRIAL if self.failure else None):
                        await self._queued.wait()
                async with self._writing:
                    self._queued.clear()
                    await (self._write_queue() if self._queue else self._try_disk())
        except Exception:
            self.stopped = True
            self._store.give_up("the log has stopped after a fault of the service's own")
            _fail(self._queue, Unavailable(f"{STOPPED}. This batch may or may not count"))
            raise
        finally:
            _fail(self._queue, Interrupted("the coordinator has stopped, and this batch may or may not count"))

    async def _write_queue(self) -> None:
        group = list(self._queue)
        together = [item for item in group if not item.staged]
        if together:
            await self._commit(together, self._store.log.append)
        for item in group:
            if item.staged:
                await self._commit([item], partial(self._store.log.append_staged, item.staged))
        del self._queue[: len(group)]

    async def _on_log(self, work: Callable[..., Result], *arguments: object) -> Result:
        try:
            with failures_reported():
                result = await to_thread_until_done(work, *arguments)
        except Unavailable as error:
            self.failure = type(error)(str(error))  # without the traceback, which holds the batches
            raise
        self.failure = None
        return result

    async def _try_disk(self) -> None:
        """Find out whether the log can be written again, since no batch may come while the service is not ready."""
        with suppress(Unavailable):
            await self._on_log(self._store.log.try_room, TRIAL_BYTES)

    async def seal(self) -> int:
        """Start a new segment between two commits, and return its number."""
        async with self._writing:
            self._require_running()
            return await to_thread_until_done(self._store.log.seal)


def _reject_outdated(group: list[_Pending]) -> list[_Pending]:
    """Fail each batch whose expected metadata values are out of date, and return the others.

    A batch sees the changes of the accepted batches before it in the group.
    """
    accepted, pending_values = [], dict[tuple[int, str], Any]()
    for item in group:
        matrix = item.matrix
        for name, before, _ in item.batch.changes:
            if pending_values.get((matrix.id, name), matrix.metadata.values.get(name)) != before:
                _fail([item], Outdated(name))
                break
        else:
            pending_values |= {(matrix.id, name): after for name, _, after in item.batch.changes}
            accepted.append(item)
    return accepted


def _fail(items: list[_Pending], error: Exception) -> None:
    for item in items:
        if not item.done.done():
            item.done.set_exception(error)
