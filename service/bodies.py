"""Receives request bodies within a limit for each, and a budget for all at once."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import numpy as np
from fastapi import Request

from sketches.arrays import Bytes
from sketches.errors import InvalidInput, TooLarge, Unavailable

SMALL = 1 << 16  # a body up to this long is not counted: the connection's own buffers are as large
STALL = 30.0  # seconds without a byte, after which an upload gives up its room


def _too_large(limit: int) -> TooLarge:
    return TooLarge(f"the body is past the limit of {limit:,} bytes: send it in smaller batches")


def declared_length(request: Request, limit: int) -> int | None:
    if (header := request.headers.get("content-length")) is None:
        return None
    if int(header) > limit:
        raise _too_large(limit)
    return int(header)


async def receive(request: Request, limit: int) -> Bytes:
    """Streams into one buffer: `request.body()` would copy it all again."""
    length = declared_length(request, limit)
    small = length is not None and length <= SMALL
    buffer = memoryview(bytearray(length or 0)) if small else np.empty(length or limit, np.uint8).data
    size, clock = 0, asyncio.get_running_loop().time
    try:
        async with asyncio.timeout(STALL) as stall:
            async for chunk in request.stream():
                if size + len(chunk) > len(buffer):
                    raise _too_large(limit)
                buffer[size : size + len(chunk)] = chunk
                size += len(chunk)
                if not small:
                    stall.reschedule(clock() + STALL)
    except TimeoutError:
        raise InvalidInput(f"the body stopped coming for {STALL:.0f} seconds, and nothing was changed") from None
    return buffer[:size]


class Budget:
    """Bounds the bytes of the bodies that are being received, parsed and logged."""

    def __init__(self, total: int, patience: float) -> None:
        self._free, self._patience = total, patience
        self._released = asyncio.Event()

    @asynccontextmanager
    async def reserved(self, size: int) -> AsyncIterator[None]:
        size = size if size > SMALL else 0
        if size > self._free:
            try:
                async with asyncio.timeout(self._patience):
                    while size > self._free:
                        self._released.clear()
                        await self._released.wait()
            except TimeoutError:
                raise Unavailable("too many large bodies are arriving at once: try again shortly") from None
        self._free -= size
        try:
            yield
        finally:
            self._free += size
            self._released.set()
