"""The findings of all matrices: as a list, and those that are fresh enough to alert on."""

import asyncio
import heapq
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.read.questions import Questions
from schatten_service.watch.watcher import Watcher
from schatten_sketches.findings.finding import Finding, FindingType
from schatten_sketches.findings.listing import ends_of
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.times import DAY, EARLIEST, LATEST

JUDGING_TIMEOUT = 20.0  # seconds for which the list waits for matrices that are being judged
SHOWN_FOR = 16 * 60  # seconds. The documented 15 minutes, plus one to allow for the scrape interval
MAX_ALERTS = 100  # for one matrix, so that a backfill cannot flood Prometheus with series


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
        pending = await self._not_current(self._of(name))
        return self.so_far(name, wanted, period, limit), pending

    def so_far(self, name: str | None, wanted: FindingType | None, period: Period, limit: int) -> list[Found]:
        """Return the findings that have been made by now, and wait for no more."""
        now = time.time()
        start = now - period.last if period.last else EARLIEST if period.start is None else period.start
        end = now + 1 if period.last else LATEST if period.end is None else period.end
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

    def alerting(self) -> Iterator[Found]:
        """Yield the recent findings, including those that have since been withdrawn. This starts no pass."""
        now = time.time()
        for matrix in self._catalogue.windowed:
            recent = _newest_first(matrix, now - DAY - SHOWN_FOR - matrix.settings.lateness, LATEST, now)
            yield from islice((one for one in recent if _is_alerting(one, now)), MAX_ALERTS)
            assert matrix.windowing
            for number, finding, made in matrix.verdicts.withdrawn:
                if now - made <= SHOWN_FOR and made - (number + 1) * matrix.windowing.seconds <= DAY:
                    yield Found(matrix, number, matrix.windowing.seconds, finding)

    async def _not_current(self, matrices: Iterable[Matrix]) -> list[str]:
        async def bring_up_to_date(matrix: Matrix) -> None:
            async with asyncio.timeout(JUDGING_TIMEOUT):
                await self._watcher.current(matrix, await self._questions.snapshot(matrix))

        behind = [matrix for matrix in matrices if matrix.ledger.closed or matrix.awaits_judging]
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


def _is_alerting(found: Found, now: float) -> bool:
    judged = found.matrix.verdicts.judged[found.number]
    if judged.made - (found.number + 1) * found.seconds > DAY:
        return False
    shown = max(judged.made, judged.settled or now) if found.finding.once_settled else judged.made
    return now - shown <= SHOWN_FOR
