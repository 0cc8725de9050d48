"""The work that the coordinator gives one worker: one call at a time, to send batches or to collect their sums.

An `OSError` from the link counts as a failure of the worker, and ends the connection. Any other error with a matrix's
data counts as a failure of that matrix: its batches are queued again, and the connection goes on with the others.
"""

import asyncio
import logging
import math
import time
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import Damaged, Unavailable
from schatten_sketches.state import state_bytes
from schatten_workers.cluster import Link
from schatten_workers.dispatch.backlog import WAKE_BYTES, Backlog
from schatten_workers.dispatch.holdings import MAX_MATRICES, Holdings
from schatten_workers.dispatch.ledger import Chunk, Ledger
from schatten_workers.dispatch.workspace import Workspace
from schatten_workers.on_worker.shard import Delivery, Failure

logger = logging.getLogger(__name__)

COALESCE_BYTES = 1 << 20  # bytes of small batches in one call; a larger chunk travels alone, uncopied
LINGER = 0.02  # seconds to wait for more batches, while the backlog is under WAKE_BYTES
CALL_TIMEOUT = 120.0  # seconds for a worker to open or to hand over a sketch, and for a drain, in which it may compile
URGENT_TURNS = 3  # calls in a row for matrices that are being drained, before the others have one
RETRY = 0.25  # seconds before a matrix that has failed is tried again here. It doubles with each failure
ADDING = 2  # states beside a reply while it is added: a sum before and after, or a sum and its encoding
ATTEMPTS = 4  # a matrix is quarantined after this many failures, once it has failed on every worker


class WorkerConnection:
    def __init__(
        self, address: str, link: Link, room: int, backlog: Backlog, workspace: Workspace, workers: Collection[str]
    ) -> None:
        """The worker has `room` bytes for states. `workers` is a live view of the addresses that have a connection."""
        self.address, self.link = address, link
        self.updates = 0
        """The count of updates applied since the connection opened."""
        self.last_used = -math.inf
        self._backlog, self._workers, self._holdings = backlog, workers, Holdings(room)
        self._workspace = workspace
        self._backing_off: set[Ledger] = set()
        """The matrices that have just failed on this worker, and wait for a retry."""
        self._leaving = False

    def leave(self) -> None:
        """Make `run` collect what the worker holds, and then return."""
        self._leaving = True
        self._backlog.notify()

    def recall(self) -> None:
        """Put all the batches that the worker holds back in the backlog."""
        for ledger in list(self._holdings):
            self._take_back(ledger)

    async def run(self) -> None:
        backlog, holdings = self._backlog, self._holdings
        lingered, urgent_turns = False, 0
        while not self._leaving:
            urgent = list(self._sendable(backlog.urgent))
            sendable = urgent if urgent and urgent_turns < URGENT_TURNS else list(self._sendable(backlog.waiting))
            due = holdings.fitting_one_reply(m for m in backlog.urgent if m in holdings and not m.sendable)
            if due:
                await self._collect(due)
            elif not sendable:
                lingered = False
                await backlog.changed()
            elif not (urgent or lingered or backlog.bytes >= WAKE_BYTES):
                try:
                    async with asyncio.timeout(LINGER):
                        await backlog.changed()
                except TimeoutError:
                    lingered = True
            elif holdings.has_room_for(sendable[0]):
                handed = self._hand_out(sendable)
                lingered, urgent_turns = len(handed) < len(sendable), urgent_turns + 1 if sendable is urgent else 0
                await self._send(handed)
                for ledger in filter(holdings.should_collect, handed):
                    await self._collect([ledger])
            else:
                await self._collect(holdings.fitting_one_reply(m for m in holdings if m is not sendable[0]))
        while due := holdings.fitting_one_reply(holdings):
            await self._collect(due)

    def _sendable(self, ledgers: Iterable[Ledger]) -> Iterator[Ledger]:
        return islice((m for m in ledgers if m.sendable and m not in self._backing_off), MAX_MATRICES)

    def _hand_out(self, ledgers: list[Ledger]) -> dict[Ledger, list[Chunk]]:
        """Take the first ledger's next chunk, and whatever else fits in the same call."""
        handed: dict[Ledger, list[Chunk]] = {}
        budget = COALESCE_BYTES
        for ledger in ledgers:
            if handed and (ledger.waiting[0].weight > budget or not self._holdings.has_room_for(ledger)):
                break
            handed[ledger] = self._backlog.hand_out(ledger, self.address, budget)
            budget -= sum(chunk.weight for chunk in handed[ledger])
            self._holdings.reserve(ledger)
        self._backlog.notify()
        return handed

    async def _send(self, handed: dict[Ledger, list[Chunk]]) -> None:
        in_memory = all(chunk.payload for chunks in handed.values() for chunk in chunks)
        payloads, unread = _loaded(handed) if in_memory else await asyncio.to_thread(_loaded, handed)
        if unread:
            await self._take(list(unread))  # the worker must drop their earlier batches, which are requeued too
            for ledger, error in unread.items():
                self._fail(ledger, error)
        if not payloads:
            return
        self.last_used = time.monotonic()
        # No deadline: a batch that outlasted it would be replayed for ever. Pings notice a worker that has stopped.
        results = await self.link.apply([Delivery(m.id, m.spec, payload, m.limit) for m, payload in payloads.items()])
        for ledger, result in zip(payloads, results, strict=True):
            if isinstance(result, Failure):
                self._fail(ledger, result)
            else:
                self._holdings.hold(ledger, result)
                self.updates += sum(chunk.updates for chunk in handed[ledger])

    async def _take(self, ledgers: list[Ledger]) -> list[Bytes | Failure]:
        async with asyncio.timeout(CALL_TIMEOUT):
            return await self.link.take([ledger.id for ledger in ledgers])

    async def _collect(self, ledgers: list[Ledger]) -> None:
        largest = max(ledgers, key=self._holdings.bytes_of)
        held = sum(map(self._holdings.bytes_of, ledgers)) / state_bytes(largest.spec)
        with await self._workspace.room_for(largest.spec, held + ADDING * min(held, 1)):
            await self._add_sums(ledgers)

    async def _add_sums(self, ledgers: list[Ledger]) -> None:
        for ledger, sums in zip(ledgers, await self._take(ledgers), strict=True):
            try:
                if isinstance(sums, Failure):
                    raise sums
                if not ledger.closed:
                    await ledger.add(sums)
            except Exception as error:
                self._fail(ledger, error)
            else:  # in the same step as the total changed, so that no failure can come between
                self._backlog.arrived(ledger, self.address)
                self._holdings.release(ledger)

    def _take_back(self, ledger: Ledger) -> None:
        self._backlog.take_back(ledger, self.address)
        self._holdings.release(ledger)

    def _fail(self, ledger: Ledger, error: Exception) -> None:
        """Deal with a failure of one matrix, whose state the worker no longer holds."""
        self._take_back(ledger)
        if ledger.closed:
            return
        if isinstance(error, Damaged):
            self._backlog.quarantine(ledger, error)
            return
        if isinstance(error, Unavailable):
            logger.error("the batches of %s wait: %s", ledger.name, error)
            ledger.fault = error
        else:
            logger.error("the batches of %s could not be added up", ledger.name, exc_info=error)
            ledger.failures.append(self.address)
            if len(ledger.failures) >= ATTEMPTS and set(ledger.failures).issuperset(self._workers):
                self._backlog.quarantine(ledger, f"adding up its batches fails again and again ({error!r})")
        self._backing_off.add(ledger)
        pause = RETRY * 2 ** min(ledger.failures.count(self.address), ATTEMPTS)
        asyncio.get_running_loop().call_later(pause, self._try_again, ledger)

    def _try_again(self, ledger: Ledger) -> None:
        self._backing_off.discard(ledger)
        self._backlog.notify()


def _loaded(handed: dict[Ledger, list[Chunk]]) -> tuple[dict[Ledger, Bytes], dict[Ledger, Exception]]:
    """Return each matrix's chunks concatenated, and the error for each matrix whose chunks cannot be read."""
    payloads: dict[Ledger, Bytes] = {}
    unread: dict[Ledger, Exception] = {}
    for ledger, chunks in handed.items():
        try:
            pieces = [chunk.release() for chunk in chunks]
            payloads[ledger] = pieces[0] if len(pieces) == 1 else b"".join(pieces)
        except Exception as error:
            unread[ledger] = error
    return payloads, unread
