"""Makes batches durable, many to an fsync, and remembers their idempotency keys."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from service.matrix import Matrix
from service.store.database import Receipt, Receipts
from service.store.directory import Store
from service.store.disk import failures_reported
from service.store.log import Location, Record
from sketches import codec
from sketches.errors import InvalidInput, NotFound, StillRunning
from sketches.state import least_bytes
from workers.ledger import Parcel
from workers.pool import Pool

UNFOLDING = 32  # bytes of windows' states that weigh as much, in a call to a worker, as one of a batch


class Key(NamedTuple):
    """An idempotency key, and a digest of the request that it came with."""

    text: bytes
    digest: bytes


NO_KEY = Key(b"", bytes(16))


@dataclass(slots=True)
class _Pending:
    matrix: Matrix
    payload: bytes
    updates: int
    key: Key
    done: asyncio.Future[Receipt]


class Journal:
    def __init__(self, store: Store, pool: Pool, key_lifetime: float) -> None:
        self._store, self._pool, self._key_lifetime = store, pool, key_lifetime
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

    def commit(self, matrix: Matrix, payload: bytes, updates: int, key: Key) -> asyncio.Future[Receipt]:
        """Done once the batch is on disk, and on its way to a worker."""
        self._queue.append(pending := _Pending(matrix, payload, updates, key, asyncio.Future()))
        self._queued.set()
        return pending.done

    async def run(self) -> None:
        while True:
            await self._queued.wait()
            async with self._writing:
                self._queued.clear()
                await self._write_queue()

    async def _write_queue(self) -> None:
        group, self._queue = self._queue, []
        now, versions, records = time.time(), dict[int, int](), []
        for item in group:  # versions are given for good only once the write has succeeded
            version = versions[item.matrix.id] = versions.get(item.matrix.id, item.matrix.version) + 1
            records.append(
                Record(item.matrix.id, version, item.updates, now, item.key.digest, item.key.text, item.payload)
            )
        try:
            with failures_reported():
                locations = await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._store.log.append, records
                )
        except Exception as error:
            for item in group:
                if not item.done.cancelled():
                    item.done.set_exception(error)
            return
        for item, record, location in zip(group, records, locations, strict=True):
            receipt = self.enter(item.matrix, record, location, keep=True)
            if item.done.cancelled():
                continue
            if item.matrix.ledger.closed:
                item.done.set_exception(NotFound(f"the matrix {item.matrix.name} was deleted"))
            else:
                item.done.set_result(receipt)

    def enter(self, matrix: Matrix, record: Record, location: Location, keep: bool) -> Receipt:
        """Takes note of a record in the log. Unless it is kept, its payload is read again when a worker is free."""
        receipt = Receipt(record.digest, record.updates, record.version, record.time)
        self.records += 1
        if record.key:
            self._receipts[matrix.id, record.key] = receipt
        if record.version > matrix.version:
            matrix.updates += record.updates
            self.changed[matrix] = record.version
            size, payload = len(record.payload), record.payload if keep else None
            unfolded = codec.windows_in(record.payload) * least_bytes(matrix.spec) if matrix.timeline else 0
            parcel = Parcel(
                record.version, record.updates, size, max(size, unfolded // UNFOLDING), location.load, payload
            )
            self._pool.submit(matrix.ledger, parcel)
        return receipt

    @asynccontextmanager
    async def sealed(self) -> AsyncIterator[tuple[int, list[Matrix], Receipts]]:
        """Starts a new segment. The body must save the changed matrices and the receipts, which are then forgotten."""
        async with self._writing:
            first = await asyncio.get_running_loop().run_in_executor(self._thread, self._store.rotate)
            changed, receipts, self.records = dict(self.changed), dict(self._receipts), 0
        yield first, list(changed), receipts
        self.changed = {matrix: last for matrix, last in self.changed.items() if changed.get(matrix) != last}
        self._receipts = {name: kept for name, kept in self._receipts.items() if receipts.get(name) is not kept}

    def close(self) -> None:
        self._thread.shutdown()
