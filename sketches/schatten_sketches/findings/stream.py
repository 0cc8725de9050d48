"""The whole stream's count of updates and its total, with their daily and weekly habits.

Each has four forecasts: the medians of the last 12 and the last 24 windows, and the medians of the same time on the
last seven days and in the last five weeks. These are robust forms of the seasonal naive forecast (Hyndman and
Athanasopoulos, Forecasting: Principles and Practice). The one with the least recent error is used, but anything between
it and the weekly one is no surprise. An empty window counts as a zero. Once a gap is plainly an outage, the
forecast is learned in place of its zeros, so that the stream's return is no surge and the next outage is found.
"""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.findings.calibration import SIGNAL
from schatten_sketches.findings.series import SERIES, chance_error, root_of, standardise, value_of
from schatten_sketches.timeline.times import DAY, EARLIEST, LATEST, WEEK

SHORT, LONG, DAYS, WEEKS = 12, 24, 7, 5  # the values in each median
FEWEST = 3  # values that a seasonal median needs to be chosen. With fewer, one event would move it
MIN_SLOT = 300  # seconds. Shorter windows share a slot of the seasonal history, which holds their mean
ERROR_MEMORY, CHOICE_MEMORY = 14 * DAY, DAY  # for the mean error, and for the errors that choose the forecast
MAX_LEARNED = 15.0
OUTAGE = 5.0  # the z of a gap from which it is an outage
LONGEST_HABIT = 3 * DAY  # of an outage still enters the seasonal history, since it may be the stream's first weekend

UPDATES, TOTAL = range(2)
RECORD = np.dtype([*SERIES, ("recent", "f4", LONG), ("misses", "f4", 4), ("slot", "i8"), ("in_slot", "i8")])


class _Clock(NamedTuple):
    seconds: int
    slot_seconds: int
    first_slot: int
    slots: int
    """The length of the seasonal history, which is a ring."""


class StreamSignals(NamedTuple):
    windows: Array
    """A signal for each window and series. Its z is negative for a drop."""
    gaps: Array
    """The same for the empty windows before each. Its `windows` is 0 if there are none."""


class Stream:
    def __init__(self, saved: dict[str, Array], seconds: int, zone: str, min_relative_error: float) -> None:
        self._seconds, self._zone, self._min_relative_error = seconds, ZoneInfo(zone), min_relative_error
        self._records = saved.get("records", np.zeros(2, RECORD)).copy()
        self._history = saved.get("history", np.zeros((2, 0), np.float32)).copy()
        self._first_slot: Array = saved.get("first_slot", np.zeros(0, np.int64))

    def saved(self) -> dict[str, Array]:
        return {"records": self._records.copy(), "history": self._history.copy(), "first_slot": self._first_slot}

    def measure(self, after: int | None, numbers: Sequence[int], values: Floats, units: Floats) -> StreamSignals:
        """Learn some windows that follow window `after`. A value that is not known is NaN."""
        stride = -(-MIN_SLOT // self._seconds)
        slots = -(-(WEEKS * max(WEEK, self._seconds) + DAY) // (stride * self._seconds))
        steps, ends = list[int](), list[int]()
        for number in numbers:
            if after is not None and number > after + 1:  # a long gap is taken slot by slot, until it fills the ring
                steps += range(after + 1, min(after + 1 + LONG, number))
                steps += range(after + 1 + LONG, number, stride)[:slots]
            steps.append(number)
            after = number
            ends.append(len(steps))

        times = self._local_times(np.array(steps) * self._seconds)
        if not len(self._first_slot):
            self._first_slot = times[:1] // (stride * self._seconds)
        clock = _Clock(self._seconds, stride * self._seconds, int(self._first_slot[0]), slots)
        lacking = min(int(times.max()) // clock.slot_seconds - clock.first_slot + 1, slots) - self._history.shape[1]
        if lacking > 0:
            self._history = np.pad(self._history, ((0, 0), (0, lacking)), constant_values=np.nan)

        signals = StreamSignals(*np.zeros((2, len(numbers), 2), SIGNAL))
        timing = clock, np.array(steps), times, np.array(ends)
        _measure(self._records, self._history, *timing, values, units, self._min_relative_error, *signals)
        return signals

    def _local_times(self, times: Array) -> Array:
        if self._zone.key == "UTC":
            return times
        quarters, places = np.unique(times.clip(EARLIEST + 2 * DAY, LATEST - 2 * DAY) // 900, return_inverse=True)
        offsets = [datetime.fromtimestamp(900 * quarter, self._zone).utcoffset() for quarter in quarters.tolist()]
        return times + np.array([offset.total_seconds() if offset else 0 for offset in offsets], np.int64)[places]


@compiled()
def _measure(
    records: Any,
    history: Array,
    clock: _Clock,
    steps: Array,
    times: Array,
    ends: Array,
    values: Floats,
    units: Floats,
    min_relative_error: float,
    windows: Any,
    gaps: Any,
) -> None:
    """`steps` are the numbers of the windows, empty or not. `ends` says where each window's own steps end."""
    for series, record in enumerate(records):
        start = 0
        for i, end in enumerate(ends):
            unit, window, gap, summed = units[i, series], windows[i, series], gaps[i, series], 0.0
            for step in range(start, end):
                value = values[i, series] if step == end - 1 else 0.0
                if math.isnan(value):
                    continue
                is_outage = step < end - 1 and gap["z"] < -OUTAGE
                outage = (steps[step] - steps[start]) * clock.seconds if is_outage else 0
                z, single, expected = _step(
                    record, history[series], clock, times[step], root_of(value, unit), unit, min_relative_error, outage
                )
                if step == end - 1:
                    window["z"], window["seen"], window["expected"] = z, value, value_of(expected, unit)
                    window["windows"] = abs(record["run"])
                else:  # a gap stands out by its most surprising window, or by the sum of them all
                    summed += single
                    gap["z"] = min(gap["z"], single, summed / math.sqrt(step - start + 1))
                    gap["expected"] += value_of(expected, unit) * (steps[step + 1] - steps[step])
            gap["windows"], start = steps[end - 1] - steps[start], end


@compiled()
def _step(
    record: Any, history: Array, clock: _Clock, time: int, root: float, unit: float, relative: float, outage: int
) -> tuple[float, float, float]:
    """Learn one window's root. Return its z, the z of this window alone, and the root that was expected.

    `relative` is the least relative error. `outage` is the seconds for which one has lasted, or 0.
    """
    recent, misses, count = record["recent"], record["misses"], int(record["count"])
    z, single, expected, latest = 0.0, 0.0, root, root
    if record["in_slot"]:
        days = _earlier(history, clock, time, max(DAY, clock.seconds), DAYS)
        weeks = _earlier(history, clock, time, max(WEEK, clock.seconds), WEEKS)
        short, long = _median(recent[-min(count + 1, SHORT) :], 0.0), _median(recent[-min(count + 1, LONG) :], 0.0)
        forecasts = short, long, _median(days, short), _median(weeks, short)
        best = forecasts[misses[: 2 + (len(days) >= FEWEST) + (len(weeks) >= FEWEST)].argmin()]

        if len(weeks) >= FEWEST:
            low = high = forecasts[3]
        elif len(weeks):
            low, high = weeks.min(), weeks.max()
        else:  # this day of the week is new, so it may be like the other days or like the last few windows
            low, high = min(short, forecasts[2]), max(short, forecasts[2])
        expected = min(max(root, min(low, best)), max(high, best))

        min_scale = max(chance_error(unit), relative * expected)
        max_learned = MAX_LEARNED if count >= SHORT else math.inf
        scale = max(record["error"], min_scale)
        single = (root - expected) / scale
        if outage:
            latest, root = best, best if outage > LONGEST_HABIT else root
        else:
            memory = max(ERROR_MEMORY / clock.seconds, LONG)
            z, _ = standardise(record, root - expected, min_scale, max_learned, memory)
            rate = max(1 / (count + 1), 1 / max(CHOICE_MEMORY / clock.seconds, SHORT))
            for j, forecast in enumerate(forecasts):
                misses[j] += rate * (min(abs(root - forecast), max_learned * scale) - misses[j])
        if count + 1 < SHORT:  # the scale is not known yet
            z = single = 0.0

    for j in range(LONG - 1):
        recent[j] = recent[j + 1]
    recent[-1] = latest
    slot = max(time // clock.slot_seconds - clock.first_slot, 0)
    record["in_slot"] = record["in_slot"] + 1 if slot == record["slot"] else 1
    before = history[slot % clock.slots] if record["in_slot"] > 1 else 0.0
    record["slot"], history[slot % clock.slots] = slot, before + (root - before) / record["in_slot"]
    return z, single, expected


@inlined
def _earlier(history: Array, clock: _Clock, time: int, period: int, count: int) -> Array:
    """Return the known values at this time in the last `count` periods."""
    found, known = np.empty(count, np.float32), 0
    for back in range(1, count + 1):
        slot = (time - back * period) // clock.slot_seconds - clock.first_slot
        if slot >= 0 and not math.isnan(history[slot % clock.slots]):
            found[known], known = history[slot % clock.slots], known + 1
    return found[:known]


@compiled()
def _median(values: Array, default: float) -> float:
    """Sorting by insertion is quickest for so few values, and is quick to compile."""
    ordered = np.empty(len(values))
    for i, value in enumerate(values):
        place = i
        while place and ordered[place - 1] > value:
            ordered[place], place = ordered[place - 1], place - 1
        ordered[place] = value
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2 if len(values) else default
