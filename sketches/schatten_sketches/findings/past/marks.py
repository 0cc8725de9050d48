"""What each key has done before. A key's *mark* is the highest value that it has had, halving every three days.

A mark forgives a nightly job after one night, where a mean would not. A value joins the mark only some hours later, so
an event that builds up slowly does not become its own normal. Until then, what a key exceeds its mark by is *carried*
from one window to the next.
"""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats, Words
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.activity import COL
from schatten_sketches.findings.finding import MIN_HISTORY
from schatten_sketches.findings.past.table import Table
from schatten_sketches.findings.sign import Sign
from schatten_sketches.timeline.times import DAY, HOUR

ROOM = 1 << 18  # keys. Past this, those with the lowest marks are forgotten
HALF_LIFE, MIN_HALF_LIFE = 3 * DAY, 48  # seconds, and windows
DELAY, MIN_DELAY = 4 * HOUR, 6  # seconds, and windows
JUMP = 3.0  # times all that a key has had. Such a value waits for the whole delay, whatever was pending before it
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
        delay = min(max(DELAY / seconds, MIN_DELAY), earlier / 4)
        return cls(number, max(HALF_LIFE / seconds, MIN_HALF_LIFE), delay, earlier >= MIN_HISTORY)

    def fading(self, since: int) -> float:
        """Return the share of a mark that is left, if it was set in that window."""
        return 0.5 ** (max(self.now - since, 0) / self.half_life)

    def highest(self, rows: Floats) -> Floats:
        """Return the marks in some rows of the table as they are now, with what is pending."""
        return np.maximum(rows[:, MARK], rows[:, PENDING]) * np.exp2((rows[:, LAST_SEEN] - self.now) / self.half_life)


class Recalled(NamedTuple):
    """What is remembered of some keys, brought up to the present window."""

    ids: Words
    rows: Floats

    @property
    def marks(self) -> Floats:
        return self.rows[:, MARK]


def recall(table: Table, ids: Words, clock: Clock) -> Recalled:
    _bring_forward(rows := table.find(ids, WIDTH), clock.now, float(clock.half_life), float(clock.delay))
    return Recalled(ids, rows)


@compiled()
def _bring_forward(rows: Floats, now: int, half_life: float, delay: float) -> None:
    for row in rows:
        age = max(now - row[LAST_SEEN], 0) if row[SEEN] else 0
        fading = 0.5 ** (age / half_life)
        row[MARK], row[PENDING] = fading * row[MARK], fading * row[PENDING]
        row[CARRIED] *= CARRIED_SHARE**age
        if now - row[PENDING_SINCE] >= delay or not row[SEEN]:
            row[MARK], row[PENDING], row[PENDING_SINCE] = max(row[MARK], row[PENDING]), 0, now


def short_of_events(recalled: Recalled, values: Floats, most: Floats, signs: list[Sign], clock: Clock) -> Floats:
    """Return the values to remember: for the culprit of an event, no more than `most`.

    So one attack does not hide the next, while a job that is merely new becomes usual after a few runs.
    """
    if not clock.is_judging or not (culprits := [sign.culprits[0] for sign in signs if sign.strength > 1]):
        return values
    return np.where(np.isin(recalled.ids, np.array(culprits, np.uint64)), np.minimum(values, most), values)


def remember(table: Table, recalled: Recalled, values: Floats, carried: Floats, clock: Clock) -> Table:
    """Return the table with each key's value in this window, and what it carries on. A value of 0 is passed over."""
    ids, rows = _with_values(*recalled, values, carried, clock.now)
    return table.with_rows(ids, rows, ROOM, clock.highest)


@compiled()
def _with_values(ids: Words, rows: Floats, values: Floats, carried: Floats, now: int) -> tuple[Words, Floats]:
    kept = values.nonzero()[0]
    later = np.empty((len(kept), WIDTH))
    for place, i in enumerate(kept):
        own, row = rows[i], later[place]
        row[PENDING_SINCE] = now if values[i] > JUMP * max(own[MARK], own[PENDING]) else own[PENDING_SINCE]
        row[MARK], row[PENDING] = own[MARK], max(own[PENDING], values[i])
        row[CARRIED], row[SEEN], row[LAST_SEEN] = carried[i], own[SEEN] + 1, now
    return ids[kept], later


def typical(table: Table, axis: int, share: float, fewest: int = 0) -> float:
    """Return a quantile of the marks that the known keys of one side had when they were last seen.

    Ids are hashes, so the first few keys of a side are a fair sample. With no more than `fewest` keys it is 0.
    """
    if not table.layers:
        return 0.0
    lowest = table.layers[0]
    first_col = lowest.ids.searchsorted(COL)
    if len(marks := _sampled_marks((lowest.rows[first_col:] if axis else lowest.rows[:first_col])[:SAMPLED])) <= fewest:
        return 0.0
    marks.partition(place := int(share * (len(marks) - 1)))
    return float(marks[place])


@compiled()
def _sampled_marks(rows: Floats) -> Floats:
    """Return the marks of the first known keys, or of any keys if none is known."""
    marks, count = np.empty(SAMPLED // 8), 0
    for least_seen in (KNOWN, 0):
        for row in rows:
            if row[SEEN] >= least_seen and count < len(marks):
                marks[count], count = max(row[MARK], row[PENDING]), count + 1
        if count:
            break
    return marks[:count]
