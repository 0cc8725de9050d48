"""Whether an event goes on. Detectors report it once and then learn it, so its own series are read from the windows.

A series is back to normal when it is nearer, by ratio, to what was expected at the onset than to what was seen then.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from schatten_service.incidents.incident import Incident, Sighting, lead_of
from schatten_service.matrices.matrix import Matrix
from schatten_sketches.findings.activity import Activity, activity_of
from schatten_sketches.findings.explain import MAX_OVER_LIMIT
from schatten_sketches.findings.finding import MIN_HISTORY, UNUSUAL, Departure, Measure
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.times import DAY

MAX_SERIES = 4  # of one incident that are followed
RISES, FALLS = (1.25, 100.0), (0.25, 0.85)  # the limits of the ratio to the expected value, from which it is not normal
RESUMING = 1.5  # the power of that ratio which an event must reach again, once it has ended
ALIKE = 1.5  # the ratio within which two levels of a series are the same
BEFORE = 3  # windows before an incident, whose median is the level that it left
MARGIN, MAX_CHARTED = 24, 200  # windows of a chart: before the incident and after it, and in all
_OF_THE_STREAM: tuple[Measure, ...] = ("updates", "total")


class Course:
    """A matrix's windows as its last pass left them. No pass may run meanwhile, except beside `chart`."""

    def __init__(self, matrix: Matrix) -> None:
        verdicts = matrix.verdicts
        assert verdicts.timeline
        self.timeline, self.settled_before = verdicts.timeline, verdicts.settled_before
        self._judged, self._gap_end, self._rules = verdicts.judged, verdicts.gap_end, matrix.settings.ignore
        self.cycle = max(DAY // self.timeline.windowing.seconds, MIN_HISTORY)
        self._most, self._activity = matrix.settings.most, lru_cache(2)(self._read)
        self.stream_before = lru_cache(1)(self._stream_before)
        """The stream's levels before a window."""

    def _read(self, number: int) -> Activity:
        return activity_of(self.timeline.window(number), number, self.timeline.windowing.seconds, self._rules)

    def _value(self, departure: Departure | None, number: int) -> float:
        """Return a series' value in a window, or NaN if that is not known. The series of a `drift` is the score."""
        if number not in self.timeline.windows:
            return 0.0 if departure and self.timeline.keeps(number) else math.nan
        if departure:
            return self._activity(number).measured(departure.measure, departure.axis, departure.indices)
        score = judged.verdict.score if (judged := self._judged.get(number)) else None
        return math.nan if score is None else score

    def goes_on(self, sightings: Sequence[Sighting], number: int, has_ended: bool) -> bool:
        """Say whether a window shows the event. After a day with no further finding, its level is the new normal."""
        sightings = [one for one in sightings if not one.is_echo]
        if number - sightings[-1].number >= self.cycle:
            return False
        onsets: dict[object, Sighting] = {}
        for one in sightings:
            departure = one.finding.departure
            onsets.setdefault(departure and (one.finding.type, departure.measure, departure[3:]), one)
        followed = sorted(onsets.values(), key=lambda one: one.precedence)[:MAX_SERIES]
        return any(self._departs(onset, number, RESUMING if has_ended else 1) for onset in followed)

    def _departs(self, onset: Sighting, number: int, power: float) -> bool:
        departure, is_fall = onset.finding.departure, onset.finding.type == "drop"
        if is_fall and number >= self.settled_before:
            return False
        value = self._value(departure, number)
        if departure is None:
            return value >= UNUSUAL
        departure = departure if onset.usual is None else departure._replace(expected=onset.usual)
        low, high = FALLS if is_fall else RISES
        ratio = min(max(math.sqrt(departure.seen / departure.expected) if departure.expected else high, low), high)
        usual = departure.expected if is_fall else max(departure.expected, departure.seen / high**2)

        def departs_from(level: float) -> bool:
            """A key's total is not known if it is too light for a sketch to list."""
            return not value >= ratio**power * level if is_fall else value > ratio**power * level

        if not departs_from(usual):
            return False
        day_before = number - self.cycle  # so that the night does not prolong an outage, or the day a surge
        if not self.timeline.numbers[0] <= day_before < onset.number:
            return True
        earlier = self._value(departure, day_before)
        return math.isnan(earlier) or departs_from(earlier)

    def _level_before(self, departure: Departure, onset: int) -> float:
        """Return a series' median over the windows just before this one, or NaN if that is not known."""
        numbers = range(max(onset - BEFORE, self.timeline.numbers[0]), onset)
        return float(np.median([self._value(departure, number) for number in numbers])) if numbers else math.nan

    def _stream_before(self, onset: int) -> dict[str, float]:
        levels = {measure: self._level_before(Departure(measure, 0, 0), onset) for measure in _OF_THE_STREAM}
        return {measure: level for measure, level in levels.items() if level > 0}

    def after(self, incident: Incident, sighting: Sighting) -> Sighting | None:
        """Judge a `drop` after a flood, or a surge after an outage, by the level from before that incident.

        Return None if the detectors' expectation was not moved by it.
        """
        departure = sighting.finding.departure
        if not departure:
            return None
        before = incident.levels_before.get(departure.measure, math.nan)
        if departure.indices:
            before = self._level_before(departure, incident.sightings[0].number)
        if sighting.finding.type == "drop":
            is_moved, is_back = departure.expected > ALIKE * before > 0, ALIKE * departure.seen >= before
        else:
            is_moved, is_back = ALIKE * departure.expected < before, departure.seen <= ALIKE * before
        return sighting._replace(is_echo=is_back, usual=before) if is_moved else None

    def is_still_over_limit(self, sighting: Sighting) -> bool:
        """Say whether a key has only been crowded out of the list of those that have reached `most`."""
        departure, judged = sighting.finding.departure, self._judged.get(sighting.number)
        is_crowded = judged and len(judged.verdict.findings) >= MAX_OVER_LIMIT
        if not (is_crowded and departure and departure.expected == self._most):
            return False
        return self._value(departure, sighting.number) >= departure.expected

    def end_of_silence(self, last: int) -> int:
        """Return the last of the settled empty windows that follow this one. The end of an old file is no silence."""
        numbers = self.timeline.numbers
        place = bisect_right(numbers, last)
        end = min(numbers[place], self.settled_before) if place < len(numbers) else self._gap_end
        return max(end - 1, last) if self.timeline.keeps(last + 1) else last

    def chart(self, incident: Incident) -> Steps[dict[str, object]]:
        """Return the series of an incident's leading finding, in the kept windows around it."""
        departure, numbers = lead_of(incident.sightings).finding.departure, self.timeline.numbers or [0]
        first = max(incident.sightings[0].number - MARGIN, numbers[0])
        end = min(incident.last + MARGIN, max(numbers[-1], incident.last), first + MAX_CHARTED - 1) + 1
        values = []
        for number in range(first, end):
            value = self._value(departure, number)
            values.append(value if math.isfinite(value) else None)
            yield
        return {
            "start": first * incident.seconds,
            "values": values,
            "measure": departure.measure if departure else "score",
            "is_of_keys": bool(departure and departure.indices),
            "expected": departure.expected if departure else UNUSUAL,
        }
