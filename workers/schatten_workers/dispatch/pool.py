"""Keeps a connection open to each usable worker, replays what a lost one held, and drains the workers into totals.

By linearity any worker may have any batch. Only the event loop's thread touches the ledgers.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from schatten_sketches.errors import Unavailable
from schatten_workers.cluster import Cluster
from schatten_workers.dispatch.backlog import Backlog
from schatten_workers.dispatch.connection import CALL_TIMEOUT, WorkerConnection
from schatten_workers.dispatch.ledger import Ledger
from schatten_workers.dispatch.workspace import Workspace

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.25  # between two checks of anything that sends no signal when it changes, such as a scheduler
BUSY_SECONDS = 60.0  # seconds after its last work, for which a worker counts as busy

Result = TypeVar("Result")


class Pool:
    def __init__(self, cluster: Cluster, worker_timeout: float, wait_for_worker: float, max_bytes: int) -> None:
        """A worker that is silent for `worker_timeout` seconds counts as lost.

        With no workers, a caller waits at most `wait_for_worker` seconds for one. No worker holds more than
        `max_bytes` of states, however much memory it has, and nor does the coordinator's workspace.
        """
        self._cluster, self._worker_timeout, self._wait_for_worker = cluster, worker_timeout, wait_for_worker
        self.connections: dict[str, WorkerConnection] = {}
        self.backlog, self.workspace = Backlog(), Workspace(max_bytes)
        self.losses = 0
        self.paused: set[str] = set()
        """The workers that Dask has paused for lack of memory."""
        self._last_disconnect = asyncio.get_running_loop().time()

    @property
    def no_workers_reason(self) -> str:
        """Why there are no connections, when there are none."""
        return "Dask has paused every worker for lack of memory" if self.paused else "no worker is connected"

    async def run(self) -> None:
        """Keep a connection open to each running worker that the scheduler lists.

        An unexpected error in the pool itself ends this.
        """
        tasks: dict[str, asyncio.Task[None]] = {}
        reachable = True
        try:
            while True:
                for address in [address for address, task in tasks.items() if task.done()]:
                    tasks.pop(address).result()
                try:
                    running, self.paused = await self._cluster.workers()
                    tasks |= {
                        address: asyncio.create_task(self._connect(address)) for address in running - tasks.keys()
                    }
                    reachable = True
                except OSError as error:
                    if reachable:
                        logger.warning("the scheduler does not answer (%s); trying again", _describe(error))
                    reachable = False
                await asyncio.sleep(POLL_SECONDS if self.connections else POLL_SECONDS / 5)
        finally:
            for task in tasks.values():
                task.cancel()
            await asyncio.gather(*tasks.values(), return_exceptions=True)

    async def unless_lost(self, address: str, work: Awaitable[Result]) -> Result:
        """Wait for work on a worker, but give it up if the worker is lost meanwhile."""
        task, connection = asyncio.ensure_future(work), self.connections.get(address)
        try:
            while not (await asyncio.wait([task], timeout=POLL_SECONDS))[0]:
                if connection is None or self.connections.get(address) is not connection:
                    raise ConnectionError(f"worker {address} was lost")
                connection.last_used = time.monotonic()
            return task.result()
        finally:
            task.cancel()

    def busy_workers(self) -> list[str]:
        return [
            address
            for address, connection in self.connections.items()
            if time.monotonic() - connection.last_used < BUSY_SECONDS
        ]

    @asynccontextmanager
    async def drained(self, ledger: Ledger) -> AsyncIterator[int]:
        """Yield a version that is no older than this call. Inside, the total holds exactly the batches up to it."""

        def done() -> bool:
            ledger.require_open()
            if ledger.fault:
                raise ledger.fault
            return ledger.settled

        async with ledger.draining:
            version = ledger.version
            try:
                self.backlog.set_gate(ledger, version)
                await self.until(done, CALL_TIMEOUT)
                ledger.failures.clear()
                yield version
            finally:
                self.backlog.set_gate(ledger, None)

    async def until(self, condition: Callable[[], bool], timeout: float) -> None:
        """Wait until the workers make a condition true.

        Raise `Unavailable` at the timeout, or sooner if there are no workers.
        """
        clock = asyncio.get_running_loop().time
        deadline = clock() + timeout
        while not condition():
            limit = deadline if self.connections else min(deadline, self._last_disconnect + self._wait_for_worker)
            if clock() >= limit:
                cause = "the workers are behind" if self.connections else self.no_workers_reason
                raise Unavailable(f"{cause}: try again shortly, or add workers")
            with suppress(TimeoutError):
                async with asyncio.timeout_at(limit):
                    await self.backlog.changed()

    async def _connect(self, address: str) -> None:
        """Use a worker until it is lost or paused."""
        try:
            async with asyncio.timeout(CALL_TIMEOUT):
                link = await self._cluster.open(address)
        except OSError as error:
            logger.warning("worker %s cannot be used: %s", address, _describe(error))
            await asyncio.sleep(8 * POLL_SECONDS)
            return
        connection = WorkerConnection(
            address, link, min(link.room, self.workspace.limit), self.backlog, self.workspace, self.connections.keys()
        )
        try:
            await self._serve(connection)
            logger.warning("worker %s is paused for lack of memory, and gets no work until Dask resumes it", address)
        except OSError as error:
            self.losses += 1
            logger.warning("worker %s was lost (%s); sending its batches again", address, _describe(error))

    async def _serve(self, connection: WorkerConnection) -> None:
        self.connections[connection.address] = connection
        logger.info("worker %s joined (process %d)", connection.address, connection.link.pid)
        self.backlog.notify()
        tasks = [asyncio.create_task(connection.run()), asyncio.create_task(self._watch(connection))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            connection.link.close()
            try:
                await asyncio.gather(*tasks, return_exceptions=True)
            finally:
                del self.connections[connection.address]
                self._last_disconnect = asyncio.get_running_loop().time()
                connection.recall()
                self.backlog.notify()

    async def _watch(self, connection: WorkerConnection) -> None:
        while True:
            async with asyncio.timeout(self._worker_timeout):
                if await connection.link.is_paused():
                    connection.leave()
            await asyncio.sleep(4 * POLL_SECONDS)


def _describe(error: BaseException) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
