"""The last window of each matrix, for a scrape. A slow matrix is reported as unknown, and delays no other."""

import asyncio
import logging
import time
from typing import Any, NamedTuple

from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.read.history import History
from schatten_sketches.errors import SchattenError

logger = logging.getLogger(__name__)

DEADLINE = 2.0  # seconds that a scrape waits
FRESH = 120.0  # seconds for which a window that came too late for one scrape may serve another

Window = dict[str, Any]
"""A window as it is listed. An empty one has no fields."""


class _Reading(NamedTuple):
    window: Window | None
    """None if it could not be computed."""
    finished: float


class Gauges:
    def __init__(self, catalogue: Catalogue, history: History) -> None:
        self._catalogue, self._history = catalogue, history
        self._unfinished: dict[Matrix, asyncio.Task[_Reading]] = {}

    async def last_windows(self) -> dict[str, Window | None]:
        """Return each matrix's last window by its name, or None where that cannot be had in time.

        A slow computation continues in the background. The next scrape uses its result if it also times out.
        """
        late = {matrix: task.result() for matrix, task in self._unfinished.items() if task.done()}
        running = {matrix: task for matrix, task in self._unfinished.items() if not task.done()}
        tasks = self._unfinished = {
            matrix: running.get(matrix) or asyncio.create_task(self._read(matrix))
            for matrix in self._catalogue.windowed
        }
        if tasks:
            await asyncio.wait(tasks.values(), timeout=DEADLINE)
        finished = {matrix: task for matrix, task in tasks.items() if task.done()}
        self._unfinished = {m: task for m, task in self._unfinished.items() if task is not finished.get(m)}
        readings = late | {matrix: task.result() for matrix, task in finished.items()}
        oldest = time.monotonic() - FRESH
        windows = {matrix: reading.window for matrix, reading in readings.items() if reading.finished > oldest}
        return {matrix.name: windows.get(matrix) for matrix in tasks if matrix in self._catalogue.windowed}

    async def _read(self, matrix: Matrix) -> _Reading:
        window = None
        try:
            window = await self._history.latest(matrix) or {}
        except Exception as error:
            if not matrix.ledger.closed:
                unexpected = not isinstance(error, SchattenError)
                logger.warning("the gauges of %s cannot be computed: %s", matrix.name, error, exc_info=unexpected)
        return _Reading(window, time.monotonic())

    def close(self) -> None:
        for task in self._unfinished.values():
            task.cancel()
