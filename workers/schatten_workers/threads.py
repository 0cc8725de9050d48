"""Threads that are shared in short turns, so that long work holds up no other, and stops when it is cancelled."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from schatten_sketches.steps import Steps

TURN = 0.02  # seconds
THREADS = 2

Result = TypeVar("Result")


class Turns:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(THREADS, "turns")

    async def finish(self, steps: Steps[Result]) -> Result:
        while not (ended := await asyncio.wrap_future(self._threads.submit(_take_turn, steps))):
            pass
        return ended[0]

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _take_turn(steps: Steps[Result]) -> list[Result]:
    """Return a list with the result, or an empty one if steps remain."""
    deadline = time.monotonic() + TURN
    try:
        while time.monotonic() < deadline:
            next(steps)
    except StopIteration as end:
        return [end.value]
    return []
