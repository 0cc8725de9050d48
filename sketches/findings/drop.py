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

from sketches.findings import steady
from sketches.findings.activity import Activity
from sketches.findings.past.series import Series, quantile
from sketches.findings.sign import Account, Measure, Sign, about, figure

THRESHOLD = 2.0  # times fewer than usual, beyond chance
DEVIATIONS = 3.0  # by which chance may move a count
LATEST = 4  # windows, whose median is the present level
HIGH = 0.9  # the quantile of recent windows above which a level is a burst, whose end is no drop

_MEASURES = (Measure.FEWER, Measure.LIGHTER)


class Past(NamedTuple):
    levels: Series = Series.of_width(2)
    keys: steady.Past = steady.Past()


def detect(window: Activity, past: Past, by_entries: bool) -> tuple[list[Sign], Past]:
    """Updates that a rule ignores cannot be told apart, so a matrix that has rules is counted `by_entries`."""
    count = window.state.updates if not by_entries else len(window.hashes) / window.rate if window.rate else math.nan
    seen, levels = np.array([count, window.total], float), past.levels
    days, weeks = levels.same_hour(window.number, window.seconds, highest=False)
    present = np.fmin(quantile(levels.recent[-LATEST:], 0.5), quantile(levels.recent, HIGH))
    usual = np.fmin(present, np.fmin(quantile(days, 0.5), quantile(weeks, 0.6))).tolist()

    signs = []
    for measure, own, level in zip(_MEASURES, (count, window.total), usual, strict=True) if usual[0] > 0 else ():
        if (ratio := level / (own + level * DEVIATIONS / math.sqrt(usual[0]) + 1e-300)) > 1:
            counted = None if measure is Measure.LIGHTER else "entries" if by_entries else "updates"
            signs.append(Sign(measure, math.log(ratio, THRESHOLD), 1, (), partial(_account, counted, own, level)))
    is_down = any(sign.measure is Measure.FEWER and sign.strength > 0.5 for sign in signs)
    gone, keys = steady.detect(window, past.keys, is_down)
    return signs + gone, Past(levels.with_window(window.number, window.seconds, seen), keys)


def _account(counted: str | None, seen: float, usual: float) -> Account:
    had = f"{figure(round(seen))} {counted}" if counted else f"a total of {figure(seen)}"
    return Account([], [], None, f"The window had {had}, where {about(usual)} {'are' if counted else 'is'} usual")
