"""Makes batches durable, many to an fsync, and remembers their idempotency keys."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from service.matrices.matrix import Matrix
from service.store.database import Receipt, Receipts
from service.store.directory import Store
from service.store.disk import failures_reported
from service.store.log import Location, Record
from service.write.parcels import Encoded
from sketches.errors import InvalidInput, NotFound, StillRunning, Unavailable
from workers.dispatch.backlog import Backlog

LARGE = 1 << 25  # bytes. A larger batch is written beside the log first, so that others need not wait behind it
TRIAL, TRIAL_BYTES = 1.0, 1 << 16  # after a failed write: the seconds between trials of the disk, and their size
STOPPED = "the log has stopped after a fault of the service's own: restart it, and see its messages"

Result = TypeVar("Result")


class Key(NamedTuple):
    """An idempotency key, and a digest of the request that it came with."""

    text: bytes
    digest: bytes


NO_KEY = Key(b"", bytes(16))


@dataclass(slots=True)
class _Pending:
    matrix: Matrix
    batch: Encoded
    key: Key
    staged: Path | None
    done: asyncio.Future[Receipt]


class Journal:
    def __init__(self, store: Store, backlog: Backlog, key_lifetime: float, most_kept: int) -> None:
        """Batches stay in memory for the workers while no more than `most_kept` bytes of them wait."""
        self._store, self._backlog, self._key_lifetime, self._most_kept = store, backlog, key_lifetime, most_kept
        self.failure: Unavailable | None = None
        """Why the log cannot be written just now."""
        self.stopped = False
        """What is in memory may no longer agree with the log, so only a restart can go on."""
        self._queue: list[_Pending] = []
        self._queued, self._writing = asyncio.Event(), asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "log")
        self._receipts: Receipts = {}  # of the records in the log; older ones are in the database
        self._running: set[tuple[int, bytes]] = set()
        self.records = 0
        """Since the log was last sealed."""
        self.changed: dict[Matrix, int] = {}
        """The matrices with batches that no checkpoint is known to hold, and the version of the last."""

    @property
    def expiry(self) -> float:
        """Keys from before this time are forgotten."""
        return time.time() - self._key_lifetime

    @contextmanager
    def claim(self, matrix: Matrix, key: Key) -> Iterator[None]:
        if (name := (matrix.id, key.text)) in self._running:
            raise StillRunning("a request with this Idempotency-Key is still running: try again in a moment")
        self._running.add(name)
        try:
            yield
        finally:
            self._running.remove(name)

    async def earlier(self, matrix: Matrix, key: Key) -> Receipt | None:
        receipt = self._receipts.get((matrix.id, key.text))
        with failures_reported():
            receipt = receipt or await asyncio.to_thread(self._store.database.receipt, matrix.id, key.text)
        if receipt is None or receipt.time < self.expiry:
            return None
        if receipt.digest != key.digest:
            raise InvalidInput("this Idempotency-Key was used for a different request: give each batch its own key")
        return receipt

    async def commit(self, matrix: Matrix, batch: Encoded, key: Key) -> Receipt:
        """Return once the batch is on disk, and on its way to a worker."""
        if len(batch.payload) <= LARGE:
            return await self._enqueue(matrix, batch, key, None)
        with failures_reported():
            staged = await asyncio.to_thread(self._store.stage, batch.payload, key.text)
        try:
            return await self._enqueue(matrix, batch, key, staged)
        finally:
            await asyncio.to_thread(self._store.unstage, staged)

    def _enqueue(self, matrix: Matrix, batch: Encoded, key: Key, staged: Path | None) -> asyncio.Future[Receipt]:
        self._require_running()
        matrix.ledger.require_open()
        self._queue.append(pending := _Pending(matrix, batch, key, staged, asyncio.Future()))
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
            _fail(self._queue, Unavailable(f"{STOPPED}. This batch may or may not count"))
            raise

    async def _write_queue(self) -> None:
        group = list(self._queue)
        if together := [item for item in group if not item.staged]:
            await self._write(together, self._store.log.append)
        for item in group:
            if item.staged:
                await self._write([item], partial(self._store.append_staged, item.staged))
        del self._queue[: len(group)]

    async def _on_log(self, work: Callable[..., Result], *arguments: object) -> Result:
        try:
            with failures_reported():
                result = await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
        except Unavailable as error:
            self.failure = type(error)(str(error))  # without the traceback, which holds the batches
            raise
        self.failure = None
        return result

    async def _try_disk(self) -> None:
        """Find out whether the log can be written again, since no batch may come while the service is not ready."""
        with suppress(Unavailable):
            await self._on_log(self._store.log.try_room, TRIAL_BYTES)

    async def _write(self, group: list[_Pending], append: Callable[[list[Record]], list[Location]]) -> None:
        now, versions, records = time.time(), dict[int, int](), []
        for item in group:  # versions are given for good only once the write has succeeded
            matrix, batch, key = item.matrix, item.batch, item.key
            version = versions[matrix.id] = versions.get(matrix.id, matrix.version) + 1
            records.append(Record(matrix.id, version, batch.updates, now, key.digest, key.text, batch.payload))
        try:
            locations = await self._on_log(append, records)
        except Unavailable as error:
            _fail(group, error)
            return
        for item, record, location in zip(group, records, locations, strict=True):
            receipt = self.enter(item.matrix, record, location, item.batch)
            if isinstance(deleted := item.matrix.ledger.closed, NotFound):
                _fail([item], NotFound(*deleted.args))
            elif not item.done.cancelled():
                item.done.set_result(receipt)

    def enter(self, matrix: Matrix, record: Record, location: Location, fresh: Encoded | None = None) -> Receipt:
        """Take note of a record in the log, which is either of a fresh batch or was found at the start."""
        receipt = Receipt(record.digest, record.updates, record.version, record.time)
        self.records += 1
        if record.key:
            self._receipts[matrix.id, record.key] = receipt
        if record.version > matrix.version:
            matrix.updates += record.updates
            self.changed[matrix] = record.version
            batch = fresh or Encoded.of(record.payload, record.updates, matrix.spec)
            keep = fresh is not None and self._backlog.bytes + len(record.payload) <= self._most_kept
            self._backlog.submit(matrix.ledger, batch.parcels(matrix.spec, record.version, location, keep))
        return receipt

    @asynccontextmanager
    async def sealed(self) -> AsyncIterator[tuple[int, list[Matrix], Receipts]]:
        """Starts a new segment. The body must save the changed matrices and the receipts, which are then forgotten."""
        async with self._writing:
            self._require_running()
            first = await asyncio.get_running_loop().run_in_executor(self._thread, self._store.rotate)
            changed, receipts, self.records = dict(self.changed), dict(self._receipts), 0
        yield first, list(changed), receipts
        self.changed = {matrix: last for matrix, last in self.changed.items() if changed.get(matrix) != last}
        self._receipts = {name: kept for name, kept in self._receipts.items() if receipts.get(name) is not kept}

    def close(self) -> None:
        self._thread.shutdown()


def _fail(items: list[_Pending], error: Exception) -> None:
    for item in items:
        if not item.done.done():
            item.done.set_exception(error)
