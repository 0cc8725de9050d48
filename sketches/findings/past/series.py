"""A few numbers of each earlier window: those of the latest ones, and the extremes of each half hour for four weeks."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketches.arrays import Array, Floats
from sketches.timeline.times import DAY, HOUR, WEEK

RECENT = 336  # windows
SLOT, SLOTS = HOUR // 2, 29 * 48  # the least seconds in a slot, and the slots that are kept
DAYS, WEEKS = 7, 4  # the same hour is sought on so many earlier days, and in so many earlier weeks


class Earlier(NamedTuple):
    """One row for each earlier day, and each earlier week, that the series goes back to. NaN stands for silence."""

    days: Floats
    weeks: Floats


class Series(NamedTuple):
    """Each of its arrays has a row for each window or slot, oldest first, and a column for each measure."""

    recent: Floats
    slots: Array
    lows: Floats
    highs: Floats

    @classmethod
    def of_width(cls, width: int) -> "Series":
        return cls(np.empty((0, width)), np.empty(0, np.int64), np.empty((0, width)), np.empty((0, width)))

    def with_window(self, number: int, seconds: int, values: Floats) -> "Series":
        slot, recent = number * seconds // max(seconds, SLOT), np.vstack([self.recent[1 - RECENT :], values])
        if len(self.slots) and self.slots[-1] == slot:
            low, high, kept = np.fmin(self.lows[-1], values), np.fmax(self.highs[-1], values), slice(-1)
        else:
            low, high, kept = values, values, slice(1 - SLOTS, None)
        lows, highs = np.vstack([self.lows[kept], low]), np.vstack([self.highs[kept], high])
        return Series(recent, np.append(self.slots[kept], slot), lows, highs)

    def same_hour(self, number: int, seconds: int, extremes: Floats, extreme: np.ufunc) -> Earlier:
        """Return the `extreme` of the lows or the highs at about this time of day, and of the week."""
        lags, days, sides = _lags(seconds)
        wanted = (number * seconds + seconds // 2 - lags) // max(seconds, SLOT)
        wanted = wanted[wanted >= self.slots[0]] if len(self.slots) else wanted[:0]
        places = self.slots[:-1].searchsorted(around := wanted[:, None] + sides)
        found = extreme.reduce(np.where((self.slots[places] == around)[:, :, None], extremes[places], np.nan), axis=1)
        return Earlier(found[:days], found[max(days - 1, 0) :])


@lru_cache(maxsize=64)
def _lags(seconds: int) -> tuple[Array, int, Array]:
    """Return the lags, how many of them are days, and the slots to each side. Long windows have no time of day."""
    weeks = WEEK * np.arange(1, WEEKS + 1)
    if 4 * seconds > DAY:
        return weeks[weeks >= 2 * seconds], 0, np.zeros(1, np.int64)
    return np.r_[DAY * np.arange(1, DAYS), weeks], DAYS, np.arange(-1, 2)


def quantile(rows: Floats, share: float | Floats) -> Floats:
    """Return a quantile of each column, without its NaNs. It is NaN where that leaves nothing."""
    if not len(rows):
        return np.full(rows.shape[1], np.nan)
    counts = len(rows) - np.isnan(rows).sum(axis=0)
    places = np.maximum(np.ceil(share * counts).astype(np.int64) - 1, 0)
    return np.sort(rows, axis=0)[places, np.arange(rows.shape[1])]
