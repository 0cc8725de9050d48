"""A route's long work: it stays off the event loop, and ends when nobody waits for it."""

import asyncio
import json
from collections.abc import Awaitable
from functools import partial
from typing import Any, TypeVar

from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from schatten_service.read.history import LISTING_SECONDS
from schatten_service.read.tiers import CostTiers

POLL_SECONDS = 0.5  # between looks at whether the client is still there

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


async def long_reply(tiers: CostTiers, body: dict[str, Any], count: int) -> Response:
    """Return a body that lists so many items, as JSON."""
    text = await tiers.at_any_length(partial(json.dumps, body), LISTING_SECONDS * count)
    return Response(text, media_type="application/json")
