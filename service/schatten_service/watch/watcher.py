"""Decides when each matrix has a pass: soon after it has changed, and at once if someone waits for its verdicts."""

import asyncio
import logging
import math
import time
from dataclasses import dataclass

from schatten_service.incidents.tracker import Tracker
from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix, Snapshot
from schatten_service.watch.archive import Archive
from schatten_service.watch.passes import Passes
from schatten_sketches.errors import SchattenError, Unavailable
from schatten_sketches.findings.finding import MIN_HISTORY
from schatten_sketches.findings.summaries import Summaries
from schatten_workers.dispatch.pool import POLL_SECONDS, Pool

logger = logging.getLogger(__name__)

MIN_PAUSE, MAX_PAUSE = 2.0, 20.0  # seconds between two passes over one matrix, unless someone waits
PAUSE_FACTOR = 9  # times as long as its last pass took, so that a busy matrix is judged for a tenth of the time
STORE_EVERY = 60.0  # seconds between two writes of a matrix's summaries, which may take tens of megabytes
RETRY_STORE = 5.0  # seconds after a write that has failed


@dataclass
class _Schedule:
    task: asyncio.Task[Snapshot] | None = None
    next_pass: float = 0.0
    next_store: float = 0.0
    has_unstored_summaries: bool = False
    last_error: str | None = None

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def cancel(self) -> None:
        if self.task:
            self.task.cancel()


class Watcher:
    def __init__(self, catalogue: Catalogue, pool: Pool, passes: Passes, archive: Archive, tracker: Tracker) -> None:
        self._tracker = tracker
        self._catalogue, self._pool, self._passes, self._archive = catalogue, pool, passes, archive
        self._schedules: dict[Matrix, _Schedule] = {}

    async def current(self, matrix: Matrix, snapshot: Snapshot, through: float = math.inf) -> Snapshot:
        """Wait until the verdicts up to a window include all of this snapshot, which was taken just now.

        Return it, or the later snapshot that they were made from.
        """
        verdicts = matrix.verdicts
        if not matrix.awaits_judging or (verdicts.stale_from > through and not matrix.has_new_reference):
            return snapshot
        schedule = self._schedule(matrix)
        has_changed = verdicts.changed_from < math.inf or not verdicts.timeline or matrix.has_new_reference
        if schedule.task and schedule.is_running and has_changed:
            await asyncio.wait([schedule.task])  # it may have begun too early to include the snapshot
        return await asyncio.shield(self._started(matrix))

    def is_due(self, matrix: Matrix) -> bool:
        """Say whether its verdicts or its incidents are behind. A window may settle by the clock alone."""
        return matrix.awaits_judging or self._tracker.is_behind(matrix)

    async def catch_up(self, matrix: Matrix, snapshot: Snapshot) -> None:
        """Wait until both the verdicts and the incidents include all of this snapshot, which was taken just now."""
        await self.current(matrix, snapshot)
        schedule = self._schedule(matrix)
        if schedule.task and schedule.is_running and self._tracker.is_behind(matrix):
            await asyncio.wait([schedule.task])  # it may have begun before the last window settled
        if self._tracker.is_behind(matrix):
            await asyncio.shield(self._started(matrix))
            if self._tracker.is_unreviewed(matrix):
                raise Unavailable(f"the incidents of {matrix.name} are not up to date yet")

    async def run(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            for matrix in [matrix for matrix in self._schedules if matrix.ledger.closed]:
                self._schedules.pop(matrix).cancel()  # a pass would keep the pages of a deleted matrix on disk
            for matrix in list(self._catalogue.windowed):
                began = time.monotonic()
                if await self._do_due_work(matrix):  # many matrices together take at most half of the time
                    await asyncio.sleep(min(time.monotonic() - began, POLL_SECONDS))

    async def _do_due_work(self, matrix: Matrix) -> bool:
        """Store the matrix's new results or begin a pass, if either is due, and return whether one was."""
        if matrix.ledger.closed:
            return False
        schedule = self._schedule(matrix)
        if schedule.is_running:
            return False
        now = time.monotonic()
        if schedule.has_unstored_summaries and now >= schedule.next_store:
            await self._store(matrix, schedule)
            return True
        if self._pool.connections and now >= schedule.next_pass and self.is_due(matrix):
            await asyncio.wait([self._started(matrix)], timeout=POLL_SECONDS)
            return True
        return False

    async def _store(self, matrix: Matrix, schedule: _Schedule) -> None:
        """Store the matrix's new verdicts and its summaries. If that fails, they stay due."""
        summaries = matrix.verdicts.summaries.value
        try:
            await self._archive.store_verdicts(matrix)
            if summaries:
                await self._archive.store_summaries(matrix, summaries)
        except SchattenError as error:
            logger.warning("the findings of %s are not stored yet: %s", matrix.name, error)
            schedule.next_store = time.monotonic() + RETRY_STORE
        else:
            schedule.next_store = time.monotonic() + (STORE_EVERY if summaries else 0)  # they may have been evicted
            schedule.has_unstored_summaries &= matrix.verdicts.summaries.value is not summaries

    async def _pass(self, matrix: Matrix) -> Snapshot:
        snapshot = await self._passes.run(matrix)
        await self._tracker.review(matrix)
        matrix.verdicts.is_outdated &= matrix.verdicts.stale_from == -math.inf
        return snapshot

    def _schedule(self, matrix: Matrix) -> _Schedule:
        return self._schedules.get(matrix) or self._schedules.setdefault(matrix, _Schedule())

    def _started(self, matrix: Matrix) -> asyncio.Task[Snapshot]:
        """Return the pass that is running, or else a new one."""
        schedule, began = self._schedule(matrix), time.monotonic()

        def ended(task: asyncio.Task[Snapshot]) -> None:
            pause = min(max(PAUSE_FACTOR * (time.monotonic() - began), MIN_PAUSE), MAX_PAUSE)
            schedule.next_pass = time.monotonic() + pause
            schedule.has_unstored_summaries = _is_worth_storing(matrix.verdicts.summaries.value)
            if schedule.task is task:
                schedule.task = None  # its result would keep old states alive
            error = None if task.cancelled() else task.exception()
            if error and not matrix.ledger.closed and repr(error) != schedule.last_error:
                trace = None if isinstance(error, SchattenError) else error
                logger.error("the windows of %s cannot be judged: %s", matrix.name, error, exc_info=trace)
            schedule.last_error = repr(error)

        if schedule.task is None or schedule.task.done():
            schedule.task = asyncio.create_task(self._pass(matrix))
            schedule.task.add_done_callback(ended)
        return schedule.task

    async def store_all(self) -> None:
        """Store what the passes have learned, before the service stops."""
        for matrix, schedule in list(self._schedules.items()):
            if schedule.has_unstored_summaries and not matrix.ledger.closed:
                await self._store(matrix, schedule)

    def close(self) -> None:
        for schedule in self._schedules.values():
            schedule.cancel()


def _is_worth_storing(summaries: Summaries | None) -> bool:
    """Return whether to store summaries. A short history is quickly judged again, unless windows were dropped."""
    return summaries is not None and (summaries.newest.ordinal > MIN_HISTORY or summaries.all[0].ordinal > 0)
