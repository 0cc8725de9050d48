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
        self._budget, self._reserved = budget, 0

    def _require_within(self, size: int) -> None:
        if size > self._limit:
            raise TooLarge(f"the body is past the limit of {self._limit:,} bytes: send it in smaller batches")

    async def __aenter__(self) -> Bytes:
        try:
            async with asyncio.timeout(STALL) as stall:
                return await (self._request.body() if 0 <= self._length <= SMALL else self._stream(stall))
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, TimeoutError):
                raise InvalidInput(
                    f"the body stopped coming for {STALL:.0f} seconds, and nothing was changed"
                ) from None
            raise

    async def __aexit__(self, *_: object) -> None:
        if self._budget and self._reserved:
            self._budget.release(self._reserved)

    async def _reserve(self, size: int) -> None:
        if self._budget and size > max(self._reserved, SMALL):
            await self._budget.reserve(size - self._reserved)
            self._reserved = size

    async def _stream(self, stall: asyncio.Timeout) -> Bytes:
        """Into one buffer, whose pages cost nothing until they are written: `request.body()` would copy it again."""
        await self._reserve(self._length)  # a body of unknown length reserves as it comes
        buffer, size = np.empty(self._limit if self._length < 0 else self._length, np.uint8).data, 0
        async for chunk in self._request.stream():
            self._require_within(end := size + len(chunk))
            await self._reserve(end)
            buffer[size:end], size = chunk, end
            stall.reschedule(asyncio.get_running_loop().time() + STALL)
        return buffer[:size]
