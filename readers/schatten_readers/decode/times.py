"""A column of times, as whole seconds. Whatever the fast paths cannot parse for certain goes to `time_of`."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.checks import complete
from schatten_readers.decode.fixed_times import fixed_times
from schatten_readers.options import Options
from schatten_readers.records import Place, is_arrow
from schatten_sketches.arrays import Array
from schatten_sketches.batch import NO_TIME
from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.timeline.times import (
    COMMON_LOG,
    DAY,
    EARLIEST,
    LATEST,
    PLAUSIBLE,
    SECONDS_BELOW,
    SPREADSHEET,
    SPREADSHEET_EPOCH,
    UNITS,
    time_of,
    written,
)

ABSENT = object()  # in a list, for a record that has no time
YEAR = 366 * DAY
FAR = 20  # an outlier is further from the nearest quartile than a year, and than this many interquartile ranges
COMPARED = 2000  # times by which formats are compared
LAST_SPREADSHEET_DAY = 2_958_466
_DATE_LIKE = [(19 * 10**digits, 21 * 10**digits) for digits in (6, 10, 12)]


def times(column: Any, options: Options, place: Place, later_by: Array | int = 0) -> Array:
    """Return a column as Unix times in seconds.

    `later_by` is the seconds that the other columns of a record add, such as its time of day.
    """
    if is_arrow(column):
        seconds = _of_arrow(complete(column, "time", place), options, place)
    elif isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        seconds = _of_numbers(column, options, place)
    else:
        seconds = _one_by_one(list(column), options, place)
    if np.any(later_by):
        seconds = np.where(seconds == NO_TIME, NO_TIME, seconds + later_by)
    if len(seconds):
        most = int(seconds.max())
        if most > options.latest:
            at = int((seconds > options.latest).argmax())
            raise InvalidInput(f"{place(at)}: time {shown(str(column[at]))} is more than an hour ahead of the clock")
        _warn_of_outliers(seconds, most, options, place)
    return seconds


def _warn_of_outliers(seconds: Array, most: int, options: Options, place: Place) -> None:
    """Warn once of a time that is implausible, or far from the rest of its piece."""
    notes, least = options.notes, int(seconds.min())
    if least == NO_TIME or notes.has_outlier_time:
        return
    notes.has_plausible_time |= most >= PLAUSIBLE
    counts_from_1970 = options.is_file and 0 <= least < YEAR and not options.time_format
    if least < PLAUSIBLE and (counts_from_1970 or (notes.has_plausible_time and abs(least) < YEAR)):
        at, fault = int(seconds.argmin()), "is implausibly early"
    elif most > time.time() + DAY:
        at, fault = int(seconds.argmax()), "is in the future"
    elif most - least > YEAR and len(seconds) > 3:
        low, high = np.quantile(seconds, [0.25, 0.75])
        if max(low - least, most - high) <= max(FAR * (high - low), YEAR):
            return
        at, fault = int(seconds.argmin() if low - least > most - high else seconds.argmax()), "is far from the others"
    else:
        return
    notes.has_outlier_time = True
    notes.warn(f"{place(at)}: the time {written(int(seconds[at]))} {fault}")


def _one_by_one(values: list[Any], options: Options, place: Place) -> Array:
    seconds = np.full(len(values), NO_TIME)
    for i, value in enumerate(values):
        try:
            if value is not ABSENT:
                seconds[i] = time_of(value, options.time_format, options.written)
        except InvalidInput as error:
            raise InvalidInput(f"{place(i)}: time {error.cause}", *_likeliest(error.suggestions, values)) from None
    return seconds


def _likeliest(formats: tuple[Suggestion, ...], values: list[Any]) -> list[Suggestion]:
    """Return those of the formats that fit the most values. A thirteenth shows whether the day comes first."""

    def fits(value: Any, suggestion: Suggestion) -> bool:
        with suppress(InvalidInput):
            time_of(value, str(suggestion.options["time_format"]))
            return True
        return False

    spread = values[:: len(values) // COMPARED + 1] + values[-1:] if formats[1:] and isinstance(values[0], str) else []
    counts = [sum(fits(value, suggestion) for value in spread) for suggestion in formats]
    return [suggestion for suggestion, count in zip(formats, counts, strict=True) if count == max(counts)]


def _of_arrow(column: Any, options: Options, place: Place) -> Array:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(column.type):
        return _of_numbers(column.cast(pa.int64()).to_numpy(), options, place, column.type.unit)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return _of_numbers(column.to_numpy(), options, place)
    if pa.types.is_temporal(column.type):
        raise InvalidInput(f"{place(0)}: time has type {column.type}, which names no day")
    column = column.cast(pa.large_string())
    seconds = _if_alike(column, options, place)
    if seconds is not None:
        return seconds
    texts = pc.dictionary_encode(column)
    numbers = texts.indices.to_numpy()
    return _of_texts(texts.dictionary, options, lambda i: place(int((numbers == i).argmax())))[numbers]


def _of_numbers(numbers: Array, options: Options, place: Place, own_unit: str | None = None) -> Array:
    time_format = own_unit or options.time_format
    if len(numbers) and time_format == SPREADSHEET and (np.abs(numbers) < LAST_SPREADSHEET_DAY).all():
        return np.rint((numbers.astype(float) - SPREADSHEET_EPOCH) * DAY).astype(np.int64).clip(EARLIEST)
    if len(numbers) and time_format in (None, *UNITS):
        least, most = numbers.min().item(), numbers.max().item()
        unit = UNITS[time_format] if time_format else _unit_of_all(least, most)
        if unit and max(EARLIEST * unit, -(2**63)) <= least and most <= min(LATEST * unit, 2**63 - 1):
            whole = np.floor(numbers) if numbers.dtype.kind == "f" else numbers
            return whole.astype(np.int64, copy=False) if unit == 1 else whole.astype(np.int64, copy=False) // unit
    distinct, firsts, which = np.unique(numbers, return_index=True, return_inverse=True)
    return _one_by_one(distinct.tolist(), replace(options, time_format=time_format), lambda i: place(firsts[i]))[which]


def _unit_of_all(least: float, most: float) -> int | None:
    """Return the ticks in a second that all numbers in this range share, as Unix times.

    Return None if their units may differ, or if one could be a date written in digits.
    """
    if any(least < high and low <= most for low, high in _DATE_LIKE):
        return None
    unit = next((size for size in UNITS.values() if max(most, -least) < SECONDS_BELOW * size), None)
    return unit if unit == 1 or (unit and 1000 * least >= SECONDS_BELOW * unit) else None


def _if_alike(texts: Any, options: Options, place: Place) -> Array | None:
    """Parse texts that are all RFC 3339, or all Unix times. Return None if they are not.

    A cast that fails is slow, so each is tried on the first text first.
    """
    time_format = options.time_format
    if time_format not in (None, *UNITS):
        return None
    stamps = (pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None) if time_format is None)
    for kind in (*stamps, pa.int64(), pa.float64()):
        with suppress(pa.ArrowException):
            texts[:1].cast(kind)
            typed = texts.cast(kind)
            if kind != pa.float64() or (np.abs(typed.to_numpy()) < 2**40).all():  # beyond that it would round
                return _of_arrow(typed, options, place)
    return None


def _of_texts(texts: Any, options: Options, place: Place) -> Array:
    seconds, is_read = fixed_times(texts, options.time_format or COMMON_LOG)
    unsure = np.flatnonzero(~is_read)
    seconds[unsure] = _one_by_one(texts.take(unsure).to_pylist(), options, lambda i: place(unsure[i]))
    return seconds
