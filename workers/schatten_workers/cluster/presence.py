"""Shows a scheduler that its cluster is in use.

Batches go to the workers outside of tasks, so a scheduler would see no work: it would close at its idle timeout, and
an adaptive cluster would retire every worker. A *stay* is a task that only waits, and leaves its worker's thread free.
One always runs somewhere, and one on each worker that has lately had a batch. Stays are short and renewed, so they
end by themselves when the coordinator does.
"""

import asyncio
import logging
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import distributed
from distributed.security import Security

logger = logging.getLogger(__name__)

STAY = 5.0  # seconds
POLL_SECONDS = 0.5  # seconds between looks at which stays are due
ANYWHERE = None


class _Stay(NamedTuple):
    future: Any  # the task lasts only while this is held
    submitted: float


async def keep_present(scheduler: str, security: Security, busy: Callable[[], Iterable[str]]) -> None:
    """Run until it is cancelled. `busy` lists the workers that should not be retired."""
    while True:
        try:
            options = {"name": "schatten", "set_as_default": False, "timeout": STAY}
            async with distributed.Client(scheduler, security=security, asynchronous=True, **options) as client:
                await _renew_stays(client, busy)
        except Exception as error:  # the pool reports a scheduler that does not answer
            logger.debug("no task could be run on %s: %s", scheduler, error)
        await asyncio.sleep(POLL_SECONDS)


async def _renew_stays(client: Any, busy: Callable[[], Iterable[str]]) -> None:
    def stay(seconds: float) -> None:  # nested, so it is pickled by value: a scheduler need not have Schatten
        distributed.secede()
        time.sleep(seconds)

    stays: dict[str | None, list[_Stay]] = {}
    while client.status == "running":
        now = time.monotonic()
        for address in {ANYWHERE, *busy()}:
            # The next stay begins before the last one ends. With no worker to run them, they do not pile up.
            unfinished = stays.setdefault(address, [])
            if not unfinished or (len(unfinished) == 1 and now - unfinished[0].submitted > STAY / 2):
                place = {} if address is ANYWHERE else {"workers": [address], "allow_other_workers": True}
                unfinished.append(_Stay(client.submit(stay, STAY, key=f"schatten-{uuid.uuid4().hex}", **place), now))
        await asyncio.sleep(POLL_SECONDS)
        stays = {
            address: unfinished
            for address, known in stays.items()
            if (unfinished := [each for each in known if not each.future.done()])
        }
