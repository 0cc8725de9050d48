"""Each key's total, which is the sum of its entries' magnitudes. A rise is a `volume` finding.

A fall is a `drop`, but only for a *steady* key: one that has been active in every window for a day or more.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.findings import keys
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.calibration import SIGNAL
from schatten_sketches.findings.finding import MIN_HISTORY, Key
from schatten_sketches.findings.keys import SIGNALS, KeySeries, Moment
from schatten_sketches.findings.series import MIN_RELATIVE_ERROR, chance_error, root_of, value_of
from schatten_sketches.findings.table import locate, spare
from schatten_sketches.timeline.times import DAY

MAX_STEADY = 512  # keys of one side that are watched for a fall. They are the heaviest
NO_KEY = -1


class Volume:
    """The totals of one side's keys."""

    def __init__(self, saved: dict[str, Array], axis: int, seconds: int, least: float) -> None:
        self._axis, self._seconds, self._least = axis, seconds, float(least)
        self._keys = KeySeries.of(saved.get("keys"), saved.get("peers"))
        self._steady = saved.get("steady", np.full(MAX_STEADY, NO_KEY)).copy()
        self._previous = saved.get("previous", np.zeros(1, np.int64)).copy()
        names = saved["names"].tobytes().split(b"\xff") if "names" in saved else []
        self._names: dict[int, Key] = {
            index: name.decode(errors="replace")
            for index, name in zip(self._steady.tolist(), names, strict=False)
            if name
        }
        self._older_names = self._names

    def saved(self) -> dict[str, Array]:
        """The names are joined by a byte that UTF-8 never has."""
        names = b"\xff".join(str(self._names.get(index) or "").encode() for index in self._steady.tolist())
        own = {
            "steady": self._steady.copy(),
            "previous": self._previous.copy(),
            "names": np.frombuffer(names, np.uint8),
        }
        return {"keys": self._keys.table.used.copy(), "peers": self._keys.peers.copy()} | own

    def forget_steady_keys(self) -> None:
        self._steady[:] = NO_KEY

    def measure(self, windows: Sequence[Activity], ages: Array, units: Floats, is_down: Array) -> Array:
        """Learn some windows, and return their rises and falls. While the stream `is_down`, absent keys stay steady."""
        sides = [window.sides[self._axis] for window in windows]
        indices = np.concatenate([side.indices for side in sides], dtype=np.int64)
        totals = np.concatenate([side.totals for side in sides], dtype=float)
        lengths, unlisted = [len(side.indices) for side in sides], np.array([side.unlisted for side in sides])
        signals = np.zeros((2, len(windows), SIGNALS), SIGNAL)
        inputs, done = (indices, totals, np.cumsum([0, *lengths]), ages, units, unlisted, is_down), 0
        while done < len(windows):
            self._keys = self._keys.with_room(max(lengths) + MAX_STEADY)
            done = _measure(
                self._keys, self._steady, self._previous, self._seconds, self._least, done, *inputs, *signals
            )

        # A window from which a key is missing does not have its name, so the steady keys' names are kept.
        steady = self._steady[self._steady != NO_KEY].tolist() if windows[0].state.spec.keys == "text" else []
        self._older_names = self._names
        self._names = dict(zip(steady, self.names_of(steady, windows), strict=True))
        return signals

    def names_of(self, indices: list[int], windows: Sequence[Activity]) -> list[Key]:
        """Return the names of keys that were steady in these windows, which are the last that were measured."""
        names = {index: self._older_names.get(index) for index in indices}
        for window in reversed(windows):
            unknown = [index for index, name in names.items() if name is None]
            if not unknown:
                break
            names.update(zip(unknown, window.state.keys_of(self._axis, np.array(unknown)), strict=True))
        return list(names.values())


@compiled()
def _measure(
    series: KeySeries,
    steady: Array,
    previous: Array,
    seconds: int,
    least: float,
    done: int,
    indices: Array,
    totals: Floats,
    starts: Array,
    ages: Array,
    units: Floats,
    unlisted: Floats,
    is_down: Array,
    rises: Any,
    falls: Any,
) -> int:
    """Learn the windows after the first `done`, until the table may lack room. Return how many are done then."""
    for i in range(done, len(ages)):
        if spare(series.table) < starts[i + 1] - starts[i] + MAX_STEADY:
            return i
        count = 0
        for j in range(starts[i], starts[i + 1]):
            count = keys.add(series, count, locate(series.table, indices[j]), totals[j])
        is_alone = series.table.size[0] == 1  # a side's only key is the stream itself, which has better forecasts
        now = Moment(ages[i], previous[0], seconds, units[i], unlisted[i], math.inf if is_alone else least)
        if not is_alone:
            _find_falls(series, steady, now, falls[i])
        keys.learn(series, count, now, rises[i])
        if not is_down[i]:
            _choose_steady(series, count, now, steady)
            previous[0] = now.age
        keys.forget(series, now)
    return len(ages)


@compiled()
def _find_falls(series: KeySeries, steady: Array, now: Moment, signals: Any) -> None:
    for index in steady:
        if index == NO_KEY:
            break
        place = locate(series.table, index)
        key, total = series.table.records[place], series.totals[place]
        scale = max(key["error"], chance_error(now.unit), MIN_RELATIVE_ERROR * key["level"])
        z = (key["level"] - root_of(total or now.unlisted, now.unit)) / scale
        if z > 0:
            keys.offer(signals, z, index, total, value_of(key["level"], now.unit), 1 + max(-key["run"], 0))


@compiled()
def _choose_steady(series: KeySeries, count: int, now: Moment, steady: Array) -> None:
    records, long_enough = series.table.records, max(DAY // now.seconds, MIN_HISTORY) - 1
    places = [place for place in series.active[:count] if now.age - records[place]["since"] >= long_enough]
    if len(places) > MAX_STEADY:
        levels = np.array([float(records[place]["level"]) for place in places])
        too_light = np.partition(levels, len(levels) - MAX_STEADY - 1)[len(levels) - MAX_STEADY - 1]
        places = [place for place in places if records[place]["level"] > too_light]
    steady[:] = NO_KEY
    for i, place in enumerate(places):
        steady[i] = records[place]["id"]
