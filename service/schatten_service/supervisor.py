"""Runs the background tasks, notices when one dies, and starts it again."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

logger = logging.getLogger(__name__)

RESTART = 1.0  # seconds before a task that has died is started again
PROBATION = 5.0  # seconds for which it must then run to count as healthy


class Supervisor:
    def __init__(self) -> None:
        self._tasks: list[asyncio.Task[None]] = []
        self._died: dict[str, float] = {}
        self.failures = 0

    def start(self, name: str, work: Callable[[], Awaitable[None]], again: bool = True) -> None:
        """Run `work` in the background. If it fails, restart it, unless `again` is false."""
        self._tasks.append(asyncio.create_task(self._keep(name, work, again), name=name))

    @property
    def failing(self) -> list[str]:
        """Return the names of the tasks that have died recently."""
        return [name for name, died in self._died.items() if time.monotonic() - died < RESTART + PROBATION]

    async def _keep(self, name: str, work: Callable[[], Awaitable[None]], again: bool) -> None:
        while True:
            try:
                return await work()
            except Exception:
                logger.exception("the task for %s has failed%s", name, ", and will start again" if again else "")
                self._died[name] = time.monotonic()
                self.failures += 1
            if not again:
                return None
            await asyncio.sleep(RESTART)

    async def stop(self, timeout: float) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks, timeout=timeout)
