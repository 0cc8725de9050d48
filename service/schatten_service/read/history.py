"""The list of a matrix's windows."""

import asyncio
import math
import time
from bisect import bisect_left
from dataclasses import replace
from functools import partial
from typing import Any

from schatten_service.matrices.matrix import Matrix, Snapshot
from schatten_service.read.figures import WindowFigures
from schatten_service.read.questions import Questions, Subject
from schatten_service.read.runner import Runner
from schatten_service.watch.watcher import Watcher
from schatten_sketches.findings.finding import ANSWERS
from schatten_sketches.findings.listing import listed
from schatten_sketches.state import State
from schatten_sketches.timeline.figures import figures_of

LISTING_SECONDS = 3e-5  # for each window
JUDGING_TIMEOUT = 45.0  # seconds for which a list waits for its verdicts, while a long history is being judged


class History:
    def __init__(self, questions: Questions, figures: WindowFigures, watcher: Watcher, runner: Runner) -> None:
        self._questions, self._figures, self._watcher, self._runner = questions, figures, watcher, runner

    async def windows(self, subject: Subject, limit: int) -> list[dict[str, Any]]:
        """Return the newest `limit` windows that have updates, or that begin a gap which is a finding."""
        matrix = subject.matrix
        matrix.require_windows("a list of windows")
        view = await self._questions.view(subject)
        assert view.own.timeline
        numbers = view.own.timeline.numbers
        if not numbers:
            return []
        # A gap is judged with the window that ends it, which may lie after the range.
        last = bisect_left(numbers, view.range.span.stop - 1) if view.range else len(numbers)
        through = numbers[last] if last < len(numbers) else math.inf
        try:
            async with asyncio.timeout(JUDGING_TIMEOUT):
                view = replace(view, own=await self._watcher.current(matrix, view.own, through))
            pending_from = matrix.verdicts.unjudged_from
        except TimeoutError:
            pending_from = matrix.verdicts.stale_from
        settled_before = matrix.settled_before(time.time())
        flagged = [n for n in matrix.verdicts.flagged if n < min(pending_from, settled_before)]
        flagged = [n for n in flagged if n in view.range.span] if view.range else flagged
        return await self._listed(matrix, view.own, sorted({*view.numbers, *flagged})[-limit:], pending_from)

    async def latest(self, matrix: Matrix) -> dict[str, Any] | None:
        """Return the window before the one that the clock is in, or None if it is empty."""
        snapshot = await self._questions.snapshot(matrix)
        assert snapshot.timeline
        number = snapshot.timeline.windowing.number(time.time()) - 1
        if number not in snapshot.timeline.windows:
            return None
        snapshot = await self._watcher.current(matrix, snapshot, number)
        if snapshot.timeline and number not in snapshot.timeline.windows:  # it was dropped meanwhile
            return None
        return next(iter(await self._listed(matrix, snapshot, [number], matrix.verdicts.unjudged_from)), None)

    async def _listed(
        self, matrix: Matrix, snapshot: Snapshot, numbers: list[int], pending_from: float
    ) -> list[dict[str, Any]]:
        timeline, judged, now = snapshot.timeline, matrix.verdicts.judged, time.time()
        assert timeline
        verdicts = {number: judged[number].verdict for number in numbers if number < pending_from and number in judged}
        settled_before = matrix.settled_before(now)
        figures = await self._figures.of(matrix, timeline, [number for number in numbers if number in timeline.windows])
        row = partial(listed, seconds=timeline.windowing.seconds, now=now)

        def work() -> list[dict[str, Any]]:
            every = figures | {n: figures_of(State.zero(matrix.spec)) for n in numbers if n not in figures}
            windows = [row(n, figures=every[n], verdict=verdicts.get(n), settled=n < settled_before) for n in numbers]
            for window in windows:
                for name in window.keys() & ANSWERS:
                    window[name] = window[name] and window[name].to_dict() | {"version": snapshot.version}
            return windows

        return await self._runner.in_thread(work, LISTING_SECONDS * len(numbers))
