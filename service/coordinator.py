"""The service without HTTP: matrices, their batches, their answers and their checkpoints."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import replace

from service.journal import NO_KEY, Journal, Key
from service.matrix import Matrix
from service.settings import Settings
from service.store.catalog import Receipt
from service.store.directory import Store
from service.store.disk import failures_reported
from sketches.answer import Answer
from sketches.errors import Conflict, InvalidInput, NotFound, OutOfSpace, SchattenError, Unavailable
from sketches.estimators import estimator_of
from sketches.questions import Query
from sketches.spec import Spec
from sketches.state import State, state_bytes
from workers.cluster import Cluster
from workers.pool import Pool

logger = logging.getLogger(__name__)

CHECKPOINT_RECORDS = 100_000  # small batches cost memory and restart time by their number, not their bytes
LOG_PER_CHECKPOINT = 2  # the log may grow to this many times the bytes that a checkpoint would write
LOG_HEADROOM = 4  # times the size that calls for a checkpoint, at which senders are held back
MATRIX_OVERHEAD = 1 << 14  # bytes, so that the memory limit also bounds the number of tiny matrices
MAX_UPDATES = 2**62
TICK = 0.05

Encode = Callable[[], tuple[bytes, int]]
"""Parses and checks a request. Returns the encoded batch and the number of updates in it."""


class Coordinator:
    def __init__(self, store: Store, cluster: Cluster, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.pool = Pool(cluster, settings.worker_timeout, settings.patience)
        self._journal = Journal(store, self.pool, settings.idempotency_seconds)
        self._parsers = ThreadPoolExecutor(settings.threads, "parse")
        self._unpacking = asyncio.Semaphore(settings.threads + 4)  # batches between their parse and their fsync
        self._algebra = ThreadPoolExecutor(2, "estimate")
        self._cataloguing, self._checkpointing = asyncio.Lock(), asyncio.Lock()
        self._log_allowance: int = settings.checkpoint_bytes
        self.checkpoints = self.accepted = self.batches = 0

        by_id = {entry.id: Matrix(entry, store.load(entry)) for entry in store.entries.values()}
        self.matrices = {matrix.name: matrix for matrix in by_id.values()}
        for record, location in store.recover():
            self._journal.enter(by_id[record.matrix], record, location, keep=False)
        replays = sum(matrix.version - matrix.saved for matrix in by_id.values())
        logger.info("opened %s: %d matrices, %d batches to replay", store.path, len(by_id), replays)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Leaving writes nothing, since all that was acknowledged is on disk already."""
        tasks = [asyncio.create_task(work) for work in (self.pool.run(), self._journal.run(), self._keep_log_short())]
        try:
            yield
        finally:
            async with self._cataloguing:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            self._journal.close()
            for threads in (self._parsers, self._algebra):
                threads.shutdown(wait=False, cancel_futures=True)

    def matrix(self, name: str) -> Matrix:
        if name not in self.matrices:
            raise NotFound(f"there is no matrix named {name[:128]!r}: create it with PUT /v1/matrices/{{name}}")
        return self.matrices[name]

    @property
    def ready(self) -> bool:
        """A start waits for all the local workers; after that, one will do."""
        return len(self.pool.lanes) >= (1 if self.pool.losses else max(self.settings.local_workers, 1))

    @property
    def memory(self) -> int:
        return sum(matrix.bytes + MATRIX_OVERHEAD for matrix in self.matrices.values())

    async def create(self, name: str, spec: Spec) -> tuple[Matrix, bool]:
        """The matrix, and whether it is new."""
        async with self._cataloguing:
            if existing := self.matrices.get(name):
                try:
                    existing.spec.require_equal(spec)
                except Conflict as error:
                    raise Conflict(f"{name} exists, and {error}: delete it, or choose another name") from None
                return existing, False
            self._require_room(spec)
            return await self._add(name, State.zero(spec), 0, {}), True

    async def copy(self, name: str, original: str, key: Key | None = None) -> tuple[Matrix, bool]:
        """The copy, and whether an earlier request with this key made it."""
        source = self.matrix(original)
        total, version = await self.total(source)
        async with self._cataloguing:
            if existing := self.matrices.get(name):
                if key and await self._journal.earlier(existing, key):
                    return existing, True
                raise Conflict(f"{name} exists, and a copy needs a new name: delete it, or choose another")
            self._require_room(source.spec)
            receipts = {key.text: Receipt(key.digest, 0, version, time.time())} if key else {}
            return await self._add(name, total, version, receipts), False

    def _require_room(self, spec: Spec) -> None:
        if (size := state_bytes(spec)) > self.settings.max_sketch:
            raise InvalidInput(
                f"this sketch would take {size:,} bytes, past the limit of {self.settings.max_sketch:,}: lower size"
            )
        if self.memory + size + MATRIX_OVERHEAD > self.settings.max_memory:
            raise OutOfSpace(
                f"the sketches together would pass the limit of {self.settings.max_memory:,} bytes: delete a matrix, "
                "or raise SCHATTEN_MAX_MEMORY"
            )

    async def _add(self, name: str, total: State, version: int, receipts: dict[bytes, Receipt]) -> Matrix:
        with failures_reported():
            entry = await asyncio.to_thread(self.store.add, name, total, version, receipts)
        self.matrices[name] = Matrix(entry, total)
        logger.info("created %s", name)
        return self.matrices[name]

    async def delete(self, name: str) -> None:
        async with self._cataloguing:
            matrix = self.matrix(name)
            with failures_reported():
                await asyncio.to_thread(self.store.remove, matrix.id)
            del self.matrices[name]
            self.pool.close(matrix.ledger)
            logger.info("deleted %s", name)

    async def admit(self) -> None:
        """Holds a sender back while the workers or the checkpoints are behind."""

        def room() -> bool:
            return bool(self.pool.lanes) and self.pool.backlog < self.settings.max_backlog

        await self.pool.until(room, self.settings.patience)
        deadline = time.monotonic() + self.settings.patience
        while self.store.log_bytes > LOG_HEADROOM * self._log_allowance:
            if time.monotonic() > deadline:
                raise Unavailable("the log is full until a checkpoint succeeds: see the service's messages")
            await asyncio.sleep(TICK)

    async def ingest(
        self, matrix: Matrix, encode: Encode, key: Key | None, trivial: bool = False
    ) -> tuple[Receipt, bool]:
        """The receipt, and whether it is that of an earlier request. A trivial parse is not worth a thread."""
        if key is None:
            return await self._commit(matrix, encode, NO_KEY, trivial), False
        with self._journal.claim(matrix, key):
            if receipt := await self._journal.earlier(matrix, key):
                return receipt, True
            return await self._commit(matrix, encode, key, trivial), False

    async def _commit(self, matrix: Matrix, encode: Encode, key: Key, trivial: bool) -> Receipt:
        async with nullcontext() if trivial else self._unpacking:
            if trivial:
                payload, updates = encode()
            else:
                await self.admit()  # again: a small body may unpack to a large batch
                payload, updates = await asyncio.get_running_loop().run_in_executor(self._parsers, encode)
            if matrix.updates + updates > MAX_UPDATES:
                raise InvalidInput(f"a matrix counts at most {MAX_UPDATES:,} updates: start a new one")
            receipt = await self._journal.commit(matrix, payload, updates, key)
        self.accepted += updates
        self.batches += 1
        return receipt

    async def total(self, matrix: Matrix) -> tuple[State, int]:
        """The sketch of every batch acknowledged so far, and its version."""
        total, version = await self.pool.drain(matrix.ledger)
        # The matrix's kind is its sender's promise, whatever the posted sketches were made from.
        return replace(total, difference=False), version

    async def ask(self, matrix: Matrix, query: Query, minus: Matrix | None = None) -> list[Answer]:
        """Queries that wait together share one drain and one fit."""
        if minus:
            matrix.spec.require_equal(minus.spec)
        wanted = (0, matrix.version, 0) if minus is None else (minus.id, matrix.version, minus.version)

        def current() -> bool:
            made = matrix.estimators.get(bool(minus), ((-1, 0, 0), None))[0]
            return made[0] == wanted[0] and made[1] >= wanted[1] and made[2] >= wanted[2]

        if current() and (answers := matrix.estimators[bool(minus)][1].remembered(query)):
            return answers
        loop = asyncio.get_running_loop()
        async with matrix.estimating:
            if not current():
                (state, version), other_version = await self.total(matrix), 0
                if minus:
                    other, other_version = (state, version) if minus is matrix else await self.total(minus)
                    state = await loop.run_in_executor(self._algebra, state.__sub__, other)
                matrix.estimators[bool(minus)] = (wanted[0], version, other_version), estimator_of(state, version)
            return await loop.run_in_executor(self._algebra, matrix.estimators[bool(minus)][1].answer, query)

    async def checkpoint(self) -> None:
        """Saves every changed matrix, and drops the log that leads up to it."""
        async with self._checkpointing:
            with failures_reported():
                async with self._journal.sealed() as (first, receipts):
                    totals = {}
                    for matrix in (changed := self._changed()):
                        with suppress(NotFound):
                            totals[matrix.id] = await self.total(matrix)
                    async with self._cataloguing:
                        await asyncio.to_thread(self.store.checkpoint, totals, receipts, first, self._journal.expiry)
            for matrix in changed:
                matrix.saved = totals.get(matrix.id, (None, 0))[1]
            self.checkpoints += 1
            logger.debug("checkpoint of %d matrices", len(totals))

    def _changed(self) -> list[Matrix]:
        return [matrix for matrix in self.matrices.values() if matrix.version > matrix.saved]

    async def _keep_log_short(self) -> None:
        clean_at = time.monotonic()
        while True:
            await asyncio.sleep(TICK)
            if not (size := self.store.log_bytes):
                clean_at = time.monotonic()
                continue
            dirty = sum(matrix.bytes for matrix in self._changed())
            self._log_allowance = max(self.settings.checkpoint_bytes, LOG_PER_CHECKPOINT * dirty)
            old = time.monotonic() - clean_at > self.settings.checkpoint_seconds
            if self.pool.lanes and (old or size > self._log_allowance or self._journal.records > CHECKPOINT_RECORDS):
                try:
                    await self.checkpoint()
                    clean_at = time.monotonic()
                except Exception as error:
                    expected = isinstance(error, SchattenError)
                    logger.error("a checkpoint failed, and will be tried again: %s", error, exc_info=not expected)
                    await asyncio.sleep(1)
