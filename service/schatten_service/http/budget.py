"""Bounds the bytes of all the bodies that are being received, parsed and logged.

Room is taken as a body's bytes come, so a sender that only declares a length holds none. Several growing bodies could
fill the budget and wait for each other. So, as in the banker's algorithm, one may grow only if all could still finish
in some order. While one waits for room, a slow sender is evicted.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from schatten_sketches.errors import Unavailable

GRAIN = 1 << 21  # bytes of room that are taken at a time
SLOW = 0.5  # seconds. A sender that takes longer to send GRAIN bytes may be evicted
RESERVE = 1 / 16  # of the budget is kept for bodies that fit in it, so that large ones cannot lock them out


@dataclass(eq=False)
class Share:
    """One body's part of the budget."""

    claim: int
    """The most bytes that it may grow to."""
    evict: Callable[[], None]
    held: int = 0
    grown: float | None = None
    """When it last grew. None if it is complete, or is itself waiting for room."""


class Budget:
    def __init__(self, size: int, timeout: float) -> None:
        self._free, self._reserve, self._timeout = size, int(RESERVE * size), timeout
        self._shares: set[Share] = set()
        self._room_freed = asyncio.Event()

    def try_to_grow(self, share: Share, size: int) -> bool:
        """Grow a share to hold `size` bytes in total if that needs no wait, and return whether it now does."""
        if size <= share.held:
            return True
        size = min(size + GRAIN, share.claim)
        if not self._could_all_finish(share, size):
            return False
        self._free -= size - share.held
        share.held, share.grown = size, time.monotonic()
        self._shares.add(share)
        return True

    async def grow(self, share: Share, size: int) -> None:
        deadline = time.monotonic() + self._timeout
        while not self.try_to_grow(share, size):
            share.grown = None
            if time.monotonic() > deadline:
                raise Unavailable("too many large bodies are arriving at once: try again shortly")
            self._evict_the_largest_slow_one()
            self._room_freed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(SLOW / 4):
                    await self._room_freed.wait()

    def _could_all_finish(self, grower: Share, size: int) -> bool:
        held = {share: share.held for share in self._shares} | {grower: size}
        free = self._free - (size - grower.held)
        if free < self._reserve_closed_to(grower):
            return False
        needs = [(s.claim - own + self._reserve_closed_to(s) if s.claim > own else 0, own) for s, own in held.items()]
        for need, returned in sorted(needs):
            if need > free:
                return False
            free += returned
        return True

    def _reserve_closed_to(self, share: Share) -> int:
        return self._reserve if share.claim > self._reserve else 0

    def _evict_the_largest_slow_one(self) -> None:
        slow = [share for share in self._shares if share.grown and time.monotonic() - share.grown > SLOW]
        victim = max(slow, key=lambda share: share.held, default=None)
        if victim:
            victim.grown = None
            victim.evict()

    def settle(self, share: Share) -> None:
        """Mark a body as complete. It needs no more room, so its share will be released whatever the others do."""
        share.claim, share.grown = share.held, None
        self._room_freed.set()

    def release(self, share: Share) -> None:
        if share in self._shares:
            self._shares.remove(share)
            self._free += share.held
            self._room_freed.set()
