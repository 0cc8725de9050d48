"""The coordinator's memory for states that are being worked on: received, added up, encoded or judged.

Such work holds a few copies of a state. That matters only where one state is a large share of the limit. There each
piece of work waits for its room, in order, and the cache gives that room up first.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack

from schatten_sketches.spec import Spec
from schatten_sketches.state import state_bytes

LARGE = 1 / 64  # of the limit. The work on smaller states is not counted


class Workspace:
    def __init__(self, limit: int) -> None:
        self.limit, self.taken = limit, 0
        self.make_room: Callable[[], Awaitable[None]] | None = None
        """Shrinks the cache to what `taken` leaves of the limit."""
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()

    async def room_for(self, spec: Spec, states: float) -> ExitStack:
        """Take the room for so many states, until the result is closed. Its holder must not wait for a drain."""
        each = state_bytes(spec)
        with ExitStack() as room:
            if each > LARGE * self.limit:
                size = int(states * each)
                async with self._turn:
                    while self.taken and self.taken + size > self.limit:
                        self._freed.clear()
                        await self._freed.wait()
                    self.taken += size
                room.callback(self._free, size)
                if self.make_room:
                    await self.make_room()
            return room.pop_all()

    def _free(self, size: int) -> None:
        self.taken -= size
        self._freed.set()
