"""Remembers the idempotency key of each batch, so that a retry gets the first reply and counts nothing twice."""

import asyncio
import time
from typing import NamedTuple
from weakref import WeakValueDictionary

from schatten_service.store.catalog import Catalog
from schatten_service.store.errors import use_store
from schatten_service.store.log import Record
from schatten_service.store.rows import Receipt, Receipts
from schatten_sketches.errors import InvalidInput


class IdempotencyKey(NamedTuple):
    text: bytes
    digest: bytes
    """The digest of the request that it came with."""


NO_KEY = IdempotencyKey(b"", bytes(16))


class IdempotencyKeys:
    """The idempotency keys of recent requests, with their receipts.

    Keys age only while the service runs, by a monotonic clock, so no change of the system's time expires them.
    """

    def __init__(self, catalog: Catalog, lifetime: float) -> None:
        self._catalog, self._lifetime = catalog, lifetime
        self._origin = catalog.newest_receipt_time() - time.monotonic()
        self._running = WeakValueDictionary[tuple[int, bytes], asyncio.Lock]()
        self.unsaved: Receipts = {}
        """The receipts of the records in the log. Older ones are in the catalog."""

    @property
    def now(self) -> float:
        """Return the time for a new receipt. After a restart, it continues from the newest stored receipt's time."""
        return self._origin + time.monotonic()

    @property
    def expiry(self) -> float:
        """Keys from before this time are forgotten."""
        return self.now - self._lifetime

    def claim(self, matrix: int, key: IdempotencyKey) -> asyncio.Lock:
        """Return the lock that a request with this key holds.

        A retry waits for the first request, and is not refused, since shippers drop a batch that gets a 409.
        """
        return self._running.setdefault((matrix, key.text), asyncio.Lock())

    async def earlier(self, matrix: int, key: IdempotencyKey) -> Receipt | None:
        """Return the receipt of an earlier request with this key, if there was one."""
        receipt = self.unsaved.get((matrix, key.text))
        receipt = receipt or await use_store(self._catalog.receipt, matrix, key.text)
        if receipt is None or receipt.time < self.expiry:
            return None
        if receipt.digest != key.digest:
            raise InvalidInput("this Idempotency-Key was used for a different request: give each batch its own key")
        return receipt

    def remember(self, record: Record) -> Receipt:
        receipt = Receipt(record.digest, record.updates, record.version, self.now)
        if record.key:
            self.unsaved[record.matrix, record.key] = receipt
        return receipt

    def note_saved(self, saved: Receipts) -> None:
        self.unsaved = {name: receipt for name, receipt in self.unsaved.items() if saved.get(name) is not receipt}
