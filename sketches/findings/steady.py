"""The part of `drop` that watches the busiest keys, and sees one that was always there fall silent."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sketches.arrays import Floats, Words
from sketches.findings.activity import COL, Activity
from sketches.findings.finding import LEAST_HISTORY, Key
from sketches.findings.sign import Account, Measure, Sign, about, figure, named
from sketches.timeline.times import DAY, written_duration

ROOM = 512  # keys that are watched
LEAST_SHARE = 0.005  # of the window's total, or of its pairs, that makes a key busy
THRESHOLD = 8.0  # times less than the key's lowest total
SURE = 8.0  # updates in its thinnest window. With fewer, a key may be absent by chance
SMOOTHING = 0.02  # the weight of the latest window in a key's noise
ENDED = 8  # the latest streaks that ended are remembered

SINCE, STREAK, LOW, LAST, NOISE, PARTNERS = range(WIDTH := 6)


class Past(NamedTuple):
    ids: Words = np.empty(0, np.uint64)
    rows: Floats = np.empty((0, WIDTH))
    """For each key: the window since which it has been present, and in how many; its lowest and its last total; its
    noise, which for a sum of like updates is the size of one; and its least count of partners.
    """
    keys: tuple[Key, ...] = ()
    """Their names are kept, since the window from which a key is missing does not have its name."""
    ended: tuple[tuple[int, int], ...] = ()
    """When each of the latest long streaks ended, and its length, in windows."""


def detect(window: Activity, past: Past, is_down: bool) -> tuple[list[Sign], Past]:
    """While the whole stream `is_down`, a key's absence says nothing about the key."""
    if is_down or not len(window.ids):
        return [], past
    places = window.ids[:-1].searchsorted(past.ids)
    here = window.ids[places] == past.ids
    totals, rows = window.totals[places] * here, past.rows
    # A key whose total is not known may have had up to `unlisted`.
    most = np.where(totals > 0, totals, np.where(past.ids < COL, *window.unlisted))
    fallen = np.flatnonzero(THRESHOLD * most < rows[:, LOW])
    signs, ended = _signs(window, past, fallen, totals)

    stays = np.flatnonzero((totals > 0) & (THRESHOLD * most >= rows[:, LOW]))
    rows, totals, places = rows[stays], totals[stays], places[stays]
    rows[:, STREAK] += 1
    rows[:, LOW] = np.minimum(rows[:, LOW], totals)
    weight, change = np.maximum(1 / (rows[:, STREAK] - 1), SMOOTHING), totals - rows[:, LAST]
    rows[:, NOISE] += weight * (change * (change / (totals + rows[:, LAST])) - rows[:, NOISE])
    rows[:, PARTNERS] = np.minimum(rows[:, PARTNERS], window.partners[places])
    rows[:, LAST] = totals

    shares = np.maximum(window.totals / (window.total or 1), window.partners / max(len(window.hashes), 1))
    is_busy = (shares >= LEAST_SHARE) & (window.totals > 0)
    is_busy[places] = False
    new = np.flatnonzero(is_busy)[: ROOM - len(stays)]
    fresh = np.zeros((len(new), WIDTH))
    fresh[:, SINCE], fresh[:, STREAK], fresh[:, LOW], fresh[:, LAST] = window.number, 1, *[window.totals[new]] * 2
    fresh[:, PARTNERS] = window.partners[new]
    keys = [past.keys[place] for place in stays.tolist()]
    for at in np.flatnonzero(rows[:, STREAK] == LEAST_HISTORY // 2).tolist():
        (keys[at],) = window.keys_at(places[at : at + 1])
    ids = np.concatenate([past.ids[stays], window.ids[new]])
    return signs, Past(ids, np.vstack([rows, fresh]), (*keys, *[None] * len(new)), ended)


def _signs(
    window: Activity, past: Past, fallen: np.ndarray, totals: Floats
) -> tuple[list[Sign], tuple[tuple[int, int], ...]]:
    """Return one sign for all the keys that were always busy and have fallen, and the streaks that have ended."""
    rows = past.rows[fallen]
    is_sure = (SURE * rows[:, NOISE] <= rows[:, LOW]) | (rows[:, PARTNERS] >= SURE)
    fallen = fallen[is_sure & (rows[:, STREAK] >= LEAST_HISTORY)]
    if not len(fallen):
        return [], past.ended
    fallen = fallen[np.argsort(-past.rows[fallen, LOW], kind="stable")]
    lengths = window.number - past.rows[fallen, SINCE]
    ended = (*past.ended[1 - ENDED :], (window.number, int(lengths.max())))
    # Where steady keys come and go, "always" means much longer than they have stayed. One of those may be an event.
    lately = sorted(length for number, length in past.ended if (window.number - number) * window.seconds < 28 * DAY)
    always = max([DAY / window.seconds, *(2 * length for length in lately[-2:-1])])
    if not len(fallen := fallen[lengths >= always]):
        return [], ended
    first = fallen[0]
    ratio = min(past.rows[first, LOW] / max(totals[first], 1e-300), THRESHOLD**2)
    account = partial(_account, window, past, fallen.tolist(), float(totals[first]))
    return [
        Sign(Measure.KEY_GONE, math.log(ratio, THRESHOLD), 1, tuple(past.ids[fallen[:10]].tolist()), account)
    ], ended


def _account(window: Activity, past: Past, fallen: list[int], total: float) -> Account:
    rows, cols = (
        [past.keys[place] for place in fallen if (past.ids[place] < COL) == is_row][:10] for is_row in (True, False)
    )
    first = fallen[0]
    who = named(key := past.keys[first], "row" if past.ids[first] < COL else "col", window.state.spec.keys == "text")
    now = f"had a total of {figure(total)}" if total else "is gone" if window.whole else "is no longer busy"
    span = written_duration(int(window.number - past.rows[first, SINCE]) * window.seconds)
    return Account(
        rows, cols, key, f"{who} {now}, after at least {about(past.rows[first, LOW])} in every window for {span}"
    )
