"""From a request to an acknowledged batch, no faster than the workers and the checkpoints can follow."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from schatten_service.matrices.idempotency import NO_KEY, IdempotencyKey, IdempotencyKeys
from schatten_service.matrices.limits import Limits
from schatten_service.matrices.matrix import Matrix
from schatten_service.settings import Settings
from schatten_service.store.rows import Receipt
from schatten_service.write.checkpoints import LOG_CHECK, Checkpoints
from schatten_service.write.chunks import Encoded
from schatten_service.write.journal import Journal
from schatten_sketches.errors import Conflict, InvalidInput, TooLarge, Unavailable
from schatten_workers.dispatch.pool import Pool
from schatten_workers.threads import to_thread_until_done

MAX_UPDATES = 2**62
SMALL, MEDIUM = 1 << 20, 1 << 25  # bytes of a body, once it is unpacked
LOG_IS_FULL = "the log is full until a checkpoint succeeds: see the service's messages"

Encode = Callable[[int], Encoded]
"""Parses and checks a request. It raises `TooLarge` if the body unpacks to more bytes than its argument."""


class _Parsers:
    """The queue for bodies up to one size. One that unpacks to more moves to the next queue, to delay no small one."""

    def __init__(self, limit: int, threads: int, waiting: int) -> None:
        self.limit, self._threads = limit, asyncio.Semaphore(threads)
        self.places = asyncio.Semaphore(threads + waiting)  # for batches between their parse and their fsync

    async def encode(self, encode: Encode) -> Encoded:
        async with self._threads:
            return await to_thread_until_done(encode, self.limit)


class Ingest:
    def __init__(
        self,
        pool: Pool,
        journal: Journal,
        keys: IdempotencyKeys,
        checkpoints: Checkpoints,
        limits: Limits,
        settings: Settings,
    ) -> None:
        self._pool, self._journal, self._checkpoints = pool, journal, checkpoints
        self._keys, self._limits, self._settings = keys, limits, settings
        limit, threads = settings.max_body, settings.threads
        self._parsers = [_Parsers(size, threads, waiting=4) for size in (SMALL, MEDIUM) if size < limit]
        self._parsers.append(_Parsers(limit, max(threads // 2, 1) if limit > MEDIUM else threads, waiting=1))
        self.updates = self.batches = 0

    async def admit(self, matrix: Matrix) -> None:
        """Hold a sender back while the workers are behind with its matrix, or the checkpoints are behind."""

        def has_room() -> bool:
            matrix.ledger.require_open()
            has_workers = bool(self._pool.connections)
            return has_workers and self._pool.backlog.has_room_for(matrix.ledger, self._settings.max_backlog)

        await self._pool.until(has_room, self._settings.patience)
        deadline = time.monotonic() + self._settings.patience
        while self._checkpoints.far_behind:
            if time.monotonic() > deadline:
                raise Unavailable(LOG_IS_FULL)
            await asyncio.sleep(LOG_CHECK)

    async def add(
        self, matrix: Matrix, encode: Encode, key: IdempotencyKey | None, size: int = 0
    ) -> tuple[Receipt, bool]:
        """Return the receipt, and whether it is that of an earlier request.

        `size` is that of the body, or 0 for one that is too trivial to be worth a thread.
        """
        if key is None:
            return await self._add(matrix, encode, NO_KEY, size), False
        async with self._keys.claim(matrix.id, key):
            receipt = await self._keys.earlier(matrix.id, key)
            if receipt:
                await self._parse_again(encode, size)
                return receipt, True
            return await self._add(matrix, encode, key, size), False

    async def _add(self, matrix: Matrix, encode: Encode, key: IdempotencyKey, size: int) -> Receipt:
        if not size:
            batch = encode(self._settings.max_body)
            if batch.updates:  # a source can be removed even if it filled the disk
                await self._limits.require_for_batch()
            return await self._commit(matrix, batch, key)
        await self._limits.require_for_batch()
        *smaller, largest = self._parsers_for(size)
        for parsers in smaller:
            with suppress(TooLarge):
                return await self._parse_and_commit(parsers, matrix, encode, key)
        return await self._parse_and_commit(largest, matrix, encode, key)

    def _parsers_for(self, size: int) -> list[_Parsers]:
        return [parsers for parsers in self._parsers if size <= parsers.limit]

    async def _parse_and_commit(
        self, parsers: _Parsers, matrix: Matrix, encode: Encode, key: IdempotencyKey
    ) -> Receipt:
        while True:
            await self.admit(matrix)  # before taking a place, which another matrix's batch could use
            async with parsers.places:
                if self._pool.backlog.has_room_for(matrix.ledger, 2 * self._settings.max_backlog):
                    return await self._commit(matrix, await parsers.encode(encode), key)

    async def _parse_again(self, encode: Encode, size: int) -> None:
        """Parse a repeated request for the sake of its reply's note, which is not stored."""
        for parsers in self._parsers_for(size):
            with suppress(InvalidInput, Conflict):
                await parsers.encode(encode)
                return

    async def _commit(self, matrix: Matrix, batch: Encoded, key: IdempotencyKey) -> Receipt:
        if matrix.updates + batch.updates > MAX_UPDATES:
            raise InvalidInput(f"a matrix counts at most {MAX_UPDATES:,} updates: start a new one")
        receipt = await self._journal.add(matrix, batch, key)
        self.updates += batch.updates
        self.batches += 1
        return receipt
