"""A time of day, in a column beside a date."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.checks import complete
from schatten_readers.records import Place, is_arrow
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.timeline.times import DAY, HOUR, UNITS

_ZONE = r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hours>[01][0-9])(?::?(?P<zone_minutes>[0-5][0-9]))?)?"
_CLOCK = (
    r"(?:0 days )?(?P<hours>[0-9]{1,2})(?::(?P<minutes>[0-5][0-9])(?::(?P<seconds>[0-5][0-9]|60)(?:[.,][0-9]+)?)?)?"
    rf" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)? ?{_ZONE}"
)
CLOCK, ZONE = re.compile(_CLOCK), re.compile(_ZONE)


def as_text(column: Any) -> Any:
    if isinstance(column, list | np.ndarray):
        return pa.array(map(str, column), pa.string())
    return column.cast(pa.string())


def seconds_of_day(column: Any, place: Place) -> Array:
    """Return the seconds since midnight in UTC. A whole number is an hour."""
    if is_arrow(column):
        column = complete(column, "the time of day", place)
        if pa.types.is_time(column.type) or pa.types.is_duration(column.type):
            seconds = column.view(pa.int32() if column.type.bit_width == 32 else pa.int64()).to_numpy()
            seconds = seconds.astype(np.int64) // UNITS[column.type.unit]
            _require(column, (seconds >= 0) & (seconds <= DAY), "a time of day", place)
            return seconds
    is_valid, fields = _fields(column, _CLOCK)
    hours, half = fields["hours"], fields["half"]
    is_valid &= np.where(half > 0, (hours >= 1) & (hours <= 12), hours <= 24)
    _require(column, is_valid, "a time of day, such as 07:30:00", place)
    hours = np.where(half > 0, hours % 12 + 12 * (half - 1), hours)
    return HOUR * hours + 60 * fields["minutes"] + np.minimum(fields["seconds"], 59) - _offsets(fields)


def seconds_of_hour(minutes: Any, place: Place) -> Array:
    is_valid, fields = _fields(minutes, "(?P<minutes>[0-5]?[0-9])")
    _require(minutes, is_valid, "a minute", place)
    return 60 * fields["minutes"]


def zone_offsets(column: Any, place: Place) -> Array:
    is_valid, fields = _fields(column, _ZONE)
    _require(column, is_valid, "a zone's offset, such as +0200", place)
    return _offsets(fields)


def _offsets(fields: dict[str, Array]) -> Array:
    return (3 - 2 * fields["sign"]) * (HOUR * fields["zone_hours"] + 60 * fields["zone_minutes"])


_CODES = {"half": (["A", "a"], ["P", "p"]), "sign": (["+"], ["-"])}


def _fields(column: Any, pattern: str) -> tuple[Array, dict[str, Array]]:
    """Match each item against a pattern. Return which items match, and each named group as numbers.

    An absent group is 0. The group `half` is 1 for AM and 2 for PM, and `sign` is 1 for + and 2 for -.
    """
    texts = as_text(column).fill_null("?")
    texts = pc.dictionary_encode(texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts)
    matches, places, fields = pc.extract_regex(texts.dictionary, f"^{pattern}$"), texts.indices.to_numpy(), {}
    for field, group in zip(matches.type, matches.flatten(), strict=True):
        if field.name in _CODES:
            first, second = (np.asarray(pc.is_in(group, pa.array(letters))) for letters in _CODES[field.name])
            fields[field.name] = (first + 2 * second)[places]
        else:
            fields[field.name] = pc.utf8_lpad(group.fill_null(""), 1, "0").cast(pa.int64()).to_numpy()[places]
    return np.asarray(matches.is_valid())[places], fields


def _require(column: Any, is_valid: Array, what: str, place: Place) -> None:
    if not is_valid.all():
        at = int(is_valid.argmin())
        raise InvalidInput(f"{place(at)}: {shown(str(column[at]))} is not {what}")
