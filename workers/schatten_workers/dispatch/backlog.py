"""The batches that wait for a worker, and the order in which their matrices are served."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Sequence

from schatten_sketches.errors import Quarantined, SchattenError
from schatten_workers.dispatch.ledger import Chunk, Ledger

logger = logging.getLogger(__name__)

WAKE_BYTES = 1 << 16  # with fewer bytes than this waiting, a worker is not woken for each batch


class Backlog:
    """The queues of matrices that have work for a worker. Only the event loop's thread may use it."""

    def __init__(self) -> None:
        self.bytes = 0
        self.replayed = 0
        """The count of batches that were sent again."""
        self.waiting = OrderedDict[Ledger, None]()
        """The matrices with batches that wait. The one that was served longest ago comes first."""
        self.urgent = OrderedDict[Ledger, None]()
        """The matrices that are being drained, and closed ones that a worker still holds, in the same order."""
        self._changed = asyncio.Event()

    async def changed(self) -> None:
        await self._changed.wait()

    def notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def has_room_for(self, ledger: Ledger, limit: int) -> bool:
        """Return whether a matrix may add a batch. Past the limit, only one with less than its fair share may."""
        return self.bytes < limit or ledger.waiting_bytes * len(self.waiting) < self.bytes

    def submit(self, ledger: Ledger, chunks: Sequence[Chunk]) -> None:
        """Queue the chunks of one batch."""
        ledger.version = chunks[0].version
        if not ledger.closed:
            first = ledger not in self.waiting
            ledger.waiting.extend(chunks)
            self._count(ledger, sum(chunk.size for chunk in chunks))
            if first or self.bytes >= WAKE_BYTES:
                self.notify()

    def hand_out(self, ledger: Ledger, address: str, budget: int) -> list[Chunk]:
        """Give a worker some of a matrix's chunks. The matrix then goes to the back of the queue."""
        chunks = ledger.hand_out(address, budget)
        self.waiting.pop(ledger)
        self.urgent.pop(ledger, None)
        self._count(ledger, -sum(chunk.size for chunk in chunks))
        return chunks

    def take_back(self, ledger: Ledger, address: str) -> None:
        chunks = ledger.take_back(address)
        self.replayed += len({chunk.version for chunk in chunks})
        self._count(ledger, sum(chunk.size for chunk in chunks))
        self.notify()

    def arrived(self, ledger: Ledger, address: str) -> None:
        """Note that what a worker held is now in the total."""
        del ledger.held[address]
        self._update_queues(ledger)
        self.notify()

    def set_gate(self, ledger: Ledger, version: int | None) -> None:
        ledger.gate, ledger.fault = version, None
        self._update_queues(ledger)
        self.notify()

    def close(self, ledger: Ledger, reason: SchattenError) -> None:
        """Send no more of a matrix's batches, and fail its requests with this error."""
        ledger.closed = reason
        ledger.waiting.clear()
        self._count(ledger, -ledger.waiting_bytes)
        self.notify()

    def quarantine(self, ledger: Ledger, cause: object) -> None:
        if not ledger.closed:
            reason = Quarantined(
                f"the matrix {ledger.name} is quarantined, because {cause}. Its acknowledged batches are kept: delete "
                "it, or repair it as docs/operations.md says"
            )
            logger.error("%s", reason)
            self.close(ledger, reason)

    def _count(self, ledger: Ledger, size: int) -> None:
        ledger.waiting_bytes += size
        self.bytes += size
        self._update_queues(ledger)

    def _update_queues(self, ledger: Ledger) -> None:
        """Put a ledger that has changed in the queues where it now belongs, and remove it from the others."""
        urgent = ledger.gate is not None or (ledger.closed and ledger.held)
        for queue, belongs in ((self.waiting, ledger.waiting), (self.urgent, urgent)):
            if belongs:
                queue.setdefault(ledger)
            else:
                queue.pop(ledger, None)
