"""Where the time of an update is."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta

from schatten_readers.decode.clocks import CLOCK, ZONE
from schatten_readers.options import Options
from schatten_readers.sample import Column, Sample
from schatten_readers.sniff import names
from schatten_readers.sniff.folders import HOURS, OF_A_DATE
from schatten_readers.text import containers
from schatten_sketches.errors import InvalidInput, Suggestion
from schatten_sketches.timeline.times import DAY, SPREADSHEET, looks_like_time

YEARS, DAY_NUMBERS = (1800, 2200), (20_000, 70_000)  # spreadsheet day numbers, from 1954 to 2091
PROOF = 5  # this many numbers, all within the range of Unix times, are hardly weights

_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
_OF_A_LENGTH = re.compile(r"dur|elapsed|taken|length|uptime|delay")
_ZONES = ("tz", "timezone", "zone", "utcoffset")
_OF_DELIVERY = (containers.TIME, "CreateTime", "__source_ts_ms", "__ts_ms")  # a record's own time comes before these


def is_ignored(column: Column) -> bool:
    """Say whether a column is about time, or is a data frame's index: never a key or a weight."""
    return column.typed in ("times", "spans") or names.is_of_time(column.name) or names.is_frame_index(column.name)


def is_surely_time(column: Column, options: Options) -> bool:
    """Say whether a column's values show that it holds times. One large number in a request does not."""
    if column.holds != "times":
        return False
    if not column.is_numeric or options.is_file or len(column.numbers) >= PROOF:
        return True
    now = datetime.now(UTC).timestamp()
    return any(abs(column.numbers[0] / 1000**n - now) < DAY for n in range(4))


def time_among(columns: Sequence[Column]) -> Column | None:
    """Return the column that is named as the time, or else one with a time-like name and values, or None.

    One that was never set, such as the end of flows that are still open, comes last.
    """
    named = [c for c in columns if names.is_the_time(c.name)]
    if len(named) > 1:  # as in "date, time", where the second is only the hour
        named = [c for c in named if c.holds == "times" and names.plain(c.name) != "date"] or named
    about = [c for c in columns if c.typed == "times" or (names.is_of_time(c.name) and c.holds == "times")]
    about.sort(key=lambda c: (c.name in _OF_DELIVERY, c.name.count("."), not names.is_the_time(c.name.split(".")[-1])))
    candidates = [*named, *(c for c in about if not names.role_of(c.name))]
    return next((c for c in candidates if len(candidates) < 2 or not c.is_unset), next(iter(candidates), None))


def clock_in(sample: Sample) -> Column | None:
    """Return the column of times of day, if there is one beside a date. Of several, prefer the time, then a start."""
    able = (c for c in sample.own if c.typed in (None, "names", "spans") and c.name not in ("row", "col"))
    clocks = [c for c in able if c.mostly(_is_clock) and not _OF_A_LENGTH.search(names.plain(c.name))]
    likelier = [c for c in clocks if names.is_the_time(c.name)] or [c for c in clocks if "start" in c.name.lower()]
    clock = clocks[0] if len(clocks) == 1 else next(iter(likelier), None)
    is_a_key = clock and sample.ordered and clock.position < 2
    return clock if clock and not is_a_key and any(map(_holds_dates, sample.columns)) else None


def time_roles(roles: dict[str, Column], clock: Column | None, sample: Sample, options: Options) -> dict[str, Column]:
    """Return the time, if there is one. For a date, also return any "clock", "minute" and "zone" that complete it."""
    chosen, spare = roles.get("time"), [column for column in sample.columns if column not in roles.values()]
    if chosen and chosen is clock:
        chosen = next(filter(_holds_dates, sample.columns))
    elif options.columns is None and (chosen is None or chosen.holds != "times" or chosen.is_unset):
        able = (c for c in spare if not (names.is_code(c.name) or names.is_a_size(c.name) or (c.folder and chosen)))
        able = (c for c in able if is_surely_time(c, options) or (c.holds == "times" and names.role_of(c.name)))
        chosen = next((column for column in able if not column.is_unset), chosen)
    if chosen is None:
        unused = [column for column in spare if names.is_of_time(column.name) and options.columns is None]
        if unused:
            options.notes.warn(f"{unused[0]} holds no times, so the updates have none of their own")
        return {}
    require_unambiguous(chosen, options)
    if not _holds_dates(chosen):
        return {"time": chosen}
    hours = (c for c in spare if names.plain(c.name) in HOURS and c.mostly(lambda x: bool(CLOCK.fullmatch(str(x)))))
    clock = clock or next(hours, None)
    if not clock or clock in (column for role, column in roles.items() if role != "time"):
        unread = [c for c in spare if names.plain(c.name) in ("time", "clock", "timeofday", *HOURS) and not c.is_blank]
        if unread and options.columns is None and chosen not in unread:
            raise InvalidInput(
                f"{chosen} holds dates, but {unread[0]} is not a time of day such as 07:30:00: compute the time in "
                "select, or name just the date in columns"
            )
        return {"time": chosen}
    zone = None if clock.mostly(lambda x: bool(re.search("[-+Z]", str(x)))) else next(filter(_is_a_zone, spare), None)
    minute = next(filter(_is_a_minute, spare), None) if names.plain(clock.name) in HOURS and not clock.folder else None
    parts = {"time": chosen, "clock": clock, "zone": zone, "minute": minute}
    return {role: column for role, column in parts.items() if column}


def require_unambiguous(column: Column, options: Options) -> None:
    """Refuse years, and a spreadsheet's day numbers, which as Unix times would all lie on the first day of 1970."""
    is_suspect = bool(OF_A_DATE.search(names.plain(column.name))) or (options.is_file and bool(column.name))
    if options.time_format or not (is_suspect and column.is_numeric and column.numbers):
        return
    least, most = min(column.numbers), max(column.numbers)
    if YEARS[0] <= least and most < YEARS[1] and column.index_share == 1:
        what, suggestion = "years", Suggestion({"time_format": "%Y"}, "they are years")
    elif DAY_NUMBERS[0] <= least and most < DAY_NUMBERS[1]:
        what, suggestion = "a spreadsheet's day numbers", Suggestion({"time_format": SPREADSHEET}, "they count days")
    else:
        return
    seconds = Suggestion({"time_format": "s"}, "they count seconds")
    raise InvalidInput(
        f"{column} may hold {what}, such as {column.numbers[0]}, or Unix times in 1970", suggestion, seconds
    )


def _is_a_minute(column: Column) -> bool:
    return names.plain(column.name) in ("minute", "min") and all(0 <= x < 60 for x in column.numbers or [-1])


def _is_a_zone(column: Column) -> bool:
    def is_offset(value: object) -> bool:  # in a sample, +0200 has become a number
        is_number = isinstance(value, int) and abs(value) % 100 in (0, 30, 45)
        return bool(ZONE.fullmatch(f"{value:+05}" if is_number else str(value)))

    return names.plain(column.name) in _ZONES and column.mostly(is_offset)


def _is_clock(value: object) -> bool:
    if isinstance(value, str):
        return bool(CLOCK.fullmatch(value)) and (":" in value or value[-1] in "Mm")
    return isinstance(value, time) or (isinstance(value, timedelta) and value.days == 0)


def _holds_dates(column: Column) -> bool:
    """Say whether a column holds dates with no time of day. Spreadsheets and data frames store them as midnights."""

    def is_date(value: object) -> bool:
        if isinstance(value, str):
            return ":" not in _MIDNIGHT.sub("", value) and looks_like_time(value)
        return value.time() == time() if isinstance(value, datetime) else isinstance(value, date)

    if column.is_numeric:  # a day's number, 20240304, or the Unix time of a midnight
        are_days = max(column.numbers, default=0) < 3e7 or all(x % DAY == 0 for x in column.numbers)
        return bool(OF_A_DATE.search(names.plain(column.name))) and column.index_share == 1 and are_days
    return column.mostly(is_date) and all(
        is_date(value) for value in column.values if isinstance(value, date) or ":" in str(value)
    )
