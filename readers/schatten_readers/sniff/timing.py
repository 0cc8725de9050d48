"""Where the time of an update is, in a table whose header does not simply say so."""

import re
from dataclasses import replace
from datetime import date, datetime, time, timedelta

from schatten_readers.decode.clocks import CLOCK, ZONE
from schatten_readers.options import Options
from schatten_readers.sniff import names
from schatten_readers.sniff.roles import Roles, folder_columns, roles_of
from schatten_readers.sniff.sample import Column, TableSample
from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.timeline.times import DAY, SPREADSHEET, looks_like_time

YEARS, DAY_NUMBERS = (1800, 2200), (20_000, 70_000)  # spreadsheet day numbers, from 1954 to 2091
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
_FOLDER_DATE = re.compile(r"((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)(?:[-_]?([0-2]\d))?")
_OF_A_LENGTH = re.compile(r"dur|elapsed|taken|length|uptime|delay")
_OF_A_DATE = re.compile(r"date|day|year|^dt$|^ds$")
_HOURS, _ZONES = ("hour", "hr", "hh", "h"), ("tz", "timezone", "zone", "utcoffset")


def roles_with_time(sample: TableSample, options: Options) -> Roles:
    """Return the roles, with the time among them.

    If the time is only a date, other columns may add a "clock" (a time of day or an hour), a "minute" and a "zone".
    """
    folders = _dated_folders(sample, options)
    clock = _clock_in(sample)
    if clock and not any(map(_holds_dates, [*sample.columns, *folders])):
        clock = None
    if options.columns is None:
        clock = None if clock and sample.ordered and clock.position < 2 else clock  # a list begins with its keys
        roles = roles_of(replace(sample, columns=[column for column in sample.columns if column is not clock]), options)
        roles = _with_likeliest_time(roles, sample, folders, options)
    else:
        roles = roles_of(sample, options)
        if clock and roles.columns.get("time") is clock:
            dates = next(filter(_holds_dates, [*sample.columns, *folders]))
            roles = replace(roles, columns=roles.columns | {"time": dates})
    chosen = roles.columns.get("time")
    if chosen is None:
        return roles
    chosen = next((folder for folder in folders if folder.position == chosen.position), chosen)
    require_unambiguous(chosen, options)
    further = {"time": chosen}
    clock = clock or _hour_among([*sample.columns, *folders])
    if clock and _holds_dates(chosen):
        further["clock"] = clock
        zone = next(filter(_is_a_zone, sample.columns), None)
        if zone and not clock.mostly(_has_zone):
            further["zone"] = zone
        if names.plain(clock.name) in _HOURS:
            minute = next(filter(_is_a_minute, sample.columns), None)
            if minute:
                further["minute"] = minute
    elif _holds_dates(chosen):
        unread = _unread_clock(sample, roles)
        if unread:
            options.notes.warn(
                f"each time is a midnight, since {unread} was not read as a time of day, such as 07:30:00"
            )
    further = {
        role: column for role, column in further.items() if role == "time" or column not in roles.columns.values()
    }
    return replace(roles, columns=roles.columns | further)


def require_unambiguous(column: Column, options: Options) -> None:
    """Refuse years, and a spreadsheet's day numbers, which as Unix times would all lie on the first day of 1970."""
    is_suspect = bool(_OF_A_DATE.search(names.plain(column.name))) or (options.is_file and bool(column.name))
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


def _with_likeliest_time(roles: Roles, sample: TableSample, folders: list[Column], options: Options) -> Roles:
    chosen = roles.columns.get("time")
    spare = [c for c in sample.columns if c not in roles.columns.values() and not names.is_code(c.name)]
    able = [*spare, *(folders if chosen is None else ())]
    is_wanted = able and (chosen is None or chosen.holds != "times" or chosen.is_unset)
    likelier = next((c for c in able if c.holds == "times" and not c.is_unset), None) if is_wanted else None
    if likelier:
        options.notes.guessed = True
        return replace(roles, columns=roles.columns | {"time": likelier})
    every_name = [*(column.name for column in sample.columns), *dict(options.partition)]
    named = next(filter(names.is_of_time, every_name), "") if chosen is None else ""
    if named:
        options.notes.warn(f"{shown(named)} was not taken for the time: name it in columns if it is")
    return roles


def _dated_folders(sample: TableSample, options: Options) -> list[Column]:
    """Return the folders as columns of one value, with the parts of a date, or of a time of day, put together."""
    folders, values = folder_columns(sample, options), {names.plain(name): x or "" for name, x in options.partition}

    def value_of(word: str, value: str) -> str:
        if word == "year" and all(values.get(part, "1").isdigit() for part in ("year", "month", "day")):
            return (
                f"{value}-{values.get('month', '1'):0>2}-{values.get('day', '1'):0>2}" if "month" in values else value
            )
        if word in _HOURS and values.get("minute", "").isdigit():
            return f"{value}:{values['minute']:0>2}"
        found = _FOLDER_DATE.fullmatch(value)
        if options.time_format or not (_OF_A_DATE.search(word) and found):
            return value
        return "-".join(found.groups()[:3]) + (f"T{found[4]}:00" if found[4] else "")

    return [
        replace(folder, fetch=[value_of(names.plain(folder.name), value or "")].copy)
        for folder, value in folders.items()
    ]


def _clock_in(sample: TableSample) -> Column | None:
    """Return the column of times of day, or None. Of several, prefer one named as the time, then as a start."""
    able = (c for c in sample.columns if c.typed in (None, "names", "spans") and c.name not in ("row", "col"))
    clocks = [c for c in able if c.mostly(_is_clock) and not _OF_A_LENGTH.search(names.plain(c.name))]
    likelier = [c for c in clocks if names.is_the_time(c.name)] or [c for c in clocks if "start" in c.name.lower()]
    return clocks[0] if len(clocks) == 1 else next(iter(likelier), None)


def _hour_among(columns: list[Column]) -> Column | None:
    hours = (column for column in columns if names.plain(column.name) in _HOURS)
    return next((column for column in hours if column.mostly(lambda value: bool(CLOCK.fullmatch(str(value))))), None)


def _is_a_minute(column: Column) -> bool:
    return names.plain(column.name) in ("minute", "min") and all(0 <= x < 60 for x in column.numbers or [-1])


def _unread_clock(sample: TableSample, roles: Roles) -> Column | None:
    spare = (column for column in sample.columns if column not in roles.columns.values() and not column.is_blank)
    return next((c for c in spare if names.plain(c.name) in ("time", "clock", "timeofday", *_HOURS)), None)


def _is_a_zone(column: Column) -> bool:
    def is_offset(value: object) -> bool:  # in a sample, +0200 has become a number
        return bool(
            ZONE.fullmatch(f"{value:+05}" if isinstance(value, int) and abs(value) % 100 in (0, 30, 45) else str(value))
        )

    return names.plain(column.name) in _ZONES and column.mostly(is_offset)


def _has_zone(value: object) -> bool:
    return bool(re.search("[-+Z]", str(value)))


def _is_clock(value: object) -> bool:
    if isinstance(value, str):
        return bool(CLOCK.fullmatch(value)) and (":" in value or value[-1] in "Mm")
    return isinstance(value, time) or (isinstance(value, timedelta) and value.days == 0)


def _holds_dates(column: Column) -> bool:
    """Say whether a column holds dates with no time of day. Spreadsheets and data frames store them as midnights."""

    def is_date(value: object) -> bool:
        if isinstance(value, str):
            return looks_like_time(value) and ":" not in _MIDNIGHT.sub("", value)
        return value.time() == time() if isinstance(value, datetime) else isinstance(value, date)

    if column.is_numeric:  # a day's number, 20240304, or the Unix time of a midnight
        are_days = max(column.numbers, default=0) < 3e7 or all(x % DAY == 0 for x in column.numbers)
        return bool(_OF_A_DATE.search(names.plain(column.name))) and column.index_share == 1 and are_days
    return column.mostly(is_date) and all(
        is_date(value) for value in column.values if isinstance(value, date) or ":" in str(value)
    )
