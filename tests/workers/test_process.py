"""The process for expensive work."""

import asyncio
import os
import time

import numpy as np
import pytest

from schatten_sketches.errors import InvalidInput, Unanswerable, Unavailable
from schatten_workers.process import KillableProcess


def refuse(_):
    raise InvalidInput("planted")


def crash(_):
    os._exit(1)


def use_much_memory(_):
    held = np.ones(50_000_000)
    time.sleep(60)
    return len(held)


@pytest.mark.parametrize(
    ("work", "error"), [(refuse, InvalidInput), (crash, Unavailable), (use_much_memory, Unanswerable)]
)
def test_the_process_serves_again_after_any_failure(work, error):
    async def calls():
        process = KillableProcess(threads=1)
        try:
            with pytest.raises(error):
                await process.answer(work, [b"some"], 350_000_000)
            return await process.answer(b"".join, [b"a", memoryview(b"bc")], 350_000_000)
        finally:
            process.kill()

    assert asyncio.run(calls()) == b"abc"
