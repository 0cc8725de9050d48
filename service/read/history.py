"""The lists of windows, with their stored figures; and the sums over runs, which are made while there is time."""

import asyncio
import json
import logging
import time
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from typing import Any

from service.matrices.catalogue import Catalogue
from service.matrices.matrix import Matrix, Snapshot
from service.matrices.memory import Paged
from service.read.questions import Questions, Subject
from service.read.thinking import Thinking
from service.store.database import Database
from service.store.disk import failures_reported
from sketches.answer import Answer
from sketches.errors import SchattenError
from sketches.steps import Steps
from sketches.timeline import scores
from sketches.timeline.figures import Figures, figures_of, listing
from sketches.timeline.timeline import Timeline
from workers.dispatch.fits import Fits
from workers.dispatch.pool import Pool
from workers.turns import Turns

logger = logging.getLogger(__name__)

REST = 0.25  # seconds between looks for runs to sum
AT_ONCE = 512  # windows whose figures one caller computes before another has a turn
LISTING_SECONDS = 3e-5  # for each window


class History:
    def __init__(
        self,
        catalogue: Catalogue,
        questions: Questions,
        fits: Fits,
        thinking: Thinking,
        turns: Turns,
        pool: Pool,
        database: Database,
    ) -> None:
        self._catalogue, self._questions, self._fits = catalogue, questions, fits
        self._thinking, self._turns, self._backlog, self._database = thinking, turns, pool.backlog, database

    async def windows(self, subject: Subject, limit: int) -> list[dict[str, Any]]:
        """The newest that are not empty."""
        subject.matrix.require_windows("a list of windows")
        view = await self._questions.view(subject)
        assert view.own.timeline
        numbers = view.own.timeline.within(view.range.span) if view.range else view.own.timeline.numbers
        return await self._listed(subject.matrix, view.own, numbers[-limit:])

    async def latest(self, matrix: Matrix) -> dict[str, Any] | None:
        """The window before the one that the clock is in, unless it is empty."""
        snapshot = await self._questions.snapshot(matrix)
        assert snapshot.timeline
        number = snapshot.timeline.windowing.number(time.time()) - 1
        return (await self._listed(matrix, snapshot, [number]))[0] if number in snapshot.timeline.windows else None

    async def _listed(self, matrix: Matrix, snapshot: Snapshot, numbers: Sequence[int]) -> list[dict[str, Any]]:
        if not numbers or not (timeline := snapshot.timeline):
            return []
        first, seconds = bisect_left(timeline.numbers, numbers[0]), timeline.windowing.seconds
        oldest = scores.reach(timeline.numbers, first, seconds)
        figures = await self._figures(matrix, timeline, timeline.numbers[oldest : first + len(numbers)])
        work = partial(listing, figures, seconds, time.time(), snapshot.version, first - oldest)
        return await self._thinking.at_any_length(work, LISTING_SECONDS * len(figures))

    async def _figures(self, matrix: Matrix, timeline: Timeline[Paged], numbers: list[int]) -> dict[int, Figures]:
        """The newest come first, since the gauges need those too."""
        figures: dict[int, Figures] = {}
        for end in range(len(numbers), 0, -AT_ONCE):
            figures |= await self._some_figures(matrix, timeline, numbers[max(end - AT_ONCE, 0) : end])
        return {number: figures[number] for number in numbers}

    async def _some_figures(self, matrix: Matrix, timeline: Timeline[Paged], numbers: list[int]) -> dict[int, Figures]:
        """A window only gains updates, so its figures are current while they count as many as it does."""
        async with matrix.listing:
            if matrix.figures is None:
                with failures_reported():
                    matrix.figures = await asyncio.to_thread(self._stored, matrix.id)
            elif len(matrix.figures) > len(timeline.windows):
                matrix.figures = {n: figures for n, figures in matrix.figures.items() if n >= timeline.numbers[0]}
            known, fresh = matrix.figures, dict[int, Figures]()
            stale = [n for n in numbers if n not in known or known[n].updates != timeline.windows[n].updates]
            try:
                if stale:
                    states = (timeline.sum_of(range(number, number + 1)) for number in stale)
                    await self._fits.each(figures_of, matrix.spec, states, lambda i, f: fresh.update({stale[i]: f}))
            finally:  # what was computed for a caller who gave up serves the next
                known |= fresh
                if fresh:
                    await asyncio.to_thread(self._store, matrix.id, fresh)
            return {number: known[number] for number in numbers}

    def _stored(self, matrix: int) -> dict[int, Figures]:
        stored = {number: json.loads(text) for number, text in self._database.figures(matrix).items()}
        return {n: Figures(count, *(a and Answer(**a) for a in answers)) for n, (count, *answers) in stored.items()}

    def _store(self, matrix: int, figures: dict[int, Figures]) -> None:
        try:
            with failures_reported():
                texts = {number: json.dumps(one, default=Answer.to_dict) for number, one in figures.items()}
                self._database.add_figures(matrix, texts)
        except SchattenError as error:
            logger.warning("the figures of some windows are not stored: %s", error)

    async def run(self) -> None:
        """Sums the runs of each timeline that has changed, a few at a time, while no batch waits."""
        tended: dict[int, int] = {}
        while True:
            await asyncio.sleep(REST)
            for matrix in list(self._catalogue.windowed):
                is_due = tended.get(matrix.id) != matrix.total.updates and not matrix.ledger.closed
                if matrix.timeline and is_due and not self._backlog.bytes:
                    tended[matrix.id] = matrix.total.updates
                    try:
                        if not await self._turns.finish(self._tend(matrix.timeline)):
                            del tended[matrix.id]
                    except SchattenError as error:  # a question on that range will meet it too, and report it
                        logger.error("the windows of %s cannot be summed: %s", matrix.name, error)
            tended = {matrix.id: tended[matrix.id] for matrix in self._catalogue.windowed if matrix.id in tended}

    def _tend(self, timeline: Timeline[Paged]) -> Steps[bool]:
        """Sum runs for a while, and say whether that came to the end."""
        deadline = time.monotonic() + 4 * REST
        for _ in timeline.tend():
            if self._backlog.bytes or time.monotonic() > deadline:
                return False
            yield
        return True
