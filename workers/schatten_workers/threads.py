"""Blocking work, on the one thread pool that a process has.

The pool starts a thread whenever none is free, so short work never waits behind long work. Whoever starts long work
bounds how much of it runs at once, with a semaphore.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any, TypeVar

from schatten_sketches.steps import Steps

MAX_THREADS = 512  # more than the semaphores allow together, with two on a worker for each source that reads a topic
TURN = 0.02  # seconds

Result = TypeVar("Result")


async def to_thread_until_done(function: Callable[..., Result], *arguments: Any) -> Result:
    """Run a function as `asyncio.to_thread` does, but wait for it to end even if cancelled.

    The caller's locks must be held for as long as it runs.
    """
    work = asyncio.get_running_loop().run_in_executor(None, function, *arguments)
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        await asyncio.gather(work, return_exceptions=True)
        raise
    finally:
        del work  # an error's traceback would otherwise be in a cycle, and keep its states in memory


class Turns:
    """Runs long work in short turns, two at a time, so that each gets its share and can be cancelled."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(2)

    async def finish(self, steps: Steps[Result]) -> Result:
        while True:
            async with self._slots:
                ended = await to_thread_until_done(_take_turn, steps)
            if ended:
                return ended[0]


def _take_turn(steps: Steps[Result]) -> list[Result]:
    """Return a list with the result, or an empty one if steps remain."""
    deadline = time.monotonic() + TURN
    try:
        while time.monotonic() < deadline:
            next(steps)
    except StopIteration as end:
        return [end.value]
    return []
