"""The batches that wait for a worker, and the order in which their matrices are served."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Sequence

from schatten_sketches.errors import Quarantined, SchattenError
from schatten_workers.dispatch.ledger import Chunk, Ledger

logger = logging.getLogger(__name__)

TRICKLE = 1 << 16  # with fewer bytes than this waiting, a worker is not woken for each batch


class Backlog:
    """Only the event loop's thread may use it."""

    def __init__(self) -> None:
        self.bytes = 0
        self.replayed = 0
        """The count of batches that were sent again."""
        self.waiting = OrderedDict[Ledger, None]()
        """The matrices with batches that wait. The one that was served longest ago comes first."""
        self.pressing = OrderedDict[Ledger, None]()
        """The matrices that are being drained, and closed ones that a worker still holds, in the same order."""
        self._changed = asyncio.Event()

    async def changed(self) -> None:
        await self._changed.wait()

    def notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def has_room_for(self, ledger: Ledger, limit: int) -> bool:
        """Past the limit, only a matrix with less than its share of the backlog may add to it."""
        return self.bytes < limit or ledger.waiting_bytes * len(self.waiting) < self.bytes

    def submit(self, ledger: Ledger, chunks: Sequence[Chunk]) -> None:
        """Enter the chunks of one batch."""
        ledger.version = chunks[0].version
        if not ledger.closed:
            first = ledger not in self.waiting
            ledger.waiting.extend(chunks)
            self._count(ledger, sum(chunk.size for chunk in chunks))
            if first or self.bytes >= TRICKLE:
                self.notify()

    def hand_out(self, ledger: Ledger, address: str, budget: int) -> list[Chunk]:
        """Give a worker some of a matrix's chunks. The matrix then goes to the back of the queue."""
        chunks = ledger.hand_out(address, budget)
        self.waiting.pop(ledger)
        self.pressing.pop(ledger, None)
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
        self._file(ledger)
        self.notify()

    def set_gate(self, ledger: Ledger, version: int | None) -> None:
        ledger.gate, ledger.fault = version, None
        self._file(ledger)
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
                "it, or mend it as docs/operations.md says"
            )
            logger.error("%s", reason)
            self.close(ledger, reason)

    def _count(self, ledger: Ledger, size: int) -> None:
        ledger.waiting_bytes += size
        self.bytes += size
        self._file(ledger)

    def _file(self, ledger: Ledger) -> None:
        """Enter a ledger that has changed in the queues where it now belongs, and in no others."""
        pressing = ledger.gate is not None or (ledger.closed and ledger.held)
        for queue, belongs in ((self.waiting, ledger.waiting), (self.pressing, pressing)):
            if belongs:
                queue.setdefault(ledger)
            else:
                queue.pop(ledger, None)
