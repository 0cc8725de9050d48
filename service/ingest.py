"""From a request to an acknowledged batch, no faster than the workers and the checkpoints can follow."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

from service.checkpoints import TICK, Checkpoints
from service.journal import NO_KEY, Journal, Key
from service.matrix import Matrix
from service.parsing import Encoded
from service.room import Room
from service.settings import Settings
from service.store.database import Receipt
from sketches.errors import InvalidInput, Unavailable
from workers.pool import Pool

MAX_UPDATES = 2**62

Encode = Callable[[], Encoded]
"""Parses and checks a request."""


class Ingest:
    def __init__(self, pool: Pool, journal: Journal, checkpoints: Checkpoints, room: Room, settings: Settings) -> None:
        self._pool, self._journal, self._checkpoints = pool, journal, checkpoints
        self._room, self._settings = room, settings
        self._parsers = ThreadPoolExecutor(settings.threads, "parse")
        self._unpacking = asyncio.Semaphore(settings.threads + 4)  # batches between their parse and their fsync
        self.updates = self.batches = 0

    async def admit(self) -> None:
        """Holds a sender back while the workers or the checkpoints are behind."""

        def room() -> bool:
            return bool(self._pool.lanes) and self._pool.backlog < self._settings.max_backlog

        await self._pool.until(room, self._settings.patience)
        deadline = time.monotonic() + self._settings.patience
        while self._checkpoints.far_behind:
            if time.monotonic() > deadline:
                raise Unavailable("the log is full until a checkpoint succeeds: see the service's messages")
            await asyncio.sleep(TICK)

    async def add(self, matrix: Matrix, encode: Encode, key: Key | None, trivial: bool = False) -> tuple[Receipt, bool]:
        """The receipt, and whether it is that of an earlier request. A trivial parse is not worth a thread."""
        if key is None:
            return await self._commit(matrix, encode, NO_KEY, trivial), False
        with self._journal.claim(matrix, key):
            if receipt := await self._journal.earlier(matrix, key):
                with suppress(InvalidInput):  # what the first reply said of the reading is not stored
                    await asyncio.get_running_loop().run_in_executor(self._parsers, encode)
                return receipt, True
            return await self._commit(matrix, encode, key, trivial), False

    async def _commit(self, matrix: Matrix, encode: Encode, key: Key, trivial: bool) -> Receipt:
        await self._room.require_for_batch()
        async with nullcontext() if trivial else self._unpacking:
            if trivial:
                payload, updates = encode()
            else:
                await self.admit()  # again: a small body may unpack to a large batch
                payload, updates = await asyncio.get_running_loop().run_in_executor(self._parsers, encode)
            if matrix.updates + updates > MAX_UPDATES:
                raise InvalidInput(f"a matrix counts at most {MAX_UPDATES:,} updates: start a new one")
            receipt = await self._journal.commit(matrix, payload, updates, key)
        self.updates += updates
        self.batches += 1
        return receipt

    def close(self) -> None:
        self._parsers.shutdown(wait=False, cancel_futures=True)
