"""Sets each detector's threshold from the highest z that the same stream has had, and reports an event once.

This is a peaks-over-threshold method, like SPOT (Siffer, Fouque, Termier and Largouet, 2017), but it uses one order
statistic of the peaks and fits no distribution to them. A *peak* is the highest z of one culprit in a run of windows.
Peaks fade with age. The threshold is a margin above one of the highest, and never under a floor.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.findings.finding import MIN_HISTORY, UNUSUAL
from schatten_sketches.timeline.times import HOUR, WEEK

HALF_LIFE = 4  # weeks in which a peak fades to half, at one alarm a week
ROOM = 96  # peaks that are kept
MAX_RANK_SHARE = 0.25  # of the windows so far. The peak that sets the threshold is among this share of the highest
PAUSE, MIN_PAUSE = HOUR // 2, 6  # seconds, and windows, after which the same culprit begins a new event
CEILING = 3.0  # times the threshold, which is the most that a peak counts as, so that one spike hides no others
WORSE = 2.0  # times its reported z, at which an event is reported again

PEAK = np.dtype([("z", "f8"), ("reported", "f8"), ("culprit", "i8"), ("age", "i8")])


class Signal(NamedTuple):
    """What a detector has measured in one window."""

    z: float
    culprit: int
    """A key's index, or 0 for the whole stream."""
    seen: float
    expected: float
    windows: int
    """For which it has lasted."""
    repeats: bool
    """It is reported even if it continues an event."""
    score: float
    """This and `is_new` are set by `calibrate`."""
    is_new: bool

    @property
    def is_unusual(self) -> bool:
        return self.score > UNUSUAL


SIGNAL = np.dtype(list(Signal.__annotations__.items()))


class Threshold(NamedTuple):
    """A detector's parameters."""

    floor: float
    """The least z of a finding, for hourly windows and one alarm a week."""
    margin: float
    """The factor by which a finding must pass the peak that sets the threshold."""
    rank: float = 1.0
    """That peak's rank in a young stream. Higher peaks are taken for real events, which must not hide later ones."""
    events_per_week: float = 0.0
    """The rank grows by this much for each week of the stream, up to the half-life."""


def calibrate(peaks: Array, signals: Array, ages: Array, threshold: Threshold, seconds: int, rate: float) -> None:
    """Score the signals, which have a row for each window, and add them to the peaks.

    A window's age is the count of windows before it, empty or not. `rate` is the setting `alarms_per_week`.
    """
    # The more windows there are for each alarm, the further out in the tail a finding must lie.
    rarity = max(math.log(WEEK / seconds / rate), 1.0) / math.log(WEEK / HOUR)
    # A young stream sets records often however slowly its peaks fade, so a low rate also widens the margin.
    scaled = threshold._replace(floor=threshold.floor * rarity**0.25, margin=threshold.margin / min(rate, 1) ** 0.25)
    _calibrate(peaks, signals, ages, scaled, WEEK / seconds, rate, pause_of(seconds))


def pause_of(seconds: int) -> int:
    """Return the count of windows after which the same culprit begins a new event."""
    return max(PAUSE // seconds, MIN_PAUSE)


def no_peaks() -> Array:
    """The last record is no peak. It holds the age up to which the others have faded."""
    return np.zeros(ROOM + 1, PEAK)


@compiled()
def _calibrate(
    stored: Any, signals: Any, ages: Array, threshold: Threshold, week: float, rate: float, pause: int
) -> None:
    peaks, clock, heights = stored[:ROOM], stored[ROOM], np.empty(ROOM)
    for i, age in enumerate(ages):
        if age < MIN_HISTORY // 2:  # so much is new at first that its z says nothing about the stream
            continue
        fading = 0.5 ** ((age - clock["age"]) * rate / (HALF_LIFE * week))
        clock["age"] = age
        for j in range(ROOM):
            peaks[j]["z"] *= fading
            heights[j] = peaks[j]["z"]
        rank = threshold.rank + threshold.events_per_week * min(age / week, HALF_LIFE)
        place = ROOM - int(max(min(rank, MAX_RANK_SHARE * (age - MIN_HISTORY // 2)), 1))
        level = max(threshold.floor, threshold.margin * np.partition(heights, place)[place])
        for signal in signals[i]:
            if age >= MIN_HISTORY:
                signal["score"] = round(UNUSUAL * signal["z"] / level, 2)
            signal["is_new"] = signal["z"] <= 1 or _enter(peaks, signal, age, pause, threshold.floor, level * CEILING)


@inlined
def _enter(peaks: Any, signal: Any, age: int, pause: int, floor: float, highest: float) -> bool:
    """Add a signal to its event's peak, or begin one. Return False if that event has been reported already."""
    place, lowest = -1, 0
    for j in range(len(peaks)):
        if peaks[j]["z"] > 0 and peaks[j]["culprit"] == signal["culprit"] and age - peaks[j]["age"] <= pause:
            place = j
        if peaks[j]["z"] < peaks[lowest]["z"]:
            lowest = j
    peak = peaks[lowest if place < 0 else place]
    if place < 0:
        if peak["z"] > signal["z"] and signal["score"] <= UNUSUAL:
            return True
        peak["z"], peak["reported"], peak["culprit"] = 0.0, 0.0, signal["culprit"]
    if 2 * signal["z"] > min(peak["z"], floor):
        peak["age"] = age
    peak["z"] = max(peak["z"], min(signal["z"], highest))
    is_new = signal["repeats"] or signal["z"] > WORSE * peak["reported"]
    if is_new and signal["score"] > UNUSUAL:
        peak["reported"] = max(peak["reported"], signal["z"])
    return bool(is_new)
