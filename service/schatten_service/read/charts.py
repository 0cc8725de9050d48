"""A matrix's whole history, or a part of it, in as many bars as a screen can show.

It uses only the figures and verdicts that are in memory, and says how many are missing, so it never waits for one.
"""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.matrices.memory import Paged
from schatten_service.matrices.verdicts import Judged
from schatten_service.read.figures import WindowFigures
from schatten_service.read.runner import Runner
from schatten_sketches.findings.finding import ANSWERS
from schatten_sketches.timeline.figures import Figures
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.timeline import Timeline

CATCH_UP_TIMEOUT = 0.3  # seconds for which it waits for batches that are still on the workers
WINDOW_SECONDS = 3e-6  # of work, for each window
OUTLIER_SHARE = 0.05  # of the windows at most, the oldest, may be left out as outliers
FAR = 3  # an outlier lies beyond a gap that is this many times the span of the other windows
LONG = 600  # windows. A longer history is shown only in part, around the selected window
BESIDE = 50  # bars on each side of a chart that it names, so that keys can move on before the next chart has come
AROUND = 150  # windows that are then shown on each side of it


class Charts:
    def __init__(self, catalogue: Catalogue, figures: WindowFigures, runner: Runner) -> None:
        self._catalogue, self._figures, self._runner = catalogue, figures, runner

    async def of(self, matrix: Matrix, period: Period, around: int | str | None, bars: int) -> dict[str, Any]:
        """Return the chart of a period, in about `bars` bars at most.

        A period with no end grows with the stream. With no period, it covers all windows but the outliers and those in
        the future, unless they are unusual. In a long history it covers only the part near `around`, which is a time or
        "newest".
        """
        matrix.require_windows("a chart")
        await self._catalogue.catch_up(matrix, CATCH_UP_TIMEOUT)
        timeline, now = matrix.timeline, time.time()
        if not (timeline and timeline.numbers):
            return {"count": 0}
        numbers, windowing = timeline.numbers, timeline.windowing
        if matrix.verdicts.flagged[-1:] == [numbers[-1] + 1]:  # the stream is silent, and that is a finding
            numbers = [*numbers, numbers[-1] + 1]
        reached = bisect_right(numbers, windowing.number(now))
        newest = numbers[reached - 1] if reached else None
        verdicts, settled_before = matrix.verdicts, matrix.shown_before(now)
        flagged = [
            number
            for number in verdicts.flagged
            if timeline.keeps(number) and verdicts.judged[number].verdict.shown(number < settled_before)
        ]
        if period.start is not None and period.end is not None:
            span = range(windowing.number(period.start), windowing.number(period.end - 1) + 1)
            if around == "newest" and newest is not None:  # the zoom follows the stream
                span = range(newest + 1 - len(span), newest + 1)
        elif period.start is not None:
            span = range(min(max(windowing.number(period.start), numbers[0]), numbers[-1]), numbers[-1] + 1)
        else:
            centre = newest if around == "newest" else windowing.number(around) if isinstance(around, int) else None
            usual = without_outliers(numbers[:reached] or numbers)
            span = range(min([usual.start, *flagged[:1]]), max([usual[-1], *flagged[-1:]]) + 1)
            span = _span_around(span, centre)

        within = flagged[bisect_left(flagged, span.start) : bisect_left(flagged, span.stop)]
        chart = _Chart(timeline, span, bars, verdicts.judged, settled_before)
        work = partial(chart.drawn, self._figures.in_memory(matrix), within)
        ends = {"first": numbers[0], "last": numbers[-1] + 1, "newest": newest, "start": span.start, "end": span.stop}
        return (
            {name: None if number is None else number * windowing.seconds for name, number in ends.items()}
            | {"count": len(timeline.numbers), "ahead": len(numbers) - reached, "unjudged": matrix.unjudged}
            | {"settled": settled_before * windowing.seconds, "unusual": len(flagged)}
            | {"bars_beside": chart.beside(numbers, chart.step), "marks_beside": chart.beside(flagged, 1)}
            | await self._runner.in_thread(work, WINDOW_SECONDS * len(chart.numbers))
        )


def without_outliers(numbers: list[int]) -> range:
    """Return the span of these windows, less a few of the oldest that lie far from the rest.

    >>> without_outliers([0, *range(1000, 1100), 1200])
    range(1000, 1201)
    """
    first = max(int(OUTLIER_SHARE * len(numbers)), len(numbers) >= 4)
    while first and numbers[first] - numbers[first - 1] <= FAR * (numbers[-1] - numbers[first] + 10):
        first -= 1
    return range(numbers[first], numbers[-1] + 1)


def _span_around(full: range, centre: int | None) -> range:
    if centre is None or (centre in full and len(full) <= LONG):
        return full
    near = range(centre - AROUND, centre + AROUND + 1)
    return range(max(near.start, full.start), min(near.stop, full.stop)) if centre in full else near


class _Chart:
    def __init__(
        self, timeline: Timeline[Paged], span: range, bars: int, judged: Mapping[int, Judged], settled_before: int
    ) -> None:
        self._timeline, self._judged, self._settled_before = timeline, judged, settled_before
        self._span, self.numbers = span, timeline.within(span)
        self.step = step = -(-len(span) // bars)
        self._first = span.start // step  # a bar keeps its windows as the span moves
        self._count = (span.stop - 1) // step - self._first + 1

    def beside(self, numbers: list[int], step: int) -> tuple[list[int], list[int]]:
        """Return the starts of the nearest bars of `step` windows that hold one of these, before the span and after."""
        earlier, later = list[int](), list[int]()
        while len(earlier) < BESIDE and (place := bisect_left(numbers, earlier[-1] if earlier else self._span.start)):
            earlier.append(numbers[place - 1] // step * step)
        end = self._span.stop
        while len(later) < BESIDE and (place := bisect_left(numbers, end)) < len(numbers):
            later.append(numbers[place] // step * step)
            end = later[-1] + step
        seconds = self._timeline.windowing.seconds
        return [number * seconds for number in earlier[::-1]], [number * seconds for number in later]

    def drawn(self, figures: Mapping[int, Figures], flagged: list[int]) -> dict[str, Any]:
        """Return the chart's data.

        Each bar has the highest value among its windows. For the effective rank it has the lowest, to show a collapse.
        `totals` has the sum of its windows' updates.
        """
        windows, seconds = self._timeline.windows, self._timeline.windowing.seconds
        gaps = [number for number in flagged if number not in windows and number < self._settled_before]
        numbers = sorted(self.numbers + gaps)
        known = [figures.get(number) if number in windows else Figures(0, None, None) for number in numbers]
        columns = {
            name: [one and (answer := getattr(one, name)) and answer.estimate for one in known] for name in ANSWERS
        }
        columns["updates"] = [windows[number].updates if number in windows else 0 for number in numbers]
        columns["score"] = [self._score(number) for number in numbers]
        columns["changed"] = [(one := self._judged.get(number)) and one.verdict.is_changed for number in numbers]
        places = np.array(numbers, np.int64) // self.step - self._first
        marks = self._marks(flagged)
        return {
            "origin": self._first * self.step * seconds,
            "step": self.step * seconds,
            "windows": np.bincount(places, minlength=self._count).tolist(),
            "totals": np.bincount(places, np.array(columns["updates"], float), self._count).tolist(),
            "shown": len(self.numbers),
            "unmeasured": known.count(None),
            "marks": marks,
        } | {name: self._extremes(places, values, name == "effective_rank") for name, values in columns.items()}

    def _score(self, number: int) -> float | None:
        judged = self._judged.get(number)
        if judged is None:
            return None
        return judged.verdict.score if number < self._settled_before else judged.verdict.unsettled_score

    def _extremes(self, places: Any, values: list[Any], lowest: bool) -> list[float | None]:
        bars = np.full(self._count, np.nan)
        (np.fmin if lowest else np.fmax).at(bars, places, np.array(values, float))
        return [bar if np.isfinite(bar) else None for bar in bars.tolist()]

    def _marks(self, flagged: list[int]) -> list[dict[str, Any]]:
        """Return, for each bar with findings, its window with the highest score and its count of unusual ones."""
        marks: dict[int, dict[str, Any]] = {}
        for number in flagged:
            judged = self._judged.get(number)
            findings = judged and judged.verdict.shown(number < self._settled_before)
            if findings:
                own = {"start": number * self._timeline.windowing.seconds, "score": findings[0].score}
                mark = marks.setdefault(number // self.step, own | {"count": 0})
                mark.update(own if own["score"] > mark["score"] else {}, count=mark["count"] + 1)
        return list(marks.values())
