"""The part of `drop` that watches the busiest keys, and sees one that was always there fall silent."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.activity import COL, Activity
from schatten_sketches.findings.finding import MAX_KEYS, MIN_HISTORY, Key
from schatten_sketches.findings.sign import Measure, Sign, Wording, about, figure, named
from schatten_sketches.timeline.times import DAY, written_duration

ROOM = 512  # keys that are watched
MIN_SHARE = 0.005  # of the window's total, or of its pairs, that makes a key busy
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
    own = window.ids, window.totals, window.partners
    rows, totals, stays, fallen = _followed(past.ids, past.rows, places, *own, *window.unlisted)
    signs, ended = _signs(window, past, fallen, totals) if len(fallen) else ([], past.ended)

    keys = [past.keys[place] for place in stays.tolist()]
    for at in (rows[:, STREAK] == MIN_HISTORY - 1).nonzero()[0].tolist():
        (keys[at],) = window.keys_at(places[stays[at : at + 1]])
    # A key that has just fallen begins no new streak here, or this window would stand as its usual low.
    ids, rows = _with_busy(
        past.ids[stays], rows, places[totals > 0], *own, window.total, len(window.hashes), window.number
    )
    return signs, Past(ids, rows, (*keys, *[None] * (len(ids) - len(keys))), ended)


@compiled()
def _followed(
    watched: Words,
    before: Floats,
    places: Array,
    ids: Words,
    totals: Floats,
    partners: Array,
    unlisted_row: float,
    unlisted_col: float,
) -> tuple[Floats, Floats, Array, Array]:
    """Return the new rows of the keys that go on, each watched key's total, and which of them go on and have fallen."""
    rows, own = np.empty_like(before), np.zeros(len(watched))
    stays, fallen, staying, falling = np.empty(len(own), np.int64), np.empty(len(own), np.int64), 0, 0
    for i in range(len(own)):
        old, total = before[i], totals[places[i]] if ids[places[i]] == watched[i] else 0.0
        own[i], most = total, total if total else unlisted_row if watched[i] < COL else unlisted_col
        if THRESHOLD * most < old[LOW]:
            if old[STREAK] >= MIN_HISTORY:
                fallen[falling], falling = i, falling + 1
        elif total:
            row, change = rows[staying], total - old[LAST]
            noise, weight = change * (change / (total + old[LAST])), max(1 / old[STREAK], SMOOTHING)
            row[SINCE], row[STREAK], row[LOW], row[LAST] = old[SINCE], old[STREAK] + 1, min(old[LOW], total), total
            row[NOISE] = old[NOISE] + weight * (noise - old[NOISE])
            row[PARTNERS] = min(old[PARTNERS], partners[places[i]])
            stays[staying], staying = i, staying + 1
    return rows[:staying], own, stays[:staying], fallen[:falling]


@compiled()
def _with_busy(
    watched: Words,
    before: Floats,
    places: Array,
    ids: Words,
    totals: Floats,
    partners: Array,
    total: float,
    pairs: int,
    number: int,
) -> tuple[Words, Floats]:
    """Begin to watch the window's other busy keys, as far as there is room."""
    later, rows, is_watched = np.empty(ROOM, np.uint64), np.empty((ROOM, WIDTH)), np.zeros(len(ids), np.bool_)
    count = len(watched)
    for place in places:
        is_watched[place] = True
    for i in range(count):
        later[i] = watched[i]
        for column in range(WIDTH):
            rows[i, column] = before[i, column]
    for i in range(len(ids)):
        is_busy = totals[i] >= MIN_SHARE * total or partners[i] >= MIN_SHARE * max(pairs, 1)
        if is_busy and totals[i] > 0 and not is_watched[i] and count < ROOM:
            row, later[count] = rows[count], ids[i]
            row[SINCE], row[STREAK], row[LOW], row[LAST] = number, 1, totals[i], totals[i]
            row[NOISE], row[PARTNERS], count = 0, partners[i], count + 1
    return later[:count].copy(), rows[:count].copy()


def _signs(
    window: Activity, past: Past, fallen: Array, totals: Floats
) -> tuple[list[Sign], tuple[tuple[int, int], ...]]:
    """Return one sign for all the keys that were always busy and have fallen, and the streaks that have ended."""
    rows = past.rows[fallen]
    is_sure = (SURE * rows[:, NOISE] <= rows[:, LOW]) | (rows[:, PARTNERS] >= SURE)
    fallen = fallen[is_sure]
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
    wording = partial(_wording, window, past, fallen.tolist(), float(totals[first]))
    return [
        Sign(Measure.KEY_GONE, math.log(ratio, THRESHOLD), 1, tuple(past.ids[fallen[:MAX_KEYS]].tolist()), wording)
    ], ended


def _wording(window: Activity, past: Past, fallen: list[int], total: float) -> Wording:
    rows, cols = (
        [past.keys[place] for place in fallen if (past.ids[place] < COL) == is_row][:MAX_KEYS]
        for is_row in (True, False)
    )
    first = fallen[0]
    who = named(key := past.keys[first], "row" if past.ids[first] < COL else "col", window.state.spec.keys == "text")
    now = f"had a total of {figure(total)}" if total else "is gone" if window.whole else "is no longer busy"
    span = written_duration(int(window.number - past.rows[first, SINCE]) * window.seconds)
    return Wording(
        rows, cols, key, f"{who} {now}, after at least {about(past.rows[first, LOW])} in every window for {span}"
    )
