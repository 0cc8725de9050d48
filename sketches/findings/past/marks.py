"""What each key has done before. A key's *mark* is the highest value that it has had, halving every three days.

A mark forgives a nightly job after one night, where a mean would not. A value joins the mark only some hours later, so
an event that builds up slowly does not become its own normal. Until then, what a key exceeds its mark by is *carried*
from one window to the next.
"""

from typing import NamedTuple

import numpy as np

from sketches.arrays import Array, Floats, Words
from sketches.findings.activity import COL
from sketches.findings.finding import LEAST_HISTORY
from sketches.findings.past.table import Table
from sketches.findings.sign import Sign
from sketches.timeline.times import DAY, HOUR

ROOM = 1 << 18  # keys. Past this, those with the lowest marks are forgotten
HALF_LIFE, LEAST_HALF_LIFE = 3 * DAY, 48  # seconds, and windows
DELAY, LEAST_DELAY = 4 * HOUR, 6  # seconds, and windows
CARRIED_SHARE = 0.8  # of an excess lasts into the next window, so a steady one counts five times over
SAMPLED = 8192  # keys that stand for their side
KNOWN = 3  # windows in which a key must have been seen before its mark says much

MARK, PENDING, PENDING_SINCE, CARRIED, SEEN, LAST_SEEN = range(WIDTH := 6)


class Clock(NamedTuple):
    """The present window, and the spans that marks go by, all in windows."""

    now: int
    half_life: float
    delay: float
    is_judging: bool
    """There are enough earlier windows for a finding."""

    @classmethod
    def at(cls, number: int, seconds: int, earlier: int) -> "Clock":
        """While there are few `earlier` windows the delay is short, or no key would have a mark yet."""
        delay = min(max(DELAY / seconds, LEAST_DELAY), earlier / 4)
        return cls(number, max(HALF_LIFE / seconds, LEAST_HALF_LIFE), delay, earlier >= LEAST_HISTORY)

    def faded(self, values: Floats | float, since: Floats | float) -> Floats:
        return values * np.exp2(np.minimum(since - self.now, 0) / self.half_life)

    def highest(self, rows: Floats) -> Floats:
        """Return the marks in some rows of the table as they are now, with what is pending."""
        return self.faded(np.maximum(rows[:, MARK], rows[:, PENDING]), rows[:, LAST_SEEN])


class Recalled(NamedTuple):
    """What is remembered of some keys, brought up to the present window."""

    ids: Words
    rows: Floats

    @property
    def marks(self) -> Floats:
        return self.rows[:, MARK]

    @property
    def carried(self) -> Floats:
        return self.rows[:, CARRIED]

    @property
    def known(self) -> Array:
        return self.rows[:, SEEN] >= KNOWN


def recall(table: Table, ids: Words, clock: Clock) -> Recalled:
    rows = table.find(ids, WIDTH)
    rows[:, : PENDING + 1] *= clock.faded(1.0, rows[:, LAST_SEEN])[:, None]
    rows[:, CARRIED] *= CARRIED_SHARE ** np.clip(clock.now - rows[:, LAST_SEEN], 0, 1000)
    due = (clock.now - rows[:, PENDING_SINCE] >= clock.delay) | (rows[:, SEEN] == 0)
    np.maximum(rows[:, MARK], rows[:, PENDING] * due, out=rows[:, MARK])
    rows[due, PENDING : PENDING_SINCE + 1] = 0, clock.now
    return Recalled(ids, rows)


def short_of_events(recalled: Recalled, values: Floats, most: Floats, signs: list[Sign], clock: Clock) -> Floats:
    """Return the values to remember: for the culprit of an event, no more than `most`.

    So one attack does not hide the next, while a job that is merely new becomes usual after a few runs.
    """
    if not clock.is_judging or not (culprits := [sign.culprits[0] for sign in signs if sign.strength > 1]):
        return values
    return np.where(np.isin(recalled.ids, np.array(culprits, np.uint64)), np.minimum(values, most), values)


def remember(table: Table, recalled: Recalled, values: Floats, carried: Floats, clock: Clock) -> Table:
    """Return the table with each key's value in this window, and what it carries on. A value of 0 is passed over."""
    places = np.flatnonzero(values)
    rows = recalled.rows[places]
    np.maximum(rows[:, PENDING], values[places], out=rows[:, PENDING])
    rows[:, CARRIED], rows[:, LAST_SEEN] = carried[places], clock.now
    rows[:, SEEN] += 1
    return table.with_rows(recalled.ids[places], rows, ROOM, clock.highest)


def typical(table: Table, axis: int, share: float, fewest: int = 0) -> float:
    """Return a quantile of the marks that the known keys of one side had when they were last seen.

    Ids are hashes, so the first few keys of a side are a fair sample. With no more than `fewest` keys it is 0.
    """
    if not table.layers:
        return 0.0
    lowest = table.layers[0]
    first_col = lowest.ids.searchsorted(COL)
    rows = (lowest.rows[first_col:] if axis else lowest.rows[:first_col])[:SAMPLED]
    if len(known := np.flatnonzero(rows[:, SEEN] >= KNOWN)):
        rows = rows[known[: SAMPLED // 8]]
    marks = np.maximum(rows[:, MARK], rows[:, PENDING])
    return float(np.partition(marks, place := int(share * (len(marks) - 1)))[place]) if len(marks) > fewest else 0.0
