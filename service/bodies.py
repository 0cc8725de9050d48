"""Receives request bodies within a limit for each, and a budget for all at once."""

import asyncio

import numpy as np
from fastapi import Request

from service.protocol import SINK
from sketches.arrays import Bytes
from sketches.errors import InvalidInput, TooLarge, Unavailable

SMALL = 1 << 16  # a body up to this long is not counted: the connection's own buffers are as large
STALL = 30.0  # seconds without a byte, after which an upload gives up its room


class Budget:
    """Bounds the bytes of the bodies that are being received, parsed and logged, at twice the limit for one.

    A body of unknown length takes its share as it comes, and may yet grow to the limit. Several such bodies could
    fill the budget and wait for each other. So, as in the banker's algorithm, one may grow only if the largest of
    them could still finish.
    """

    def __init__(self, limit: int, patience: float) -> None:
        self._limit, self._patience = limit, patience
        self._free = 2 * limit
        self._shares: dict[Upload, int] = {}
        self._growing: set[Upload] = set()
        self._eased = asyncio.Event()

    async def reserve(self, upload: "Upload", size: int, growing: bool) -> None:
        """Raises the upload's share to `size`."""
        if (more := size - self._shares.get(upload, 0)) <= 0:
            return
        try:
            async with asyncio.timeout(self._patience):
                while more > self._free or (growing and not self._could_finish(upload, size)):
                    self._eased.clear()
                    await self._eased.wait()
        except TimeoutError:
            raise Unavailable("too many large bodies are arriving at once: try again shortly") from None
        self._free -= more
        self._shares[upload] = size
        if growing:
            self._growing.add(upload)

    def _could_finish(self, upload: "Upload", size: int) -> bool:
        shares = [size, *(self._shares[other] for other in self._growing if other is not upload)]
        return sum(shares) - max(shares) <= self._limit

    def settle(self, upload: "Upload") -> None:
        """The body is complete, so its share will come back whatever the others do."""
        if upload in self._growing:
            self._growing.remove(upload)
            self._eased.set()

    def release(self, upload: "Upload") -> None:
        if upload in self._shares:
            self._growing.discard(upload)
            self._free += self._shares.pop(upload)
            self._eased.set()


class Upload:
    """A request's body, which holds its share of the budget until the context ends."""

    def __init__(self, request: Request, limit: int, budget: Budget | None = None) -> None:
        self._request, self._limit, self._budget = request, limit, budget
        declared = request.headers.get("content-length")
        self._declared = None if declared is None else int(declared)
        self._require_within(self._declared or 0)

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
            self._budget.release(self)

    async def _receive(self) -> Bytes:
        small = self._declared is not None and self._declared <= SMALL
        try:
            async with asyncio.timeout(STALL) as stall:
                body = await (self._request.body() if small else self._stream(stall))
        except TimeoutError:
            raise InvalidInput(f"the body stopped coming for {STALL:.0f} seconds, and nothing was changed") from None
        if self._declared not in (None, len(body)):
            raise InvalidInput(
                f"the request declared {self._declared:,} bytes, but {len(body):,} came, and nothing was changed"
            )
        return body

    async def _stream(self, stall: asyncio.Timeout) -> Bytes:
        """Into one buffer, whose pages cost nothing until they are written: `request.body()` would copy it again."""
        await self._await_room(self._declared or 0, stall)
        buffer, size = np.empty(self._declared or self._limit, np.uint8).data, 0

        def take(piece: bytes) -> None:
            nonlocal size
            buffer[size : size + len(piece)], size = piece, size + len(piece)
            if not stall.expired():
                _restart(stall)

        state = self._request.scope["state"]
        state[SINK] = take if self._declared else None  # only such a body has all its room already
        try:
            async for piece in self._request.stream():
                if not self._declared:
                    self._require_within(size + len(piece))
                    await self._await_room(size + len(piece), stall)
                take(piece)
        finally:
            del state[SINK]
        if self._budget:
            self._budget.settle(self)
        return buffer[:size]

    async def _await_room(self, size: int, stall: asyncio.Timeout) -> None:
        """A wait for room is not the sender's silence."""
        stall.reschedule(None)
        if self._budget and size > SMALL:
            await self._budget.reserve(self, size, growing=self._declared is None)
        _restart(stall)


def _restart(stall: asyncio.Timeout) -> None:
    stall.reschedule(asyncio.get_running_loop().time() + STALL)
