"""Spreads batches over the workers, drains their shards into totals, and replays what a lost worker held.

Each worker has a lane: a task that makes one call at a time, for whatever work is next. By linearity any worker may
have any batch. Only the event loop's thread touches the ledgers.
"""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import islice
from typing import TypeVar

from sketches import codec
from sketches.arrays import Bytes
from sketches.errors import SchattenError, Unavailable
from workers.cluster import Cluster
from workers.lane import MOST_MATRICES, Lane
from workers.ledger import Ledger, Parcel
from workers.shard import Delivery

logger = logging.getLogger(__name__)

COALESCE = 1 << 20  # bytes of small batches in one call; a larger batch travels alone, uncopied
MAX_CALL = 1 << 23  # bytes. A batch past this travels in pieces, so that a small worker can take it
TRICKLE, LINGER = 1 << 16, 0.02  # with fewer bytes than this waiting, wait this many seconds for more
PULSE = 0.25  # seconds between looks at the scheduler, and a quarter of those between pings
CALL_TIMEOUT = 120.0  # for a worker to compile, or to hand over a sketch, and for a drain
LATELY = 60.0  # seconds after its last batch, for which a worker counts as busy

Result = TypeVar("Result")


class Pool:
    def __init__(self, cluster: Cluster, worker_timeout: float, patience: float, most_room: int) -> None:
        """A worker that is silent for `worker_timeout` seconds is lost. A caller waits at most `patience` for one.

        No worker holds more than `most_room` bytes of states, whatever room it has.
        """
        self._cluster, self._worker_timeout, self._patience = cluster, worker_timeout, patience
        self._most_room = most_room
        self.lanes: dict[str, Lane] = {}
        self.backlog = 0
        """Bytes of the batches that wait for a worker."""
        self.replayed = self.losses = 0
        self._waiting = OrderedDict[Ledger, None]()  # those with batches that wait, least recently served first
        self._pressing: dict[Ledger, None] = {}  # those being drained, and deleted ones that a worker still holds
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

    async def while_staffed(self, address: str, work: Awaitable[Result]) -> Result:
        """Gives up on work for a worker that is lost meanwhile."""
        task, lane = asyncio.ensure_future(work), self.lanes.get(address)
        try:
            while not (await asyncio.wait([task], timeout=PULSE))[0]:
                if self.lanes.get(address) is not lane:
                    raise ConnectionError(f"worker {address} was lost")
            return task.result()
        finally:
            task.cancel()

    def busy_workers(self) -> list[str]:
        return [address for address, lane in self.lanes.items() if time.monotonic() - lane.last_sent < LATELY]

    def submit(self, ledger: Ledger, parcel: Parcel) -> None:
        ledger.version = parcel.version
        if not ledger.closed:
            ledger.waiting.append(parcel)
            self.backlog += parcel.size
            first = ledger not in self._waiting
            self._waiting.setdefault(ledger)
            if first or self.backlog >= TRICKLE:
                self._notify()

    def close(self, ledger: Ledger) -> None:
        ledger.closed = True
        self.backlog -= sum(parcel.size for parcel in ledger.waiting)
        ledger.waiting.clear()
        self._file(ledger)
        self._notify()

    @asynccontextmanager
    async def drained(self, ledgers: Sequence[Ledger]) -> AsyncIterator[list[int]]:
        """Inside, the total of each ledger that is not closed holds exactly the batches up to some version.

        Yields those versions, which are no older than this call.
        """

        def done() -> bool:
            for ledger in ledgers:
                if ledger.fault:
                    raise ledger.fault
            return all(ledger.closed or ledger.settled for ledger in ledgers)

        async with AsyncExitStack() as locks:
            for ledger in sorted(set(ledgers), key=lambda ledger: ledger.key):
                await locks.enter_async_context(ledger.draining)
            versions = [ledger.version for ledger in ledgers]
            try:
                self._set_gates(ledgers, versions)
                await self.until(done, CALL_TIMEOUT)
                yield versions
            finally:
                self._set_gates(ledgers, [None] * len(ledgers))

    def _set_gates(self, ledgers: Sequence[Ledger], gates: Sequence[int | None]) -> None:
        for ledger, gate in zip(ledgers, gates, strict=True):
            ledger.gate, ledger.fault = gate, None
            self._file(ledger)
        self._notify()

    def _file(self, ledger: Ledger) -> None:
        """Enters a ledger that has changed in the queues where it now belongs, and in no others."""
        pressing = ledger.gate is not None or (ledger.closed and ledger.held)
        for queue, belongs in ((self._waiting, ledger.waiting), (self._pressing, pressing)):
            if belongs:
                queue.setdefault(ledger)
            else:
                queue.pop(ledger, None)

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
                link = await self._cluster.open(address)
            await self._staff(Lane(address, link, min(link.room, self._most_room)))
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
        count = sum(self._take_back(lane, ledger) for ledger in list(lane.holding))
        self.losses += 1
        self._notify()
        return count

    def _take_back(self, lane: Lane, ledger: Ledger) -> int:
        parcels = ledger.take_back(lane.address)
        lane.let_go(ledger)
        self._file(ledger)
        self.backlog += sum(parcel.size for parcel in parcels)
        self.replayed += len(parcels)
        return len(parcels)

    async def _watch(self, lane: Lane) -> None:
        while True:
            async with asyncio.timeout(self._worker_timeout):
                await lane.link.ping()
            await asyncio.sleep(4 * PULSE)

    async def _work(self, lane: Lane) -> None:
        lingered = False
        while True:
            urgent = [ledger for ledger in self._pressing if ledger.sendable]
            sendable = urgent or list(islice((ledger for ledger in self._waiting if ledger.sendable), MOST_MATRICES))
            if due := lane.one_reply_of(m for m in self._pressing if m in lane.holding and not m.sendable):
                await self._collect(lane, due)
            elif not sendable:
                lingered = False
                await self._changed.wait()
            elif not (urgent or lingered or self.backlog >= TRICKLE):
                try:
                    async with asyncio.timeout(LINGER):
                        await self._changed.wait()
                except TimeoutError:
                    lingered = True
            elif lane.has_room_for(sendable[0]):
                handed = self._hand_out(lane, sendable)
                lingered = len(handed) < len(sendable)
                await self._send(lane, handed)
                for ledger in filter(lane.is_overgrown, handed):
                    await self._collect(lane, [ledger])
            else:
                await self._collect(lane, lane.one_reply_of(m for m in lane.holding if m is not sendable[0]))

    def _hand_out(self, lane: Lane, ledgers: list[Ledger]) -> dict[Ledger, list[Parcel]]:
        """The first ledger's next batch, and whatever else fits in the same call."""
        handed: dict[Ledger, list[Parcel]] = {}
        budget = COALESCE
        for ledger in ledgers:
            if handed and (ledger.waiting[0].weight > budget or not lane.has_room_for(ledger)):
                break
            handed[ledger] = ledger.hand_out(lane.address, budget)
            budget -= sum(parcel.weight for parcel in handed[ledger])
            self.backlog -= sum(parcel.size for parcel in handed[ledger])
            lane.reserve(ledger)
            self._waiting.move_to_end(ledger)
            self._file(ledger)
        self._notify()
        return handed

    async def _send(self, lane: Lane, handed: dict[Ledger, list[Parcel]]) -> None:
        def load() -> list[Delivery]:
            return [Delivery(ledger.key, ledger.spec, _joined(parcels)) for ledger, parcels in handed.items()]

        parcels = [parcel for some in handed.values() for parcel in some]
        deliveries = load() if all(parcel.payload for parcel in parcels) else await asyncio.to_thread(load)
        matrix, spec, payload = deliveries[0]
        # No deadline: a batch that outlasted it would be replayed for ever. Pings notice a worker that has stopped.
        for piece in codec.split(payload, MAX_CALL):  # a batch that needs splitting travels alone
            lane.last_sent = time.monotonic()
            sizes = await lane.link.apply([Delivery(matrix, spec, piece), *deliveries[1:]])
            for ledger, size in zip(handed, sizes, strict=True):
                lane.hold(ledger, size)
        lane.updates += sum(parcel.updates for parcel in parcels)

    async def _collect(self, lane: Lane, ledgers: list[Ledger]) -> None:
        async with asyncio.timeout(CALL_TIMEOUT):
            parts = await lane.link.take([ledger.key for ledger in ledgers])
        for ledger, part in zip(ledgers, parts, strict=True):
            try:
                if not ledger.closed:
                    await ledger.add(part)
            except SchattenError as error:  # no fault of the worker's, which keeps its lane
                logger.error("batches wait, because their matrix cannot be read: %s", error)
                ledger.fault = error
                self._take_back(lane, ledger)
                self._notify()
                await asyncio.sleep(PULSE)
            else:
                del ledger.held[lane.address]  # in the same step as the total changed: no failure can come between
                lane.let_go(ledger)
                self._file(ledger)
        self._notify()


def _joined(parcels: list[Parcel]) -> Bytes:
    payloads = [parcel.release() for parcel in parcels]
    return payloads[0] if len(payloads) == 1 else b"".join(payloads)


def _describe(error: BaseException | None) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
