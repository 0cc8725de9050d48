"""Where the time of an update is, in a table whose header does not simply say so."""

import re
from dataclasses import replace
from datetime import date, datetime, time

from sketches.errors import shown
from sketches.readers.options import Options
from sketches.readers.sniff import names
from sketches.readers.sniff.roles import Roles, folder_columns, roles_of
from sketches.readers.sniff.sample import Column, TableSample
from sketches.timeline.times import looks_like_time

_CLOCK = re.compile(r"[0-9]{2}:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)?")


def roles_with_time(sample: TableSample, options: Options) -> Roles:
    """The further role "clock" is the time of day, beside a time that is only a date."""
    clocks = [column for column in sample.columns if column.mostly(_is_clock)]
    clock = clocks[0] if len(clocks) == 1 and any(column.mostly(_is_date) for column in sample.columns) else None
    roles = roles_of(replace(sample, columns=[column for column in sample.columns if column is not clock]), options)
    chosen = roles.columns.get("time")
    if not (chosen and chosen.holds == "times") and (likelier := _looking_like_times(roles, sample, options)):
        options.notes.guessed = True
        chosen = likelier
    if chosen is None:
        if named := next(filter(names.is_of_time, [*(c.name for c in sample.columns), *dict(options.partition)]), ""):
            options.notes.doubt(f"{shown(named)} was not taken for the time: name it in columns if it is")
        return roles
    dated = clock and (chosen.position >= sample.width or chosen.mostly(_is_date))
    return replace(roles, columns=roles.columns | {"time": chosen} | ({"clock": clock} if clock and dated else {}))


def _looking_like_times(roles: Roles, sample: TableSample, options: Options) -> Column | None:
    spare = [c for c in sample.columns if c not in roles.columns.values() and not names.is_code(c.name)]
    values = {} if "time" in roles.columns else folder_columns(sample, options)
    folders = (folder for folder, value in values.items() if looks_like_time(value or ""))
    return next((column for column in spare if column.holds == "times"), None) or next(folders, None)


def _is_clock(value: object) -> bool:
    return isinstance(value, time) or (isinstance(value, str) and bool(_CLOCK.fullmatch(value)))


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return ":" not in value and looks_like_time(value)
    return isinstance(value, date) and not isinstance(value, datetime)
