"""The list of the findings of all matrices."""

import asyncio
import heapq
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.read.questions import Questions
from schatten_service.watch.watcher import Watcher
from schatten_sketches.findings.finding import Finding
from schatten_sketches.findings.listing import ends_of
from schatten_sketches.settings import FindingType
from schatten_sketches.timeline.period import Period

JUDGING_TIMEOUT = 20.0  # seconds for which the list waits for matrices that are being judged


class Found(NamedTuple):
    matrix: Matrix
    number: int
    seconds: int
    finding: Finding

    @property
    def is_kept(self) -> bool:
        timeline = self.matrix.timeline
        return timeline is not None and timeline.keeps(self.number)

    def to_dict(self) -> dict[str, Any]:
        return {"matrix": self.matrix.name} | self.finding.to_dict(ends_of(self.number, self.seconds))


class Findings:
    def __init__(self, catalogue: Catalogue, questions: Questions, watcher: Watcher) -> None:
        self._catalogue, self._questions, self._watcher = catalogue, questions, watcher

    async def listed(
        self, name: str | None, wanted: FindingType | None, period: Period, limit: int
    ) -> tuple[list[Found], list[str]]:
        """Return the findings, the newest window first, and the names of the matrices that are not fully judged."""
        pending = await self.not_current(name)
        return self.so_far(name, wanted, period, limit), pending

    def so_far(self, name: str | None, wanted: FindingType | None, period: Period, limit: int) -> list[Found]:
        """Return the findings that have been made by now, and wait for no more."""
        now = time.time()
        start, end = period.ends(now)
        merged = heapq.merge(
            *(_newest_first(m, start, end, now) for m in self._of(name) if m.verdicts.flagged), key=_order
        )
        return list(islice((one for one in merged if one.is_kept and wanted in (None, one.finding.type)), limit))

    def _of(self, name: str | None) -> list[Matrix]:
        if name is None:
            return sorted(self._catalogue.windowed, key=lambda matrix: matrix.name)
        matrix = self._catalogue[name]
        matrix.require_windows("a list of findings")
        return [matrix]

    async def not_current(self, name: str | None) -> list[str]:
        """Wait until one matrix is judged, or all are, and return the names of those that were not in time."""

        async def bring_up_to_date(matrix: Matrix) -> None:
            async with asyncio.timeout(JUDGING_TIMEOUT):
                await self._watcher.catch_up(matrix, await self._questions.snapshot(matrix))

        wanted = self._of(None) if name is None else {self._catalogue.find(name)} & self._catalogue.windowed
        behind = [matrix for matrix in wanted if matrix.ledger.closed or self._watcher.is_due(matrix)]
        failures = await asyncio.gather(*map(bring_up_to_date, behind), return_exceptions=True)
        return [
            m.name for m, failure in zip(behind, failures, strict=True) if failure and m in self._catalogue.windowed
        ]


def _order(found: Found) -> tuple[int, float]:
    return -found.number * found.seconds, -found.finding.score


def _newest_first(matrix: Matrix, start: float, end: float, now: float) -> Iterator[Found]:
    """Yield the findings of the windows that overlap this time range."""
    timeline = matrix.timeline
    assert timeline
    verdicts, windowing, settled_before = matrix.verdicts, timeline.windowing, matrix.shown_before(now)
    first = bisect_left(verdicts.flagged, windowing.number(start))
    for number in reversed(verdicts.flagged[first : bisect_right(verdicts.flagged, windowing.number(end - 1))]):
        for finding in verdicts.judged[number].verdict.shown(number < settled_before):
            yield Found(matrix, number, windowing.seconds, finding)
