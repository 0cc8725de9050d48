"""Receives request bodies within a limit for each, and a budget for all at once."""

import asyncio
import codecs

import numpy as np
from fastapi import Request

from schatten_service.http.budget import Budget, Share
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput, TooLarge, Unavailable

SMALL = 1 << 16  # a body up to this long is not counted: the connection's own buffers are as large
STALL = 30.0  # seconds without a byte, after which an upload is given up


async def whole(request: Request, limit: int) -> bytes:
    """Return a body that is short enough to need no budget, without a byte order mark."""
    async with Upload(request, limit) as data:
        return bytes(data).removeprefix(codecs.BOM_UTF8)


class Upload:
    """A request's body, which holds its share of the budget until the context ends."""

    def __init__(self, request: Request, limit: int, budget: Budget | None = None) -> None:
        self._request, self._limit, self._budget = request, limit, budget
        declared = request.headers.get("content-length")
        self._declared = None if declared is None else int(declared)
        self._require_within(self._declared or 0)
        self._share = Share(self._declared or limit, self._evict)
        self._stall = asyncio.Timeout(None)
        self._evicted = False

    def _require_within(self, size: int) -> None:
        if size > self._limit:
            raise TooLarge(f"the body is past the limit of {self._limit:,} bytes: send it in smaller batches")

    async def __aenter__(self) -> Bytes:
        try:
            return await self._receive()
        except BaseException:
            await self.__aexit__()
            raise

    async def __aexit__(self, *_: object) -> None:
        if self._budget:
            self._budget.release(self._share)
        del self._share  # it refers back to this upload, whose buffer must not wait for the garbage collector

    async def _receive(self) -> Bytes:
        small = self._declared is not None and self._declared <= SMALL
        try:
            async with self._stall:
                self._restart_stall()
                body = await (self._request.body() if small else self._stream())
        except TimeoutError:
            if self._evicted:
                raise Unavailable(
                    "this body came slowly while others waited for its room, and nothing was changed: try again, or "
                    "send it in smaller batches"
                ) from None
            raise InvalidInput(f"the body stopped coming for {STALL:.0f} seconds, and nothing was changed") from None
        if self._declared not in (None, len(body)):
            raise InvalidInput(
                f"the request declared {self._declared:,} bytes, but {len(body):,} came, and nothing was changed"
            )
        return body

    async def _stream(self) -> Bytes:
        """Receive into one buffer, since `request.body()` would copy the whole again."""
        buffer, size = np.empty(SMALL, np.uint8).data, 0
        async for piece in self._request.stream():
            end = size + len(piece)
            self._require_within(end)
            if end > SMALL:  # so merely declaring a length takes no share
                await self._take_room(end)
            if end > len(buffer):
                first, buffer = buffer, np.empty(self._share.claim, np.uint8).data  # it takes no memory until written
                buffer[:size] = first[:size]
            buffer[size:end], size = piece, end
            self._restart_stall()
        if self._budget:
            self._budget.settle(self._share)
        return buffer[:size]

    async def _take_room(self, size: int) -> None:
        if self._budget and not self._budget.try_to_grow(self._share, size):
            if not self._evicted:
                self._stall.reschedule(None)  # waiting for the budget does not count as a stall by the sender
            await self._budget.grow(self._share, size)

    def _restart_stall(self) -> None:
        if not (self._evicted or self._stall.expired()):
            self._stall.reschedule(asyncio.get_running_loop().time() + STALL)

    def _evict(self) -> None:
        if not self._stall.expired():
            self._evicted = True
            self._stall.reschedule(asyncio.get_running_loop().time())
