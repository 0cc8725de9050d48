"""Made-up networks with regular patterns that must raise no alarm, and planted events that must.

The `campus` has hosts that come and go, a release day, a holiday, and weekly and nightly jobs, with bytes as deltas.
The `site` is a web server's log, with a crawler and a day of three times the visitors, and counts as deltas.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from schatten_sketches.timeline.times import time_of
from tests.support.streams import DAY, HOUR, T

MONDAY = T + 6 * DAY
LAPTOPS, VISITS = 900, 40


class Event(NamedTuple):
    name: str
    start: int
    end: int
    culprits: frozenset


@dataclass
class Network:
    rng: np.random.Generator
    parts: list = field(default_factory=list)
    events: list = field(default_factory=list)

    def add(self, start, length, rows, cols, deltas=1):
        """Add updates at random times in the `length` seconds from `start`, which counts from `MONDAY`."""
        rows, cols, deltas = (a.ravel() for a in np.broadcast_arrays(np.atleast_1d(rows), cols, deltas))
        times = MONDAY + int(start) + self.rng.integers(0, int(length), len(rows))
        self.parts.append((rows, cols, np.ceil(deltas), times))

    def plant(self, name, start, length, culprits):
        self.events.append(Event(name, MONDAY + start, MONDAY + start + length, frozenset(map(int, culprits))))

    def table(self):
        """Return the columns, without the updates that the planted outages remove."""
        rows, cols, deltas, times = map(np.concatenate, zip(*self.parts, strict=True))
        kept = np.ones(len(rows), bool)
        for name, start, end, culprits in self.events:
            during = (start <= times) & (times < end)
            if name == "feed lost":
                kept &= ~during | (self.rng.random(len(rows)) < 0.15)
            elif name == "key stops":
                kept &= ~(during & np.isin(rows, list(culprits)))
        return {"row": rows[kept], "col": cols[kept], "delta": deltas[kept], "time": times[kept]}

    def slots(self, names, days):
        """Give each event a start in the daytime, each on a day of its own after the third."""
        chosen = self.rng.choice(np.arange(3, days), min(len(names), days - 3), replace=False)
        return [
            (name, int(day * DAY + self.rng.integers(8, 18) * HOUR)) for name, day in zip(names, chosen, strict=False)
        ]


def zipf(rng, count, most, power=1.1):
    weights = np.arange(1, most + 1) ** -power
    return np.searchsorted(np.cumsum(weights / weights.sum())[:-1], rng.random(count))


def campus(seed, days=21):
    rng = np.random.default_rng(seed)
    net = Network(rng)
    servers, sites, queue, mirror, vault = 10_000 + np.arange(80), 100_000, 20_000, 20_002, 20_003
    arrives = rng.uniform(-days, days, LAPTOPS) * DAY
    leaves, activity = arrives + rng.exponential(days, LAPTOPS) * DAY, rng.lognormal(0, 0.8, LAPTOPS)
    typical_bytes, favourites = rng.lognormal(9, 0.7, LAPTOPS), zipf(rng, 12 * LAPTOPS, 80, 0.8).reshape(LAPTOPS, 12)
    holiday, release, step = 9, rng.integers(4, max(days, 5)), 600
    for start in range(0, days * DAY, step):
        day, hour = start // DAY, start % DAY / HOUR
        if not hour:
            present, shift = (
                rng.random(LAPTOPS) < (0.8 if day % 7 < 5 and day != holiday else 0.12),
                rng.normal(0, 1, LAPTOPS),
            )
        awake = np.where(present & (abs(hour - 13 - shift) < 4.5), 1.0, 0.02) * (arrives < start) * (start < leaves)
        who = np.repeat(np.arange(LAPTOPS), rng.poisson(2.5 * activity * awake))
        n = len(who)
        net.add(
            start,
            step,
            who,
            servers[favourites[who, rng.integers(0, 12, n)]],
            typical_bytes[who] * rng.lognormal(0, 1.3, n),
        )
        net.add(
            start, step, who[::2], sites + zipf(rng, len(who[::2]), 30_000), 2000 * (1 + rng.pareto(1.6, len(who[::2])))
        )
        net.add(start, step, queue, queue + 1, rng.lognormal(11, 0.5, 60))
        net.add(start, step, rng.choice(servers, 120), rng.choice(servers[:6], 120), rng.lognormal(8, 1, 120))
        if day == release and 9 <= hour < 17:  # every laptop fetches the release, at some time in the day
            net.add(start, step, np.flatnonzero((awake == 1) & (rng.random(LAPTOPS) < 1 / 48)), mirror, 4e5)
        if not hour:
            net.add(
                start + HOUR + rng.integers(0, 2400),
                3000,
                np.repeat(servers[:30], 5),
                vault,
                rng.lognormal(18, 0.4, 150),
            )
            if day % 7 == 0:  # the weekly audit of every address
                net.add(start + 4 * HOUR + rng.integers(0, 1800), 1200, 20_004, np.arange(LAPTOPS), 300)

    names = ["scan", "flood", "block", "leak", "slow leak", "slow scan", "feed lost", "key stops", "scan", "leak"]
    for number, (name, start) in enumerate(net.slots(names, days)):
        attackers = rng.choice(np.flatnonzero((arrives < start - 2 * DAY) & (start + DAY < leaves)), 10, replace=False)
        length, culprits = (
            {"slow leak": 6, "slow scan": 3, "feed lost": 2, "key stops": 3}.get(name, 0) * HOUR or 10,
            attackers[:1],
        )
        if name in ("scan", "slow scan"):
            net.add(
                start,
                length,
                attackers[0],
                30_000 + rng.choice(60_000, 300 if name == "scan" else 1200, replace=False),
                60,
            )
        elif name == "flood":
            net.add(start, length, 500_000 + 1000 * number + np.arange(400), attackers[0], 200)
        elif name == "block":
            culprits = attackers
            net.add(start, length, culprits[:, None], rng.choice(LAPTOPS, 25, replace=False), 900)
        elif name == "leak":
            net.add(start, length, attackers[0], 900_000 + number, 2e9)
        elif name == "slow leak":
            net.add(start, length, attackers[0], 900_000 + number, np.full(2160, 1e6))
        else:
            culprits = [queue, queue + 1] if name == "key stops" else []
        net.plant(name, start, length, culprits)
    return net


def site(seed, days=21):
    rng = np.random.default_rng(seed)
    net = Network(rng)
    pages, assets, crawler, probe, famous, step, visitors = 20_000, 50_000 + np.arange(6), 1, 2, 12, 600, 10_000
    for start in range(0, days * DAY, step):
        day, hour = start // DAY, start % DAY / HOUR
        busy = (1.15 - np.cos(2 * np.pi * (hour - 3) / 24)) * (0.6 if day % 7 > 4 else 1) * (1 + day / 60)
        count = rng.poisson(VISITS * busy * (1 + 2 * np.exp(-(((start / DAY - famous - 0.5) / 0.2) ** 2))))
        who = np.where(rng.random(count) < 0.3, 100 + zipf(rng, count, 3000, 0.6), visitors + np.arange(count))
        visitors += count
        clicks = np.repeat(who, np.minimum(rng.zipf(2.3, count), 25))
        net.add(start, step, clicks, zipf(rng, len(clicks), pages))
        net.add(start, step, who[:, None], assets)
        net.add(start, step, probe, 60_000, np.ones(60))
        if not start or rng.random() < 0.02:  # the crawler comes at odd times, for pages that it has not seen recently
            net.add(start, 2 * step, crawler, rng.choice(pages, rng.integers(200, 500), replace=False))

    for number, (name, start) in enumerate(net.slots(["scan", "flood", "leak", "feed lost", "key stops"] * 2, days)):
        length, culprits = 2 * HOUR if name in ("feed lost", "key stops") else 10, [10 + number]
        if name == "scan":
            net.add(start, length, culprits[0], 70_000 + rng.choice(9000, 600, replace=False))
        elif name == "flood":
            culprits = [80_000 + number]
            net.add(start, length, 5_000_000 + 1000 * number + np.arange(800), culprits[0])
        elif name == "leak":
            net.add(start, length, culprits[0], 90_000 + number, np.ones(6000))
        elif name == "key stops" and number > 4:
            continue
        else:
            culprits = [probe, 60_000] if name == "key stops" else []
        net.plant(name, start, length, culprits)
    return net


def graded(windows, events, seconds):
    """Return the events that no finding names, and the findings after the second day that no event accounts for."""

    def during(event, window, after=0):
        return event.start < window["first"] + seconds and window["first"] < event.end + after

    def names(finding, event):
        return (
            bool(event.culprits & {*finding["rows"][:3], *finding["cols"][:3]})
            if event.culprits
            else finding["type"] == "drop"
        )

    flagged = [w | {"first": time_of(w["start"])} for w in windows if w["findings"]]
    missed = [e for e in events if not any(names(f, e) for w in flagged if during(e, w) for f in w["findings"])]
    idle = (w for w in flagged if w["first"] >= MONDAY + 2 * DAY and not any(during(e, w, seconds) for e in events))
    return missed, [finding for window in idle for finding in window["findings"]]
