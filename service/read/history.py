"""The list of a matrix's windows."""

import time
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from typing import Any

from service.matrices.matrix import Matrix, Snapshot
from service.read.figures import WindowFigures
from service.read.questions import Questions, Subject
from service.read.tiers import CostTiers
from sketches.timeline import scores
from sketches.timeline.figures import listing

LISTING_SECONDS = 3e-5  # for each window


class History:
    def __init__(self, questions: Questions, figures: WindowFigures, tiers: CostTiers) -> None:
        self._questions, self._figures, self._tiers = questions, figures, tiers

    async def windows(self, subject: Subject, limit: int) -> list[dict[str, Any]]:
        """Return the newest `limit` windows that have updates."""
        subject.matrix.require_windows("a list of windows")
        view = await self._questions.view(subject)
        assert view.own.timeline
        numbers = view.own.timeline.within(view.range.span) if view.range else view.own.timeline.numbers
        return await self._listed(subject.matrix, view.own, numbers[-limit:])

    async def latest(self, matrix: Matrix) -> dict[str, Any] | None:
        """Return the window before the one that the clock is in, unless it is empty."""
        snapshot = await self._questions.snapshot(matrix)
        assert snapshot.timeline
        number = snapshot.timeline.windowing.number(time.time()) - 1
        return (await self._listed(matrix, snapshot, [number]))[0] if number in snapshot.timeline.windows else None

    async def _listed(self, matrix: Matrix, snapshot: Snapshot, numbers: Sequence[int]) -> list[dict[str, Any]]:
        if not numbers or not (timeline := snapshot.timeline):
            return []
        first, seconds = bisect_left(timeline.numbers, numbers[0]), timeline.windowing.seconds
        oldest = scores.reach(timeline.numbers, first, seconds)
        figures = await self._figures.of(matrix, timeline, timeline.numbers[oldest : first + len(numbers)])
        work = partial(listing, figures, seconds, time.time(), snapshot.version, first - oldest)
        return await self._tiers.at_any_length(work, LISTING_SECONDS * len(figures))
