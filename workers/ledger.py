"""Where each acknowledged batch of one matrix is.

The invariant: every batch is in exactly one place. It is waiting, or held by one shard, or inside the total.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sketches.arrays import Bytes
from sketches.spec import Spec


@dataclass(slots=True)
class Parcel:
    """An encoded batch. Once sent, only the way to read it again from the log is kept."""

    version: int
    updates: int
    size: int
    weight: int
    """What it counts for in a call: its size, or more if it unfolds into the states of many windows."""
    load: Callable[[], Bytes]
    payload: Bytes | None = None

    def release(self) -> Bytes:
        payload, self.payload = self.payload, None
        return payload or self.load()


class Ledger:
    def __init__(self, key: int, spec: Spec, version: int, add: Callable[[Bytes], Awaitable[None]]) -> None:
        self.key, self.spec = key, spec
        self.add = add
        """Adds what a shard held to the total. It takes effect after its last wait, or not at all."""
        self.version = version
        """Of the last batch entered."""
        self.waiting: deque[Parcel] = deque()
        self.held: dict[str, list[Parcel]] = {}
        """By the address of the worker."""
        self.gate: int | None = None
        """During a drain, later batches wait, so that the total ends up holding exactly those up to this version."""
        self.closed = False
        self.fault: Exception | None = None
        """Why the total could not be added to, during this drain."""
        self.draining = asyncio.Lock()

    @property
    def sendable(self) -> bool:
        return bool(self.waiting) and (self.gate is None or self.waiting[0].version <= self.gate)

    @property
    def settled(self) -> bool:
        return not self.sendable and not self.held

    def hand_out(self, address: str, budget: int) -> list[Parcel]:
        """The next batch, and any more that fit in the budget of bytes."""
        parcels = [self.waiting.popleft()]
        budget -= parcels[0].weight
        while self.sendable and self.waiting[0].weight <= budget:
            parcels.append(self.waiting.popleft())
            budget -= parcels[-1].weight
        self.held.setdefault(address, []).extend(parcels)
        return parcels

    def take_back(self, address: str) -> list[Parcel]:
        """What a shard held waits again."""
        parcels = self.held.pop(address)
        if self.closed:
            return []
        self.waiting = deque(sorted([*parcels, *self.waiting], key=lambda parcel: parcel.version))
        return parcels
