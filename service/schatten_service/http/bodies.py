"""Receives request bodies within a limit for each, and a budget for all at once."""

import asyncio
import codecs

import numpy as np
from fastapi import Request

from schatten_service.http.budget import Budget, Share
from schatten_service.http.protocol import SINK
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
        self.declared = None if declared is None else int(declared)
        self._require_within(self.declared or 0)
        self._share = Share(self.declared or limit, self._evict)
        self._stall = asyncio.Timeout(None)
        self._evicted = False
        self._buffer: memoryview
        self._size = 0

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
        del self._share  # it refers back to this upload, whose buffer must not wait for the collector

    async def _receive(self) -> Bytes:
        small = self.declared is not None and self.declared <= SMALL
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
        if self.declared not in (None, len(body)):
            raise InvalidInput(
                f"the request declared {self.declared:,} bytes, but {len(body):,} came, and nothing was changed"
            )
        return body

    async def _stream(self) -> Bytes:
        """Receive into one buffer, since `request.body()` would copy the whole again."""
        self._buffer = np.empty(SMALL, np.uint8).data
        state = self._request.scope["state"]
        state[SINK] = self
        try:
            async for piece in self._request.stream():
                self._require_within(end := self._size + len(piece))
                if not self._make_room(end):
                    state[SINK] = None  # no later piece may overtake this one
                    await self._await_room(end)
                    self._make_room(end)
                    state[SINK] = self
                self._buffer[self._size : end] = piece
                self.filled(len(piece))
        finally:
            del state[SINK]
        if self._budget:
            self._budget.settle(self._share)
        return self._buffer[: self._size]

    def room(self) -> memoryview | None:
        """Return the free part of the buffer, if the budget has room for it now.

        There is none until the body is no longer small, so that merely declaring a length takes no share.
        """
        if self._size >= SMALL and self._budget and self._make_room(self._size + 1):
            return self._buffer[self._size : self._share.held]
        return None

    def filled(self, count: int) -> None:
        self._size += count
        self._restart_stall()

    def _make_room(self, end: int) -> bool:
        """Let the body grow to this length if there is room for that at once, and say whether there was."""
        if end > self._share.claim or (end > SMALL and self._budget and not self._budget.try_to_grow(self._share, end)):
            return False
        if end > len(self._buffer):
            first, self._buffer = self._buffer, np.empty(self._share.claim, np.uint8).data  # free until it is written
            self._buffer[: self._size] = first[: self._size]
        return True

    async def _await_room(self, size: int) -> None:
        """A wait for room is not the sender's silence."""
        assert self._budget
        if not self._evicted:
            self._stall.reschedule(None)
        await self._budget.grow(self._share, size)

    def _restart_stall(self) -> None:
        if not (self._evicted or self._stall.expired()):
            self._stall.reschedule(asyncio.get_running_loop().time() + STALL)

    def _evict(self) -> None:
        if not self._stall.expired():
            self._evicted = True
            self._stall.reschedule(asyncio.get_running_loop().time())
