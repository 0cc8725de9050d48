"""`volume`: a key whose total is far above its own past.

A key's total is the sum of the magnitudes of its entries. It is measured against the key's own mark plus the mark of a
busy key of the same side, so a quiet key that does what others do is not flagged. An excess that lasts adds up, so a
leak at eight times the usual is found as one window at thirty times is.

It cannot see a leak that is small beside the busy keys, however steady its own key was. In a sketched window it knows
only the keys that have about a thousandth of the whole, ignored entries included.

>>> from schatten import scan
>>> usual = [("web", "db", 500, 60 * minute) for minute in range(30)]
>>> (finding,) = scan(usual + [("web", "db", 80_000, 60 * 29)], "1m")[-1]["findings"]
>>> finding["summary"]
'web had a total of 80,500, all with db; its recent most was 500'
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.finding import MAX_KEYS
from schatten_sketches.findings.past import marks
from schatten_sketches.findings.past.marks import CARRIED, KNOWN, MARK, SEEN, Clock
from schatten_sketches.findings.past.table import Table
from schatten_sketches.findings.sign import NOTABLE, Measure, Sign, Wording, about, figure, named

THRESHOLD = 30.0  # times the usual
BUSY = (0.8, 0.99)  # the quantile of the marks that a busy row has, and a busy col
SLIGHT = 2.0  # times the usual. A key carries on only what it has above this
LEARNED = 10.0  # times the usual. No more of one event joins a key's mark
MAX_SIGNS = 3


class Past(NamedTuple):
    marks: Table = Table()
    unlisted: tuple[float, ...] = (0.0, 0.0)
    """For each side, a mark for the keys whose totals were not known."""
    number: int = 0
    """The window in which `unlisted` was set."""
    busy: tuple[float, ...] = (0.0, 0.0)
    """For each side, the mark of a busy key."""


def detect(window: Activity, past: Past, clock: Clock, growth: float, least: float) -> tuple[list[Sign], Past, Floats]:
    """Also return each key's usual total. Totals under `least` do not crowd the others out of the few signs."""
    recalled, fading = marks.recall(past.marks, window.ids, clock), clock.fading(past.number)
    floors = [fading * floor for floor in past.unlisted]
    unlisted = tuple(map(max, floors, window.unlisted))
    if window.whole:  # of sketches only the heavy keys have marks, and those are no guide to the others
        floors = list(map(max, floors, past.busy))
    usual, ratios, carried = _measured(window.totals, recalled.rows, window.first_col, *floors, growth)
    groups = [ratios * (window.totals >= least), ratios * (window.totals < least)] if least else [ratios]
    signs = [sign for group in groups for sign in _signs(window, group, recalled.marks, floors)]
    signs.sort(key=lambda sign: -sign.amount)
    learned = marks.short_of_events(recalled, window.totals, LEARNED * usual, signs, clock)
    remembered = marks.remember(past.marks, recalled, learned, carried, clock)
    busy = past.busy
    if not remembered.has_lowest_layer_of(past.marks):  # that layer alone decides it
        busy = tuple(marks.typical(remembered, axis, share) for axis, share in enumerate(BUSY))
    return signs, Past(remembered, unlisted, window.number, busy), usual


@compiled()
def _measured(
    totals: Floats, rows: Floats, first_col: int, row_floor: float, col_floor: float, growth: float
) -> tuple[Floats, Floats, Floats]:
    """Return for each key its usual total, how many times that it has, and what it carries."""
    usuals, ratios, carried = np.zeros(len(totals)), np.zeros(len(totals)), np.zeros(len(totals))
    for i in range(len(totals)):
        usual = growth * (rows[i, MARK] + (row_floor if i < first_col else col_floor))
        ratio = totals[i] / usual if usual > 0 else 0.0
        if ratio > SLIGHT:  # what a key carries counts only while it is still above its usual
            ratio += rows[i, CARRIED]
            carried[i] = min(ratio - SLIGHT, THRESHOLD) if rows[i, SEEN] >= KNOWN else 0.0
        usuals[i], ratios[i] = usual, ratio
    return usuals, ratios, carried


def _signs(window: Activity, ratios: Floats, own_marks: Floats, floors: list[float]) -> Iterator[Sign]:
    """Yield the rows and then the cols that are furthest above their usual."""
    sides = {Measure.ROW_VOLUME: (0, window.first_col), Measure.COL_VOLUME: (window.first_col, len(ratios))}
    for axis, (measure, (start, end)) in enumerate(list(sides.items())[: 2 - window.state.spec.symmetric]):
        for _ in range(min(MAX_SIGNS, end - start)):
            place = start + int(ratios[start:end].argmax())
            strength = math.log(min(max(ratios[place], 1), 1e300), THRESHOLD)
            wording = partial(_wording, window, place, float(own_marks[place]), floors[axis])
            if strength < NOTABLE:
                yield Sign(measure, strength, 0, (), wording)
                break
            # A partner whose total is mostly this key's is part of the same event.
            partners, sizes = window.partners_of(place)
            along = window.ranked(partners[ours := 2 * sizes > window.totals[partners]], sizes[ours]).tolist()
            culprits = [place, *(along if window.whole else _counterparts(window, place))][:MAX_KEYS]
            yield Sign(measure, strength, float(window.totals[place]), tuple(window.ids[culprits].tolist()), wording)
            ratios[place] = 0
            if window.state.spec.symmetric:  # its partners are rows too
                ratios[np.isin(window.indices, window.indices[culprits])] = 0


def _counterparts(window: Activity, place: int) -> list[int]:
    """Return the places of the other side's keys whose total is within a tenth of this one's."""
    alike = np.flatnonzero(abs(window.totals - window.totals[place]) <= window.totals[place] / 10)
    return [other for other in alike.tolist() if window.is_row(other) != window.is_row(place)]


def _wording(window: Activity, place: int, mark: float, floor: float) -> Wording:
    is_text, total, exact = window.state.spec.keys == "text", window.totals[place], window.rate == 1 and window.whole
    side, other = ("row", "col") if window.is_row(place) else ("col", "row")
    partners, sizes = window.partners_of(place)
    if not exact and len(alike := _counterparts(window, place)) == 1:
        partners, sizes = np.array(alike), np.ones(1)
    own, others = window.keys_at(np.array([place])), window.keys_at(window.ranked(partners, sizes)[:MAX_KEYS])
    summary = f"{named(own[0], side, is_text)} had a total of {figure(total) if window.whole else about(total)}"
    if exact:
        share = sizes.max() / total
        summary += (
            f", {'all' if len(sizes) == 1 else f'{min(share, 0.99):.0%} of it'} with {named(others[0], other, is_text)}"
        )
    if mark:
        is_count = total % 1 == 0 and mark >= 0.5
        summary += f"; its recent most was {figure(float(f'{round(mark) if is_count else mark:.3g}'))}"
    else:
        summary += "; it had next to nothing before" if window.whole else f"; it was under {about(floor)} before"
    return Wording(*((own, others) if window.is_row(place) else (others, own)), own[0], summary)
