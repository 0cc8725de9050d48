"""A column of times, as whole seconds. Whatever the quick ways are unsure of goes to `time_of`."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketches.arrays import Array
from sketches.batch import NO_TIME
from sketches.errors import InvalidInput, shown
from sketches.readers.decode.checks import Place, complete
from sketches.readers.options import Options
from sketches.timeline.times import EARLIEST, LATEST, SECONDS_BELOW, UNITS, time_of

ABSENT = object()  # in a list, for a record that has no time
_DATE_LIKE = [(19 * 10**digits, 21 * 10**digits) for digits in (6, 10, 12)]


def times(column: Any, options: Options, place: Place) -> Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        seconds = _of_arrow(complete(column, "time", place), options.time_format, place)
    elif isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        seconds = _of_numbers(column, options.time_format, place)
    else:
        seconds = _one_by_one(list(column), options.time_format, place)
    if len(seconds) and seconds.max() > options.latest:
        at = int((seconds > options.latest).argmax())
        raise InvalidInput(f"{place(at)}: time {shown(str(column[at]))} is more than an hour ahead of the clock")
    return seconds


def _one_by_one(values: list[Any], time_format: str | None, place: Place) -> Array:
    seconds = np.full(len(values), NO_TIME)
    for i, value in enumerate(values):
        try:
            if value is not ABSENT:
                seconds[i] = time_of(value, time_format)
        except InvalidInput as error:
            raise InvalidInput(f"{place(i)}: time {error.cause}", *error.cures) from None
    return seconds


def _of_arrow(column: Any, time_format: str | None, place: Place) -> Array:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(column.type):
        return _of_numbers(column.cast(pa.int64()).to_numpy(), column.type.unit, place)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return _of_numbers(column.to_numpy(), time_format, place)
    if pa.types.is_temporal(column.type):
        raise InvalidInput(f"{place(0)}: time has type {column.type}, which names no day")
    texts = pc.dictionary_encode(column.cast(pa.large_string()))
    numbers = texts.indices.to_numpy()
    return _of_texts(texts.dictionary, time_format, lambda i: place(int((numbers == i).argmax())))[numbers]


def _of_numbers(numbers: Array, time_format: str | None, place: Place) -> Array:
    if len(numbers) and time_format in (None, *UNITS):
        least, most = numbers.min().item(), numbers.max().item()
        unit = UNITS[time_format] if time_format else _unit_of_all(least, most)
        if unit and max(EARLIEST * unit, -(2**63)) <= least and most <= min(LATEST * unit, 2**63 - 1):
            whole = np.floor(numbers) if numbers.dtype.kind == "f" else numbers
            return whole.astype(np.int64, copy=False) if unit == 1 else whole.astype(np.int64, copy=False) // unit
    distinct, firsts, which = np.unique(numbers, return_index=True, return_inverse=True)
    return _one_by_one(distinct.tolist(), time_format, lambda i: place(firsts[i]))[which]


def _unit_of_all(least: float, most: float) -> int | None:
    """If numbers between these have one unit, and none could be a date."""
    if any(least < high and low <= most for low, high in _DATE_LIKE):
        return None
    unit = next((size for size in UNITS.values() if max(most, -least) < SECONDS_BELOW * size), None)
    return unit if unit == 1 or (unit and 1000 * least >= SECONDS_BELOW * unit) else None


def _of_texts(texts: Any, time_format: str | None, place: Place) -> Array:
    if time_format is None:
        for zone in ("UTC", None):
            with suppress(pa.ArrowException):
                return _of_arrow(texts.cast(pa.timestamp("us", zone)), None, place)
    seconds, unsure = np.zeros(len(texts), np.int64), np.arange(len(texts))
    if time_format not in (None, *UNITS):
        with suppress(pa.ArrowException):  # pyarrow reads 30 February as 2 March, so a time must spell itself again
            read = pc.strptime(texts, time_format, "s", error_is_null=True)
            same = pc.equal(pc.strftime(read, time_format).cast(texts.type), texts).fill_null(False)
            seconds = read.cast(pa.int64()).fill_null(0).to_numpy().copy()
            unsure = np.flatnonzero(~same.to_numpy(zero_copy_only=False) | (seconds < 0))
    seconds[unsure] = _one_by_one(texts.take(unsure).to_pylist(), time_format, lambda i: place(unsure[i]))
    return seconds
