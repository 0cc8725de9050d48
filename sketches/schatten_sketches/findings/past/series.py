"""A few numbers of each earlier window: those of the latest ones, and the extremes of each half hour for four weeks."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.timeline.times import DAY, HOUR, WEEK

RECENT = 336  # windows
SLOT, SLOTS = HOUR // 2, 29 * 48  # the least seconds in a slot, and the slots that are kept
DAYS, WEEKS = 7, 4  # the same hour is sought on so many earlier days, and in so many earlier weeks


class Earlier(NamedTuple):
    """One row for each earlier day, and each earlier week, that the series goes back to."""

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
        return Series(*_with_values(*self, number * seconds // max(seconds, SLOT), values))

    def same_hour(self, number: int, seconds: int, highest: bool) -> Earlier:
        """Return the highest or the lowest values at about this time of day, and of the week."""
        lags, days, reach = _lags(seconds)
        wanted = (number * seconds + seconds // 2 - lags) // max(seconds, SLOT)
        found = _extremes(self.slots, self.highs if highest else self.lows, wanted, reach, highest)
        return Earlier(found[:days], found[max(days - 1, 0) :])


@compiled()
def _with_values(
    recent: Floats, slots: Array, lows: Floats, highs: Floats, slot: int, values: Floats
) -> tuple[Floats, Array, Floats, Floats]:
    is_same = len(slots) > 0 and slots[-1] == slot
    first, end = (0, len(slots) - 1) if is_same else (max(len(slots) + 1 - SLOTS, 0), len(slots))
    low, high = (np.fmin(lows[-1], values), np.fmax(highs[-1], values)) if is_same else (values, values)
    later_slots = np.full(end - first + 1, slot)
    for i in range(first, end):
        later_slots[i - first] = slots[i]
    later = _followed_by(recent[max(len(recent) + 1 - RECENT, 0) :], values)
    return later, later_slots, _followed_by(lows[first:end], low), _followed_by(highs[first:end], high)


@compiled()
def _followed_by(rows: Floats, row: Floats) -> Floats:
    longer, flat = np.empty(rows.size + len(row)), rows.ravel()
    for i in range(len(flat)):
        longer[i] = flat[i]
    for i in range(len(row)):
        longer[len(flat) + i] = row[i]
    return longer.reshape(-1, len(row))


@compiled()
def _extremes(slots: Array, values: Floats, wanted: Array, reach: int, highest: bool) -> Floats:
    """Return the extremes within `reach` of each wanted slot, newest first, as far back as there are slots.

    A slot that had no window is passed over for the highest, but makes the lowest 0.
    """
    found, count, place = np.full((len(wanted), values.shape[1]), np.nan), 0, len(slots) - 1
    while count < len(wanted) and len(slots) and wanted[count] >= slots[0]:
        present = 0
        while place >= 0 and slots[place] >= wanted[count] - reach:
            if slots[place] <= wanted[count] + reach:
                present += 1
                for column in range(values.shape[1]):
                    old, new = found[count, column], values[place, column]
                    found[count, column] = np.fmax(old, new) if highest else np.fmin(old, new)
            place -= 1
        if not highest and present <= 2 * reach:
            found[count] = 0
        count += 1
    return found[:count]


@lru_cache(maxsize=64)
def _lags(seconds: int) -> tuple[Array, int, int]:
    """Return the lags, how many of them are days, and the slots to each side. Long windows have no time of day."""
    weeks = WEEK * np.arange(1, WEEKS + 1)
    if 4 * seconds > DAY:
        return weeks[weeks >= 2 * seconds], 0, 0
    return np.r_[DAY * np.arange(1, DAYS), weeks], DAYS, 1


def quantile(rows: Floats, share: float) -> Floats:
    """Return a quantile of each column, without its NaNs. It is NaN where that leaves nothing."""
    (ordered := rows.copy()).sort(axis=0)
    return _picked(ordered, share)


@compiled()
def _picked(ordered: Floats, share: float) -> Floats:
    found = np.full(ordered.shape[1], np.nan)
    for column in range(len(found)):
        count = len(ordered)
        while count and np.isnan(ordered[count - 1, column]):
            count -= 1
        if count:
            found[column] = ordered[max(int(np.ceil(share * count)) - 1, 0), column]
    return found
