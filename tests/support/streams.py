"""Streams of windows with known events, for the tests and the benchmarks."""

import numpy as np
import pandas as pd

from schatten_sketches.batch import Rows, Updates
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.judge import Judge, Rules, batched
from schatten_sketches.findings.listing import listed
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.timeline.figures import figures_of

T = 1_699_920_000  # 2023-11-14T00:00:00Z
HOUR, DAY = 3600, 86_400

RATES = {
    "steady": lambda hour: 1.0,
    "a daily wave": lambda hour: 1.1 - np.cos(2 * np.pi * hour / 24),
    "a sharp morning": lambda hour: np.interp(hour % 24, [7, 9, 18, 22], [0.1, 2, 2, 0.1]),
    "office hours": lambda hour: 2.0 if 9 <= hour % 24 < 17 and hour // 24 % 7 < 5 else 0.2,
}
"""Relative traffic, as a function of the hours since a Monday's midnight."""


def flows(count, rng, hosts=5000):
    return Updates(*rng.integers(0, hosts, (2, int(count))), np.ones(int(count)))


def block(rows, cols, weight=1.0):
    return Updates(np.repeat(rows, len(cols)), np.tile(cols, len(rows)), np.full(len(rows) * len(cols), weight))


def embeddings(rank, rng):
    """Return 300 embeddings of this rank, of width 32 and about unit length."""
    return Rows(rng.normal(size=(300, rank)) @ np.linalg.qr(rng.normal(size=(32, rank)))[0].T / rank**0.5)


def traffic(rate, windows, seconds, rng, usual=2000):
    return [[flows(usual * rate(n * seconds / HOUR) * rng.lognormal(0, 0.03), rng)] for n in range(windows)]


def state_of(*batches, spec=None, limit=None, is_window=False):
    state = State.zero(spec or Spec(), limit, is_window)
    for batch in batches:
        state.absorb(batch)
    return state


def judged(windows, seconds=HOUR, spec=None, now=np.inf, **given):
    """Judge windows, each given as its batches, and return them as the API lists them."""
    spec = spec or Spec()
    settings = MatrixSettings().changed(given, spec)
    states = (state_of(*batches, spec=spec, limit=settings.max_entries, is_window=True) for batches in windows)
    numbered = enumerate(states, T // seconds)
    activities = (activity_of(state, n, seconds, settings.ignore) for n, state in numbered if state.updates)
    judge, found = Judge(Rules(spec, seconds, settings)), []
    for batch in batched(activities):
        by_number = {window.number: window.state for window in batch}
        for number, verdict in judge.judge(batch).items():
            figures = figures_of(by_number.get(number) or State.zero(spec))
            found.append(listed(number, seconds, figures, verdict, settled=(number + 1) * seconds <= now, now=now))
    return found


def unusual(listed):
    return [place for place, window in enumerate(listed) if window["unusual"]]


def hosts(numbers):
    return [f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in np.asarray(numbers).tolist()]


def story(rng):
    """A frame of 64 hours of flows with a daily wave. In hour 60, hosts 9000 to 9007 all call hosts 0 to 11."""
    windows = traffic(RATES["a daily wave"], 64, HOUR, rng, usual=300)
    windows[60].append(block(range(9000, 9008), range(12), 2))
    parts = [(hour, batch) for hour, batches in enumerate(windows) for batch in batches]
    times = np.concatenate([T + HOUR * hour + rng.integers(0, HOUR, len(batch)) for hour, batch in parts])
    flat = Updates.join([batch for _, batch in parts])
    return pd.DataFrame(
        {"ts": times, "src": hosts(flat.rows), "dst": hosts(flat.cols), "count": flat.deltas.astype(int)}
    )
