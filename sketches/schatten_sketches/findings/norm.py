"""`norm`: the whole window's norms stand out.

The Frobenius norm and the largest singular value are taken on a logarithmic scale. Each is measured from the highest
level that would have been no surprise, in units of how far earlier windows missed their forecasts. Whole rows must
stand out twice as far, since their number says nothing of what they hold.

It cannot see anything that is small beside the window's heaviest entries. Of a sketch, only what the lower end of the
interval is sure of counts.

>>> from schatten import scan
>>> flows = [(row, row, 10 if minute == 29 else 2, 60 * minute) for minute in range(30) for row in range(100)]
>>> (finding,) = scan(flows, "1m")[-1]["findings"]
>>> finding["summary"]
'The Frobenius norm was 100, where about 20 is usual'
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.finding import MAX_KEYS, Key
from schatten_sketches.findings.leading import Leading, leading
from schatten_sketches.findings.past.series import RECENT, Series, quantile
from schatten_sketches.findings.sign import Measure, Sign, Wording, about, figure, named
from schatten_sketches.timeline.figures import Figures

THRESHOLD = 4.0  # spreads
MIN_SPREAD = 0.1  # so a norm must rise by half, whatever the stream
LATEST = 3  # windows, whose median is the present level
USUAL = 0.75  # the quantile of the misses, and of the same hour on other days
NORMAL_USUAL = 1.15  # that quantile of a standard normal's magnitude
HABIT = 1.5  # times its usual total, up to which a key that makes up the norm is only doing what it does
LARGE_ENTRY = 8.0  # the same, where only a few entries of many make up the rise, as a heavy tail often has it
FEW, MANY = 2, 20
FAIR_SHARE = 0.3  # of the Frobenius norm

_MEASURES = {
    Measure.NORM: "The Frobenius norm",
    Measure.TOP: "The largest singular value",
}


class Past(NamedTuple):
    levels: Series = Series.of_width(2)
    misses: Floats = np.empty((0, 2))
    updates: tuple[int, ...] = ()


def detect(window: Activity, past: Past, figures: Figures, usual_totals: Floats) -> tuple[list[Sign], Past]:
    """`figures` are those of the window before any rule, and `usual_totals` are those of its keys."""
    top = None
    if not window.filtered:
        norms = [answer.estimate if answer else math.nan for answer in (figures.frobenius, figures.top)]
        norms.append(figures.top.lower if figures.top else math.nan)
    elif window.whole and window.rate == 1 and len(window.values):
        top = _leading(window)  # of the magnitudes, so it is the window's own only if its entries have one sign
        value = math.nan if window.values.min() < 0 < window.values.max() else top.value
        norms = [float(np.hypot.reduce(window.values, initial=0)), value, value]
    else:  # the ignored entries cannot be taken out of a sketch
        norms = [math.nan] * 3
    size, peak, sure_peak = (math.log(norm) if norm > 0 else math.nan for norm in norms)
    seen, remembered = (size, sure_peak), np.array([size, peak])

    levels, takes_rows = past.levels, window.state.spec.traits.takes_rows
    days, weeks = levels.same_hour(window.number, window.seconds, highest=True)
    latest, same_hour = quantile(levels.recent[-LATEST:], 0.5), np.fmax(quantile(days, USUAL), quantile(weeks, USUAL))
    expected = np.fmax(np.fmax(latest, same_hour), quantile(levels.recent, 0.5)).tolist()
    # Chance moves the logarithm of a count n by 1 / √n, and that of a norm by half as much.
    chance = 0.5 / math.sqrt(sorted(past.updates or (1,))[len(past.updates) // 2])
    spreads = np.fmax(quantile(past.misses, USUAL) / NORMAL_USUAL, MIN_SPREAD * (1 + takes_rows)).tolist()
    strengths = [
        (own - usual) / max(spread, chance) / THRESHOLD
        for own, usual, spread in zip(seen, expected, spreads, strict=True)
    ]

    if any(strength > 1 for strength in strengths) and window.whole and len(window.values):
        top = top or _leading(window)
        if _is_a_habit(window, top, usual_totals, math.exp(size)):
            strengths = [0.0] * 2
    signs = [
        Sign(measure, strength, math.exp(level), (), partial(_wording, window, top, name, level, usual))
        for (measure, name), strength, level, usual in zip(
            _MEASURES.items(), strengths, remembered.tolist(), expected, strict=True
        )
        if strength > 0
    ]
    miss = np.fmin(abs(remembered - latest), abs(remembered - quantile(days if len(days) else weeks, 0.5)))
    misses = np.concatenate([past.misses[1 - RECENT :], miss[None]])
    levels = levels.with_window(window.number, window.seconds, remembered)
    return signs, Past(levels, misses, (*past.updates[1 - LATEST :], window.state.updates))


def _leading(window: Activity) -> Leading:
    return leading(window, window.rows, window.cols, np.abs(window.values))


def _is_a_habit(window: Activity, top: Leading, usual_totals: Floats, norm: float) -> bool:
    """Say whether the rise comes from keys that do what they do, or from one entry that `volume` finds ordinary."""
    rows, cols = top.involved(window)
    totals, usual = window.totals[[rows[0], cols[0]]], usual_totals[[rows[0], cols[0]]]
    if max(len(rows), len(cols)) <= FEW and len(window.values) >= MANY:
        return bool((totals <= LARGE_ENTRY * usual).all())
    return 2 * (top.value / norm) ** 2 > 1 and bool((totals <= HABIT * usual).all())


def _wording(window: Activity, top: Leading | None, name: str, level: float, usual: float) -> Wording:
    """Keys are named only if they make up a fair share of the norm, since in a general surge nobody is to blame."""
    rows: list[Key] = []
    cols: list[Key] = []
    if top and (name != _MEASURES[Measure.NORM] or top.value > FAIR_SHARE * math.exp(level)):
        rows, cols = (window.keys_at(side[:MAX_KEYS]) for side in top.involved(window))
    summary = f"{name} was {figure(float(f'{math.exp(level):.4g}'))}, where {about(math.exp(usual))} is usual"
    side, keys = ("row", rows) if len(rows) <= len(cols) else ("col", cols)
    if keys:
        summary += f"; {named(keys[0], side, window.state.spec.keys == 'text')} weighs most in it"
    return Wording(rows, cols, next(iter(keys), None), summary)
