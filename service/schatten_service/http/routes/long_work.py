"""Runs a route's slow work off the event loop, and cancels it when the client disconnects."""

import asyncio
import json
from collections.abc import Awaitable
from functools import partial
from typing import Any, TypeVar

from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from schatten_service.read.history import LISTING_SECONDS
from schatten_service.read.runner import Runner

Result = TypeVar("Result")


async def while_connected(request: Request, work: Awaitable[Result]) -> Result:
    """Wait for some work, and cancel it if the client disconnects."""
    task, disconnect = asyncio.ensure_future(work), asyncio.create_task(_disconnect(request))
    try:
        await asyncio.wait([task, disconnect], return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            raise ClientDisconnect
        return task.result()
    finally:
        task.cancel()
        disconnect.cancel()


async def _disconnect(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


async def long_reply(runner: Runner, body: dict[str, Any], count: int) -> Response:
    """Return a JSON response, serialized on a thread. `count` is the number of items, to estimate the cost."""
    text = await runner.in_thread(partial(json.dumps, body), LISTING_SECONDS * count)
    return Response(text, media_type="application/json")
