"""Shows a scheduler that its cluster is in use.

Batches go to the workers outside of tasks, so a scheduler would see no work: it would close at its idle timeout, and
an adaptive cluster would retire every worker. So the coordinator submits keep-alive tasks, which only sleep and leave
the worker's thread free. One always runs somewhere, and one on each worker that has recently had a batch. They are
short and are renewed, so they end by themselves when the coordinator does.
"""

import asyncio
import logging
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import distributed
from distributed.security import Security

from schatten_workers.dispatch.pool import POLL_SECONDS

logger = logging.getLogger(__name__)

TASK_SECONDS = 5.0
ANYWHERE = None


class _Task(NamedTuple):
    future: Any  # the task lasts only while this is held
    submitted: float


async def keep_alive(scheduler: str, security: Security, busy: Callable[[], Iterable[str]]) -> None:
    """Submit keep-alive tasks until cancelled. `busy` lists the workers that should not be retired."""
    while True:
        try:
            options = {"name": "schatten", "set_as_default": False, "timeout": TASK_SECONDS}
            async with distributed.Client(scheduler, security=security, asynchronous=True, **options) as client:
                await _renew_tasks(client, busy)
        except Exception as error:  # the pool reports a scheduler that does not answer
            logger.debug("no task could be run on %s: %s", scheduler, error)
        await asyncio.sleep(POLL_SECONDS)


async def _renew_tasks(client: Any, busy: Callable[[], Iterable[str]]) -> None:
    def sleep(seconds: float) -> None:  # nested, so it is pickled by value: a scheduler need not have Schatten
        distributed.secede()
        time.sleep(seconds)

    tasks: dict[str | None, list[_Task]] = {}
    while client.status == "running":
        now = time.monotonic()
        for address in {ANYWHERE, *busy()}:
            # The next task begins before the last one ends. With no worker to run them, they do not pile up.
            unfinished = tasks.setdefault(address, [])
            if not unfinished or (len(unfinished) == 1 and now - unfinished[0].submitted > TASK_SECONDS / 2):
                place = {} if address is ANYWHERE else {"workers": [address], "allow_other_workers": True}
                future = client.submit(sleep, TASK_SECONDS, key=f"schatten-{uuid.uuid4().hex}", **place)
                unfinished.append(_Task(future, now))
        await asyncio.sleep(POLL_SECONDS)
        tasks = {address: [task for task in known if not task.future.done()] for address, known in tasks.items()}
        tasks = {address: unfinished for address, unfinished in tasks.items() if unfinished}
