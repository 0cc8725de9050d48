"""Spreads batches over the workers, drains their shards into totals, and replays what a lost worker held.

Each worker has a lane: a task that makes one call at a time, for whatever work is next. By linearity any worker may
have any batch. Only the event loop's thread touches the ledgers.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from sketches import codec
from sketches.arrays import Bytes
from sketches.errors import NotFound, Unavailable
from sketches.state import State, state_bytes
from workers.cluster import Cluster, Link
from workers.ledger import Ledger, Parcel

logger = logging.getLogger(__name__)

COALESCE = 1 << 20  # bytes of small batches in one call; a larger batch travels alone, uncopied
MAX_CALL = 1 << 23  # bytes. A batch past this travels in pieces, so that a small worker can take it
TRICKLE, LINGER = 1 << 16, 0.02  # with fewer bytes than this waiting, wait this many seconds for more
PULSE = 0.25  # seconds between looks at the scheduler, and a quarter of those between pings
CALL_TIMEOUT = 120.0  # for a worker to compile, or to hand over a sketch, and for a drain
LATELY = 60.0  # seconds after its last batch, for which a worker counts as busy


@dataclass
class Lane:
    address: str
    link: Link
    updates: int = 0
    """Applied since the lane opened."""
    last_sent: float = -math.inf
    holding: dict[Ledger, int] = field(default_factory=dict)
    """The bytes of each state on the worker, least recently changed first."""
    held_bytes: int = 0

    def hold(self, ledger: Ledger, size: int) -> None:
        self.let_go(ledger)
        self.holding[ledger] = size
        self.held_bytes += size

    def let_go(self, ledger: Ledger) -> None:
        self.held_bytes -= self.holding.pop(ledger, 0)

    def in_the_way_of(self, ledger: Ledger) -> Ledger | None:
        """A matrix to drain first, if a batch for this one might take the worker past its room."""
        if self.held_bytes - self.holding.get(ledger, 0) + state_bytes(ledger.spec) <= self.link.room:
            return None
        return next((other for other in self.holding if other is not ledger), None)


class Pool:
    def __init__(self, cluster: Cluster, worker_timeout: float, patience: float) -> None:
        """A worker that is silent for `worker_timeout` seconds is lost. A caller waits at most `patience` for one."""
        self._cluster, self._worker_timeout, self._patience = cluster, worker_timeout, patience
        self.lanes: dict[str, Lane] = {}
        self.backlog = 0
        """Bytes of the batches that wait for a worker."""
        self.replayed = self.losses = 0
        self._active: dict[Ledger, None] = {}  # those with batches outside their total, least recently served first
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._changed = asyncio.Event()
        self._unstaffed_since = asyncio.get_running_loop().time()

    async def run(self) -> None:
        """Keeps a lane open to each worker that the scheduler lists."""
        reachable = True
        try:
            while True:
                try:
                    for address in await self._cluster.addresses():
                        if address not in self._tasks:
                            self._tasks[address] = asyncio.create_task(self._lane(address))
                    reachable = True
                except Exception as error:
                    if reachable:
                        logger.warning("the scheduler does not answer (%s); trying again", _describe(error))
                    reachable = False
                await asyncio.sleep(PULSE if self.lanes else PULSE / 5)
        finally:
            for task in (tasks := list(self._tasks.values())):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def busy_workers(self) -> list[str]:
        return [address for address, lane in self.lanes.items() if time.monotonic() - lane.last_sent < LATELY]

    def submit(self, ledger: Ledger, parcel: Parcel) -> None:
        ledger.version = parcel.version
        if not ledger.closed:
            ledger.waiting.append(parcel)
            self.backlog += parcel.size
            self._active.setdefault(ledger)
            if len(ledger.waiting) == 1 or self.backlog >= TRICKLE:
                self._notify()

    def close(self, ledger: Ledger) -> None:
        ledger.closed = True
        self.backlog -= sum(parcel.size for parcel in ledger.waiting)
        ledger.waiting.clear()
        self._notify()

    async def drain(self, ledger: Ledger) -> tuple[State, int]:
        """The sum of exactly the batches up to some version, no older than this call."""
        async with ledger.draining:
            ledger.gate = version = ledger.version
            self._notify()
            try:
                await self.until(lambda: ledger.closed or ledger.settled, CALL_TIMEOUT)
            finally:
                ledger.gate = None
                self._notify()
            if ledger.closed:
                raise NotFound("the matrix was deleted")
            return ledger.total, version

    async def until(self, condition: Callable[[], bool], timeout: float) -> None:
        """Waits for something that the workers must bring about, but not for long if there are none."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + timeout
        while not condition():
            limit = deadline if self.lanes else min(deadline, self._unstaffed_since + self._patience)
            if clock() >= limit:
                cause = "the workers are behind" if self.lanes else "no worker is connected"
                raise Unavailable(f"{cause}: try again shortly, or add workers")
            with suppress(TimeoutError):
                async with asyncio.timeout_at(limit):
                    await self._changed.wait()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def _lane(self, address: str) -> None:
        try:
            async with asyncio.timeout(CALL_TIMEOUT):
                lane = Lane(address, await self._cluster.open(address))
            await self._staff(lane)
        except Exception as error:
            logger.warning("worker %s cannot be used: %s", address, _describe(error))
            await asyncio.sleep(8 * PULSE)
        finally:
            del self._tasks[address]

    async def _staff(self, lane: Lane) -> None:
        self.lanes[lane.address] = lane
        logger.info("worker %s joined (process %d)", lane.address, lane.link.pid)
        self._notify()
        tasks = [asyncio.create_task(self._work(lane)), asyncio.create_task(self._watch(lane))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            lane.link.close()
            await asyncio.gather(*tasks, return_exceptions=True)
        replayed = self._recall(lane)
        cause = _describe(done.pop().exception())
        logger.warning("worker %s was lost (%s); sending its %d batches again", lane.address, cause, replayed)

    def _recall(self, lane: Lane) -> int:
        del self.lanes[lane.address]
        self._unstaffed_since = asyncio.get_running_loop().time()
        count = 0
        for ledger in self._active:
            if (parcels := ledger.held.pop(lane.address, [])) and not ledger.closed:
                ledger.take_back(parcels)
                self.backlog += sum(parcel.size for parcel in parcels)
                count += len(parcels)
        self.losses += 1
        self.replayed += count
        self._notify()
        return count

    async def _watch(self, lane: Lane) -> None:
        while True:
            async with asyncio.timeout(self._worker_timeout):
                await lane.link.ping()
            await asyncio.sleep(4 * PULSE)

    async def _work(self, lane: Lane) -> None:
        lingered = False
        while True:
            self._active = {ledger: None for ledger in self._active if ledger.waiting or ledger.held}
            due = (m for m in self._active if m.closed or (m.gate is not None and not m.sendable))
            if ledger := next((m for m in due if lane.address in m.held), None):
                await self._collect(lane, ledger)
            elif not (sendable := [m for m in self._active if m.sendable]):
                lingered = False
                await self._changed.wait()
            elif (urgent := [m for m in sendable if m.gate is not None]) or lingered or self.backlog >= TRICKLE:
                ledger = (urgent or sendable)[0]
                if other := lane.in_the_way_of(ledger):
                    await self._collect(lane, other)
                else:
                    lingered = len(sendable) > 1
                    await self._send(lane, ledger)
            else:
                try:
                    async with asyncio.timeout(LINGER):
                        await self._changed.wait()
                except TimeoutError:
                    lingered = True

    async def _send(self, lane: Lane, ledger: Ledger) -> None:
        parcels = ledger.hand_out(lane.address, COALESCE)
        self._active[ledger] = self._active.pop(ledger)
        self.backlog -= sum(parcel.size for parcel in parcels)
        self._notify()
        payloads = [parcel.payload for parcel in parcels]
        for parcel in parcels:
            parcel.payload = None
        pieces: list[Bytes] = [payload for payload in payloads if payload is not None]
        if len(pieces) < len(parcels):
            pieces = await asyncio.to_thread(lambda: [parcel.load() for parcel in parcels])
        # No deadline: a batch that outlasted it would be replayed for ever. Pings notice a worker that has stopped.
        for call in codec.split(pieces[0] if len(pieces) == 1 else b"".join(pieces), MAX_CALL):
            lane.last_sent = time.monotonic()
            lane.hold(ledger, await lane.link.apply(ledger.key, ledger.spec, call))
        lane.updates += sum(parcel.updates for parcel in parcels)

    async def _collect(self, lane: Lane, ledger: Ledger) -> None:
        async with asyncio.timeout(CALL_TIMEOUT):
            if ledger.closed:
                await lane.link.forget(ledger.key)
            else:
                part = await lane.link.take(ledger.key, ledger.spec)
                async with ledger.merging:
                    ledger.total = await asyncio.to_thread(ledger.total.__add__, part)
            del ledger.held[lane.address]  # in the same step as the total changed: no failure can come between
        lane.let_go(ledger)
        self._notify()


def _describe(error: BaseException | None) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
