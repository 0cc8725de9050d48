"""Where each acknowledged batch of one matrix is.

The invariant: every chunk of a batch is in exactly one place. It is waiting, or held by one shard, or in the total.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError
from schatten_sketches.spec import Spec
from schatten_sketches.state import entry_limit


@dataclass(slots=True)
class Chunk:
    """An encoded batch, or a piece of a large one. Once sent, only the way to read it again from the log is kept."""

    version: int
    updates: int
    """The number of updates in the whole batch, which is counted on its last chunk only."""
    size: int
    weight: int
    """Its cost against a call's budget: its size, or more if it expands into the states of many windows."""
    load: Callable[[], Bytes]
    payload: Bytes | None = None

    def release(self) -> Bytes:
        payload, self.payload = self.payload, None
        return payload or self.load()


class Ledger:
    def __init__(
        self, matrix: int, name: str, spec: Spec, version: int, add: Callable[[Bytes], Awaitable[None]]
    ) -> None:
        self.id, self.name, self.spec = matrix, name, spec
        self.limit = entry_limit(spec)
        """The most entries that a worker may hold in one of its sums."""
        self.add = add
        """Adds a shard's sums to the total. It takes effect after its last `await`, or not at all."""
        self.version = version
        """The version of the last batch entered."""
        self.waiting: deque[Chunk] = deque()
        self.waiting_bytes = 0
        self.held: dict[str, list[Chunk]] = {}
        """The chunks that each worker holds, by its address."""
        self.gate: int | None = None
        """During a drain, later batches wait, so that the total ends up holding exactly those up to this version."""
        self.closed: SchattenError | None = None
        """Why the matrix is no longer served: it was deleted, or quarantined."""
        self.fault: Exception | None = None
        """A temporary disk error that has made the current drain fail."""
        self.failures: list[str] = []
        """The worker's address for each failure that this matrix has caused since its last drain."""
        self.draining = asyncio.Lock()

    @property
    def sendable(self) -> bool:
        return bool(self.waiting) and (self.gate is None or self.waiting[0].version <= self.gate)

    @property
    def settled(self) -> bool:
        return not self.sendable and not self.held

    def require_open(self) -> None:
        if self.closed:
            raise type(self.closed)(*self.closed.args)  # a new one, or the tracebacks would pile up

    def hand_out(self, address: str, budget: int) -> list[Chunk]:
        """Give a worker the next chunk, and any more that fit in the budget of bytes."""
        chunks = [self.waiting.popleft()]
        budget -= chunks[0].weight
        while self.sendable and self.waiting[0].weight <= budget:
            chunks.append(self.waiting.popleft())
            budget -= chunks[-1].weight
        self.held.setdefault(address, []).extend(chunks)
        return chunks

    def take_back(self, address: str) -> list[Chunk]:
        """Queue again the chunks that a worker held, and return them. Those of a closed matrix are dropped."""
        chunks = self.held.pop(address)
        if self.closed:
            return []
        self.waiting = deque(sorted([*chunks, *self.waiting], key=lambda chunk: chunk.version))
        return chunks
