"""Runs the detectors on a stream's windows, many at a time.

A verdict depends only on its window, the earlier windows and the rules, and not on how the windows are batched.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.calibration import Signal, Threshold, calibrate, no_peaks
from schatten_sketches.findings.drift import Drift, Normal
from schatten_sketches.findings.explain import DOWN, Explanation, counted_things
from schatten_sketches.findings.finding import (
    MIN_HISTORY,
    NO_NAMES,
    UNUSUAL,
    ColumnNames,
    Departure,
    Finding,
    Key,
    Verdict,
)
from schatten_sketches.findings.reach import Reach
from schatten_sketches.findings.sentences import Wording, expectation
from schatten_sketches.findings.series import MIN_RELATIVE_ERROR
from schatten_sketches.findings.stream import TOTAL, UPDATES, Stream, StreamSignals
from schatten_sketches.findings.volume import Volume
from schatten_sketches.settings import FindingType, MatrixSettings
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import DAY, WEEK

VERSION = 6  # of the detectors. Raising it makes a service judge its stored windows again
BATCH_WINDOWS, BATCH_BYTES = 1024, 1 << 23  # in one call of the compiled loops
FORGOTTEN = 366 * DAY
"""A silence after which the stream is taken for a new one. A week is enough if only a few windows came before it."""
MIN_RELATIVE_ERROR_OF_ROWS = 0.09  # the number of rows says little about them, so half or twice as many are no finding

DETECTORS: dict[str, tuple[FindingType, Threshold]] = {
    # Bursts are a habit of many streams, so a surge must be a record. An outage must not hide the next one.
    "surge": ("norm", Threshold(floor=5.0, margin=1.1)),
    "drop": ("drop", Threshold(floor=5.0, margin=1.6, rank=3.0, events_per_week=1.0)),
    "fall": ("drop", Threshold(floor=8.0, margin=1.6, rank=3.0, events_per_week=1.0)),
    "drift": ("drift", Threshold(floor=5.0, margin=1.6, rank=3.0, events_per_week=1.0)),
    # Some key is often under attack, so these thresholds come from further down, with a wider margin.
    "volume": ("volume", Threshold(floor=7.0, margin=2.6, rank=4.0, events_per_week=10.0)),
    "reach": ("reach", Threshold(floor=6.0, margin=2.0, rank=4.0, events_per_week=10.0)),
    "block": ("reach", Threshold(floor=6.0, margin=2.0, rank=4.0, events_per_week=10.0)),
}

Past = dict[str, dict[str, Array]]
"""All that is remembered of a stream's earlier windows: the arrays of each part. They are never changed."""
Signals = dict[tuple[str, int | None], Array]
"""By detector and axis, with a row for each window."""


class Rules(NamedTuple):
    """All that a verdict depends on, besides the windows."""

    spec: Spec
    seconds: int
    settings: MatrixSettings
    names: ColumnNames = NO_NAMES
    reference: Normal | None = None


class Judge:
    def __init__(self, rules: Rules, past: Past | None = None) -> None:
        self._rules, self._words = rules, Wording(rules.names, rules.spec.keys == "text", rules.seconds)
        self._load(past or {})

    def _load(self, past: Past) -> None:
        spec, seconds, settings, _, reference = self._rules
        own = past.get("judge", {})
        self._first: int | None
        self._last: int | None
        """The numbers of the stream's first and latest windows."""
        self._first, self._last = own["span"].tolist() if "span" in own else (None, None)
        self._unit = float(own.get("unit", 0.0))
        """The size of one count: 1, or the usual delta if that is less. It is 0 until a window has a total."""
        self._is_weighted = bool(own.get("is_weighted", False))
        # What a new rule leaves out would look like a drop, and in a new zone the habits have other times.
        self._basis = np.frombuffer(json.dumps([settings.ignore_patterns, settings.zone]).encode(), np.uint8)
        levels = past if np.array_equal(own.get("basis", ()), self._basis) else {}

        relative = MIN_RELATIVE_ERROR_OF_ROWS if spec.traits.takes_rows else MIN_RELATIVE_ERROR
        self._stream = Stream(levels.get("stream", {}), seconds, settings.zone, relative)
        self._peaks = {name: peaks.copy() for name, peaks in past.get("peaks", {}).items()}
        self._drift = Drift(past.get("drift", {}), reference, self._words)
        self._reach = Reach(past.get("reach", {}), seconds)
        self._volumes = [
            Volume(past.get(f"volume{axis}", {}), axis, seconds, settings.least) for axis in range(2 - spec.symmetric)
        ]
        if not levels:
            for volume in self._volumes:
                volume.forget_steady_keys()

    def past(self) -> Past:
        """Return a copy of what it has learned, from which another judge can go on."""
        if self._first is None:
            return {}
        own = {"span": np.array([self._first, self._last]), "unit": np.array(self._unit), "basis": self._basis}
        own["is_weighted"] = np.array(self._is_weighted)
        past = {"judge": own, "stream": self._stream.saved(), "peaks": {n: p.copy() for n, p in self._peaks.items()}}
        if self._rules.spec.traits.takes_rows:
            return past | {"drift": self._drift.saved()}
        return (
            past | {"reach": self._reach.saved()} | {f"volume{i}": one.saved() for i, one in enumerate(self._volumes)}
        )

    def judge(self, windows: Sequence[Activity]) -> dict[int, Verdict]:
        """Learn the next windows that have updates, and return the verdicts by window.

        If the gap before a window is a finding, the first empty window of that gap has a verdict too.
        """
        previous = [self._last, *(window.number for window in windows)]
        for i, window in enumerate(windows):
            before, first = previous[i], windows[0].number if self._first is None else self._first
            if before is None:
                continue
            forgotten = FORGOTTEN if before - first >= MIN_HISTORY // 2 else WEEK
            if window.number - before > max(forgotten / self._rules.seconds, 100):
                verdicts = self.judge(windows[:i])
                self._load({})
                return verdicts | self.judge(windows[i:])
        return self._judge(windows) if windows else {}

    def _judge(self, windows: Sequence[Activity]) -> dict[int, Verdict]:
        numbers, settings = [window.number for window in windows], self._rules.settings
        first = self._first = numbers[0] if self._first is None else self._first
        ages, units = np.array(numbers) - first, self._units(windows)

        # 1. Forecast and standardise every series.
        values = np.array([(window.updates, window.total) for window in windows], float)
        stream = self._stream.measure(self._last, numbers, values, units)
        self._last = numbers[-1]
        drops, gaps = self._drops(stream, ages)
        signals: Signals = {("surge", None): _strongest(stream.windows, 1)}
        reach, drifts, changed = None, dict[int, Callable[[float], Finding]](), list[int]()
        if self._rules.spec.traits.takes_rows:
            signals["drift", None], drifts, changed = self._drift.measure(windows, ages)
        else:
            with ThreadPoolExecutor(1, "reach") as beside:
                measuring, is_down = beside.submit(self._reach.measure, windows, ages), drops["z"][:, 0] > DOWN
                volumes = [one.measure(windows, ages, units[:, TOTAL].copy(), is_down) for one in self._volumes]
            reach = measuring.result()
            signals["block", None] = reach.blocks
            for axis, (rises, falls) in enumerate(volumes):
                signals |= {("volume", axis): rises, ("fall", axis): falls, ("reach", axis): reach.sides[axis]}

        # 2. Score them against the stream's earlier peaks. A detector that is not watched still learns.
        for (detector, side), own in signals.items():
            self._calibrate(detector, side, own, ages)
        signals = {name: own for name, own in (signals | {("drop", None): drops}).items() if self._watches(*name)}

        # 3. Explain the few windows that stand out.
        verdicts, is_notable = _scores_only(signals, numbers, ages), np.zeros(len(windows), bool)
        verdicts |= {number: verdicts[number]._replace(is_changed=True) for number in changed}
        if settings.most is not None:
            is_notable |= ~(values[:, TOTAL] < settings.most)  # as it is where the total is not known
        for own in signals.values():
            is_notable |= ((own["score"] > UNUSUAL) & own["is_new"]).any(axis=1)
        has_weights = [one.state.mass != one.state.terms for one in windows]
        is_weighted = np.logical_or.accumulate(has_weights) | self._is_weighted
        self._is_weighted = bool(is_weighted[-1])
        for i in np.flatnonzero(is_notable).tolist():
            listed, of_stream = {name: _listed(own[i]) for name, own in signals.items()}, _listed(stream.windows[i])
            new_pairs = reach.new_pairs(i) if reach else (windows[i].pairs, 1.0)
            names = partial(self._names_of_steady, windows[: i + 1])
            context = bool(is_weighted[i]), self._words, settings
            findings = Explanation(windows[i], listed, of_stream, new_pairs, names, *context).findings()
            for drift in listed.get(("drift", None), ()):
                findings += [drifts[i](drift.score)] if drift.is_unusual and drift.is_new else []
            verdicts[numbers[i]] = verdicts[numbers[i]].with_findings(findings)
        return dict(sorted((verdicts | self._gap_verdicts(stream, gaps, numbers)).items()))

    def _names_of_steady(self, windows: Sequence[Activity], axis: int, indices: list[int]) -> list[Key]:
        if not indices or self._rules.spec.keys != "text":
            return list(indices)
        return self._volumes[axis].names_of(indices, windows)

    @classmethod
    def open_gap(cls, rules: Rules, past: Past, until: int) -> dict[int, Verdict]:
        """Return the verdict on the empty windows between a past and window `until`, if they are a finding."""
        return cls(rules, {part: past[part] for part in past.keys() & {"judge", "stream", "peaks"}})._open_gap(until)

    def _open_gap(self, until: int) -> dict[int, Verdict]:
        if self._first is None or self._last is None or until <= self._last + 1:
            return {}
        units = np.array([[1.0, self._unit or 1.0]])
        stream = self._stream.measure(self._last, [until], np.full((1, 2), np.nan), units)
        _, gaps = self._drops(stream, np.array([until - self._first]))
        return self._gap_verdicts(stream, gaps, [until])

    def _units(self, windows: Sequence[Activity]) -> Floats:
        """Return the size of one count in each window, for both of the stream's series."""
        units = []
        for window in windows:
            if window.total > 0:
                own = min(window.state.mass / window.state.updates, 1.0)
                self._unit = min(max(own, self._unit / 2), 2 * self._unit) or own
            units.append((1 / window.rate if self._rules.settings.ignore else 1.0, self._unit or 1.0))
        return np.array(units)

    def _drops(self, stream: StreamSignals, ages: Array) -> tuple[Array, Array]:
        """Return the scored drops of the windows, and of the gaps before them. Both count toward the same peaks."""
        both = np.stack([_strongest(stream.gaps, -1), _strongest(stream.windows, -1)], axis=1)
        both["repeats"][:, 0] = True  # a gap is a finding even if the stream was low before it
        lengths = both["windows"][:, 0, 0]
        gap_ages = np.where((lengths > 0) & (ages - lengths >= MIN_HISTORY), ages - 1, 0)  # age 0 is passed over
        self._calibrate("drop", None, both.reshape(-1, 1), np.stack([gap_ages, ages], axis=1).ravel())
        return both[:, 1], both[:, 0, 0]

    def _calibrate(self, detector: str, axis: int | None, signals: Array, ages: Array) -> None:
        peaks = self._peaks.setdefault(f"{detector}{'' if axis is None else axis}", no_peaks())
        calibrate(
            peaks, signals, ages, DETECTORS[detector][1], self._rules.seconds, self._rules.settings.alarms_per_week
        )

    def _watches(self, detector: str, axis: int | None) -> bool:
        watches = partial(self._rules.settings.watches, DETECTORS[detector][0])
        return watches(0) or watches(1) if detector == "block" else watches(axis)

    def _gap_verdicts(self, stream: StreamSignals, gaps: Array, numbers: list[int]) -> dict[int, Verdict]:
        verdicts = {}
        for i in np.flatnonzero(gaps["score"] > UNUSUAL).tolist() if self._watches("drop", None) else ():
            gap, score = Signal(*stream.gaps[i, UPDATES].item()), float(gaps[i]["score"])
            noun = counted_things(self._rules.spec.traits.takes_rows, self._rules.settings)
            sentence = f"The stream had no {noun} for {self._words.during(gap.windows)}; {expectation(gap.expected, 0)}"
            departure = Departure("updates", 0.0, gap.expected / gap.windows)
            finding = Finding("drop", score, [], [], sentence, None, True, None, departure)
            verdicts[numbers[i] - gap.windows] = Verdict(score, 0.0, (finding,))
        return verdicts


def batched(windows: Iterable[Activity]) -> Iterator[list[Activity]]:
    """Group windows for `Judge.judge`, so that small ones share a call and large ones are not held together."""
    batch, size = [], 0
    for window in windows:
        batch.append(window)
        size += window.state.form.nbytes
        if len(batch) == BATCH_WINDOWS or size >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _strongest(signals: Array, sign: int) -> Array:
    """Return, for each window, the one of the stream's series that went furthest in this direction."""
    chosen = np.take_along_axis(signals, (sign * signals["z"]).argmax(axis=1)[:, None], axis=1)
    chosen["z"] = np.maximum(sign * chosen["z"], 0)
    return chosen


def _scores_only(signals: Signals, numbers: list[int], ages: Array) -> dict[int, Verdict]:
    """Return verdicts with no findings. Their scores say how near each came to one, and are 4 while an event lasts."""
    settled, unsettled = np.zeros((2, len(numbers)))
    for (detector, _), own in signals.items():
        scores = np.minimum(own["score"], UNUSUAL).max(axis=1)
        settled = np.maximum(settled, scores)
        unsettled = unsettled if DETECTORS[detector][0] == "drop" else np.maximum(unsettled, scores)
    rows = zip(numbers, ages.tolist(), settled.tolist(), unsettled.tolist(), strict=True)
    return {number: Verdict(*scores) if age >= MIN_HISTORY else Verdict() for number, age, *scores in rows}


def _listed(signals: Array) -> list[Signal]:
    return [Signal(*fields) for fields in signals.tolist()]
