"""Receives request bodies within a limit for each, and a budget for all at once."""

import asyncio

import numpy as np
from fastapi import Request

from sketches.arrays import Bytes
from sketches.errors import InvalidInput, TooLarge, Unavailable

SMALL = 1 << 16  # a body up to this long is not counted: the connection's own buffers are as large
STALL = 30.0  # seconds without a byte, after which an upload gives up its room


class Budget:
    """Bounds the bytes of the bodies that are being received, parsed and logged."""

    def __init__(self, total: int, patience: float) -> None:
        self._free, self._patience = total, patience
        self._released = asyncio.Event()

    async def reserve(self, size: int) -> None:
        try:
            async with asyncio.timeout(self._patience):
                while size > self._free:
                    self._released.clear()
                    await self._released.wait()
        except TimeoutError:
            raise Unavailable("too many large bodies are arriving at once: try again shortly") from None
        self._free -= size

    def release(self, size: int) -> None:
        self._free += size
        self._released.set()


class Upload:
    """A request's body, which holds its share of the budget until the context ends."""

    def __init__(self, request: Request, limit: int, budget: Budget | None = None) -> None:
        self._request, self._limit = request, limit
        self._length = int(request.headers.get("content-length", -1))
        self._require_within(self._length)
        self._small = 0 <= self._length <= SMALL
        self._room = limit if self._length < 0 else self._length
        self._budget = None if self._small else budget

    def _require_within(self, size: int) -> None:
        if size > self._limit:
            raise TooLarge(f"the body is past the limit of {self._limit:,} bytes: send it in smaller batches")

    async def __aenter__(self) -> Bytes:
        if self._small:
            return await self._request.body()
        if self._budget:
            await self._budget.reserve(self._room)
        try:
            return await self._stream()
        except BaseException:
            await self.__aexit__()
            raise

    async def __aexit__(self, *_: object) -> None:
        if self._budget:
            self._budget.release(self._room)

    async def _stream(self) -> Bytes:
        """Into one buffer, whose pages cost nothing until they are written: `request.body()` would copy it again."""
        buffer, size, clock = np.empty(self._room, np.uint8).data, 0, asyncio.get_running_loop().time
        try:
            async with asyncio.timeout(STALL) as stall:
                async for chunk in self._request.stream():
                    self._require_within(size + len(chunk))
                    buffer[size : size + len(chunk)] = chunk
                    size += len(chunk)
                    stall.reschedule(clock() + STALL)
        except TimeoutError:
            raise InvalidInput(f"the body stopped coming for {STALL:.0f} seconds, and nothing was changed") from None
        return buffer[:size]
