"""`drop`: the whole stream, or a key that was always busy, is far below its usual for that hour.

The stream's count of updates and its total are each measured against the least of three levels: that of the last four
windows, that of the same hour on other days, and that of the same hour in other weeks. So an evening, a weekend and a
holiday are no drop. A key counts as always busy if it has been among the busiest, in every window, for a day or more.

It cannot see a decline that takes many windows, nor a window with no updates at all: the time of the last update shows
that. On its first day a stream's evening is not known yet.

>>> from schatten import scan
>>> flows = [(row, 0, 1, 60 * minute) for minute in range(31) for row in range(20 if minute == 29 else 500)]
>>> (finding,) = scan(flows, "1m")[-2]["findings"]
>>> finding["summary"]
'The window had 20 updates, where about 500 are usual'
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.findings import steady
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.past.series import Series, quantile
from schatten_sketches.findings.sign import Measure, Sign, Wording, about, figure

THRESHOLD = 2.0  # times fewer than usual, beyond chance
OF_ROWS = {Measure.FEWER: 2.5, Measure.LIGHTER: 4.0}  # the same for whole rows, of which half are no finding
DEVIATIONS = 3.0  # by which chance may move a count
LATEST = 4  # windows, whose median is the present level
HIGH = 0.9  # the quantile of recent windows above which a level is a burst, whose end is no drop


UPDATES, ENTRIES, TOTAL = range(3)


class Past(NamedTuple):
    levels: Series = Series.of_width(3)
    keys: steady.Past = steady.Past()
    was_filtered: bool = False


def detect(window: Activity, past: Past) -> tuple[list[Sign], Past]:
    """The updates that a rule has left out cannot be counted, unless each counts 1. So then entries are counted.

    Nor can they be taken out of a sketch's total, of which only the entries are then judged.
    """
    state, was_filtered = window.state, past.was_filtered or window.filtered
    counts_ones = state.mass == state.updates and window.filtered
    entries = len(window.hashes) / window.rate if window.rate else math.nan
    seen, levels = [window.total if counts_ones else state.updates, entries, window.total], past.levels
    if window.filtered and not window.whole:
        seen[UPDATES] = seen[TOTAL] = math.nan
    days, weeks = levels.same_hour(window.number, window.seconds, highest=False)
    present = np.fmin(quantile(levels.recent[-LATEST:], 0.5), quantile(levels.recent, HIGH))
    usual = np.fmin(present, np.fmin(quantile(days, 0.5), quantile(weeks, 0.6))).tolist()
    is_countable = state.mass == state.updates and not math.isnan(seen[UPDATES] + usual[UPDATES])
    counted = ENTRIES if was_filtered and not is_countable else UPDATES

    signs = []
    for measure, column in ((Measure.FEWER, counted), (Measure.LIGHTER, TOTAL)) if usual[counted] > 0 else ():
        own, level = seen[column], usual[column]
        least = OF_ROWS[measure] if state.spec.traits.takes_rows else THRESHOLD
        if (ratio := level / (own + level * DEVIATIONS / math.sqrt(usual[counted]) + 1e-300)) > 1:
            signs.append(Sign(measure, math.log(ratio, least), 1, (), partial(_wording, column, own, level)))
    is_down = any(sign.measure is Measure.FEWER and sign.strength > 0.5 for sign in signs)
    gone, keys = steady.detect(window, past.keys, is_down)
    levels = levels.with_window(window.number, window.seconds, np.array(seen, float))
    return signs + gone, Past(levels, keys, was_filtered)


def _wording(column: int, seen: float, usual: float) -> Wording:
    if column == TOTAL:
        return Wording([], [], None, f"The window had a total of {figure(seen)}, where {about(usual)} is usual")
    had = f"{figure(round(seen))} {'updates' if column == UPDATES else 'entries'}"
    return Wording([], [], None, f"The window had {had}, where {about(round(usual))} are usual")
