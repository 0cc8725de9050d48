"""One series for each key of a side, such as its total or its count of new partners.

Most keys are absent from most windows, so a key's forecast is what it has had *when it was active*, as in Croston's
method for intermittent demand (1972). A key borrows from its peers on the same side: a new key's forecast is the mean
of other new keys, and no key's mean error counts as less than a share of theirs. At the time of day of its highest
value, that value is a key's forecast, so a nightly or weekly job is reported only the first time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.findings.finding import MIN_HISTORY
from schatten_sketches.findings.series import (
    MIN_RELATIVE_ERROR,
    SERIES,
    chance_error,
    root_of,
    skip,
    standardise,
    value_of,
)
from schatten_sketches.findings.table import Table, tie_breaker, trim
from schatten_sketches.timeline.times import DAY, HOUR

ROOM = 1 << 17  # keys of one side. Past it, the light keys that were seen longest ago are forgotten
MEMORY, PEER_MEMORY = 200, 2 * DAY  # a key's active windows in its means; and seconds, for those of its peers
PEER_SHARE = 0.7  # of the peers' mean error, which is the least that a key's counts as
MAX_LEARNED = 4.0  # an event raises a key's level by at most so many errors, so the same culprit is found again
JOB_HALF_LIFE, JOB_JITTER = 28 * DAY, HOUR  # of a key's highest value; and by which a job may be early or late
SIGNALS = 3  # keys of one side that are reported for a window

KEY = np.dtype(
    [("id", "i8"), *SERIES, ("level", "f4"), ("peak", "f4"), ("peak_age", "i4"), ("age", "i4"), ("since", "i4")]
)
"""`age` is that of its last active window, and `since` that from which it has been active in every one."""
PEERS = np.dtype([("level", "f8"), ("newcomers", "f8"), ("error", "f8"), ("active", "f8")])
"""The mean root of new keys and the mean error of all keys, each with its weight."""


class KeySeries(NamedTuple):
    table: Table
    peers: Any
    totals: Floats
    """For each place in the table, the value in the present window."""
    active: Array
    """The places whose value is not zero."""
    room: int

    @classmethod
    def of(cls, records: Array | None, peers: Array | None) -> "KeySeries":
        table = Table.of(np.zeros(0, KEY) if records is None else records)
        peers = np.zeros(1, PEERS) if peers is None else peers.copy()
        return cls(table, peers, np.zeros(0), np.zeros(0, np.int64), ROOM)

    def with_room(self, more: int) -> "KeySeries":
        table = self.table.with_room(more)
        if len(self.totals) == len(table.records):
            return self
        count = len(table.records)
        return self._replace(table=table, totals=np.zeros(count), active=np.zeros(count + 1, np.int64))


class Moment(NamedTuple):
    """The window that is being learned."""

    age: int
    previous: int
    """A key is active without a break if it was last active at this age or later."""
    seconds: int
    unit: float
    unlisted: float
    """A key with no value may have had up to this."""
    least: float
    """A key with less gives no signal."""


@inlined
def add(keys: KeySeries, count: int, place: int, value: float) -> int:
    """Add to a key's value in the present window. Return the new count of active keys."""
    before = keys.totals[np.uint64(place)]
    keys.totals[np.uint64(place)], keys.active[np.uint64(count)] = before + value, place
    return count + int((value > 0) & (before == 0))  # a branch here would often be mispredicted


@inlined
def min_scale(keys: KeySeries, unit: float) -> float:
    return max(chance_error(unit), PEER_SHARE * keys.peers[0]["error"])


@compiled()
def learn(keys: KeySeries, count: int, now: Moment, signals: Any) -> None:
    """Learn the values of the `count` active keys, clear them, and put the highest rises in `signals`."""
    records, peers = keys.table.records, keys.peers[0]
    if count and not peers["newcomers"]:  # the first keys have only each other to go by
        peers["level"] = sum([root_of(keys.totals[place], now.unit) for place in keys.active[:count]]) / count
    least_scale, max_learned = min_scale(keys, now.unit), MAX_LEARNED if now.age >= MIN_HISTORY else math.inf
    levels = newcomers = errors = 0.0
    for place in keys.active[:count]:
        key, value = records[place], keys.totals[place]
        root, is_new, keys.totals[place] = root_of(value, now.unit), not key["count"], 0.0
        if is_new:
            key["level"] = max(peers["level"], root_of(now.unlisted, now.unit))
        if is_new or key["age"] < now.previous:
            key["since"] = now.age
        skip(key, now.age - key["age"] - 1)
        key["age"] = now.age

        expected = _forecast(key, root, now)
        scale = max(least_scale, MIN_RELATIVE_ERROR * expected)
        z, learned = standardise(key, root - expected, scale, max_learned, MEMORY)
        if is_new:
            key["error"] = (key["error"] + scale) / 2
            levels, newcomers = levels + key["level"] + learned, newcomers + 1
        key["level"] += learned * max(1 / (key["count"] + 1), 1 / MEMORY)
        errors += abs(learned)
        if z > 0 and value >= now.least:
            offer(signals, z, key["id"], value, value_of(expected, now.unit), key["run"])

    kept = 1 - 1 / max(PEER_MEMORY / now.seconds, 2 * MIN_HISTORY)
    peers["newcomers"], peers["active"] = kept * peers["newcomers"] + newcomers, kept * peers["active"] + count
    if newcomers:
        peers["level"] += (levels - newcomers * peers["level"]) / peers["newcomers"]
    if count:
        peers["error"] += (errors - count * peers["error"]) / peers["active"]


@inlined
def _forecast(key: Any, root: float, now: Moment) -> float:
    """Return a key's expected root, and remember this one if it is the highest."""
    elapsed = (now.age - key["peak_age"]) * now.seconds
    peak = key["peak"] * math.exp2(-elapsed / JOB_HALF_LIFE)
    days, offset = divmod(elapsed + DAY // 2, DAY)
    is_due = 4 * now.seconds <= DAY and days > 0 and abs(offset - DAY // 2) <= max(JOB_JITTER, now.seconds)
    if root > peak:  # a job that has grown is dated yesterday, so that it is still due in the next window
        key["peak"], key["peak_age"] = root, now.age - is_due * (DAY // now.seconds)
    return float(max(key["level"], min(peak, root)) if is_due else key["level"])


@compiled()
def offer(signals: Any, z: float, key: int, seen: float, expected: float, windows: int) -> None:
    """Enter a signal if it is among the highest. They stay in order, and those that differ by rounding go by key."""
    z, place = float(np.float32(z)), len(signals)
    while place and (z, -key) > (signals[place - 1]["z"], -signals[place - 1]["culprit"]):
        place -= 1
        if place + 1 < len(signals):
            signals[place + 1] = signals[place]
    if place < len(signals):
        signal = signals[place]
        signal["z"], signal["culprit"], signal["windows"] = z, key, windows
        signal["seen"], signal["expected"] = seen, expected


@compiled()
def forget(keys: KeySeries, now: Moment) -> None:
    """Trim the table if it has outgrown its room. A key's worth halves with each day, or window, that it is away."""
    records = keys.table.records[: keys.table.size[0]]
    if len(records) > keys.room:
        worth = np.empty(len(records))
        for place, key in enumerate(records):
            days = (now.age - key["age"]) * min(now.seconds / DAY, 1)
            worth[place] = (
                round(math.log2(key["level"] * key["count"] + 1e-30) - days, 3) + tie_breaker(key["id"]) / 1e4
            )
        trim(keys.table, worth, keys.room)
