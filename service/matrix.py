"""A matrix as the coordinator knows it."""

import asyncio

from service.memory import Held, Memory, Paged
from service.store.database import Entry
from sketches import codec
from sketches.arrays import Bytes
from sketches.errors import NotFound
from sketches.estimators import Answers
from sketches.state import ENTRY_BYTES, state_bytes
from workers.ledger import Ledger


class Matrix:
    def __init__(self, entry: Entry, total: Paged, memory: Memory) -> None:
        self.id, self.name, self.spec = entry.id, entry.name, entry.spec
        self.updates = entry.updates
        self.total = total
        """Of the batches that have come back from the workers."""
        self.ledger = Ledger(entry.id, entry.spec, entry.version, self._add)
        self.estimating = asyncio.Lock()
        self.estimators: dict[bool, tuple[tuple[int, ...], Held[Answers]]] = {}
        """The latest for the matrix, and for a difference, each with what it was made from."""
        self._memory, self._adding = memory, asyncio.Lock()

    @property
    def version(self) -> int:
        return self.ledger.version

    @property
    def bytes(self) -> int:
        return state_bytes(self.spec)

    @property
    def unsaved_bytes(self) -> int:
        """What a checkpoint may have to write, as far as is known before a drain."""
        return min(self.bytes, ENTRY_BYTES * self.updates)

    def require_alive(self) -> None:
        if self.ledger.closed:
            raise NotFound(f"the matrix {self.name} was deleted")

    def let_go(self) -> None:
        """Frees a deleted matrix's memory and pages now. It is in a cycle with its ledger, so it may linger."""
        self.total, self.estimators = Paged(self.spec), {}

    async def _add(self, part: Bytes) -> None:
        def added() -> Paged:
            total = self._memory.read(self.total) + codec.decode_state(part, self.spec)
            total.difference = False  # the kind is the sender's promise, whatever the posted sketches were made from
            return self._memory.page(total)

        async with self._adding:
            total = await asyncio.to_thread(added)
            if not self.ledger.closed:
                self.total = total
