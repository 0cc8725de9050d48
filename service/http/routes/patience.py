"""Long work ends when nobody waits for it."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from fastapi import Request
from starlette.requests import ClientDisconnect

POLL_SECONDS = 0.5  # seconds

Result = TypeVar("Result")


async def while_wanted(request: Request, work: Awaitable[Result]) -> Result:
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=POLL_SECONDS))[0]:
            if await request.is_disconnected():
                raise ClientDisconnect
        return task.result()
    finally:
        task.cancel()
