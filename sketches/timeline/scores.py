"""How far each window stands out from earlier ones. docs/windows.md explains it; benchmarks/alarms.py measures it.

All is on a logarithmic scale. A window is measured from the highest level that would have been no surprise, in units of
how much earlier windows missed their own forecasts.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sketches.arrays import Array, Floats

UNUSUAL = 4.0
LEAST_HISTORY, HISTORY = 24, 336  # windows
RECENT = 3  # windows, whose median is the present level
DAY, CYCLES = 86_400, 7  # the same hour is sought on so many earlier days
USUAL, RARE = 0.75, 0.98  # quantiles
NORMAL_USUAL = 1.15  # the USUAL quantile of a standard normal's magnitude
LEAST_SPREAD = 0.05
BLOCK = 2048  # windows whose histories are sorted at a time


def reach(numbers: list[int], first: int, seconds: int) -> int:
    """Return the place of the oldest window that bears on the score of the one at `first`."""
    lookback = _cycle(seconds) * CYCLES // seconds + 1
    oldest = max(first - HISTORY, 0)
    return min(max(oldest - RECENT, 0), int(np.searchsorted(numbers, numbers[oldest] - lookback)))


class Levels(NamedTuple):
    """The figures of non-empty windows in order. NaN stands for a figure that there is not."""

    numbers: Array
    updates: Array
    frobenius: Floats
    top: Floats
    least_top: Floats
    """The lower end of the largest singular value: only what the sketch is sure of may raise an alarm."""
    complete: Array


def scores(levels: Levels, seconds: int) -> Floats:
    """Score each window, with NaN where there is too little history."""
    size, peak, sure_peak = (np.log(np.maximum(x, 1e-300)) for x in (levels.frobenius, levels.top, levels.least_top))
    # Chance moves the logarithm of a count n by 1 / √n, and that of a norm by half as much.
    least = np.fmax(0.5 / np.sqrt(_trailing_quantile(levels.updates.astype(float), RECENT, 0.5)), LEAST_SPREAD)
    excess = partial(_excess, alike=_alike(levels.numbers, seconds), least_spread=least)
    flood = excess(seen=size, past=size, quantile=0.5)
    burst = excess(seen=sure_peak, past=peak, quantile=0.5)
    collapse = excess(seen=sure_peak - size, past=peak - size, quantile=RARE)
    lull = excess(seen=-size, past=-size, quantile=RARE)
    # A window that is still filling is small, and so also concentrated.
    found, when_complete = np.fmax(flood, burst), np.fmax(collapse, lull)
    found = np.maximum(np.where(levels.complete, np.fmax(found, when_complete), found), 0)
    found[:LEAST_HISTORY] = np.nan
    return found


def _cycle(seconds: int) -> int:
    """Windows of more than a quarter of a day are compared with earlier weeks, and not days."""
    return DAY if 4 * seconds <= DAY else 7 * DAY


def _alike(numbers: Array, seconds: int) -> Array:
    """Find for each window and earlier cycle the places of the windows at that hour and on both sides, or −1."""
    lags = np.round(_cycle(seconds) * np.arange(1, CYCLES + 1) / seconds).astype(np.int64)
    wanted = numbers[:, None, None] - lags[:, None] + np.arange(-1, 2)
    places = np.minimum(np.searchsorted(numbers, wanted), len(numbers) - 1)
    return np.where((numbers[places] == wanted) & (lags[:, None] > 1), places, -1)


def _excess(seen: Floats, past: Floats, quantile: float, alike: Array, least_spread: Floats) -> Floats:
    """Measure the excess over the recent level, that of the same hour on other days, and this quantile of the history.

    `past` is each window's figure as later windows remember it.
    """
    recent, same_hour = _trailing_quantile(past, RECENT, 0.5), np.r_[past, np.nan][alike]
    daily = _quantile(np.fmax.reduce(same_hour, axis=2), USUAL)
    expected = np.fmax(np.fmax(recent, daily), _trailing_quantile(past, HISTORY, quantile))
    misses = np.fmin(abs(past - recent), abs(past - _quantile(same_hour[:, :, 1], 0.5)))
    return (seen - expected) / np.fmax(_trailing_quantile(misses, HISTORY, USUAL) / NORMAL_USUAL, least_spread)


def _trailing_quantile(levels: Floats, count: int, share: float) -> Floats:
    earlier = sliding_window_view(np.r_[np.full(count, np.nan), levels], count)[:-1]
    return np.concatenate([_quantile(earlier[start : start + BLOCK], share) for start in range(0, len(levels), BLOCK)])


def _quantile(rows: Floats, share: float) -> Floats:
    """Return a quantile of each row, without its NaNs, which sort last."""
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.sort(rows, axis=1)[np.arange(len(rows)), np.maximum(np.ceil(share * counts).astype(int) - 1, 0)]
