"""The columns that a file's folders hold, as in year=2024/rating=5."""

import re
from dataclasses import replace

from schatten_readers.options import Options
from schatten_readers.sample import Column, Sample
from schatten_readers.sniff import names
from schatten_readers.text import numerals

HOURS = ("hour", "hr", "hh", "h")
OF_A_DATE = re.compile(r"date|day|year|^dt$|^ds$")
_DATE = re.compile(r"((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)(?:[-_]?([0-2]\d))?")


def with_folders(sample: Sample, options: Options) -> Sample:
    """Return the sample with a column for each folder, after its own."""
    values, folders = {names.plain(name): value or "" for name, value in options.partition}, []
    for position, (name, text) in enumerate(options.partition, sample.width):
        as_time = text and _as_time(names.plain(name), values, options)
        start = [as_time] if as_time != text else numerals.values_of([text or ""])
        folders.append(Column(position, name, start.copy, folder=(text, as_time)))
    return replace(sample, columns=[*sample.columns, *folders]) if folders else sample


def _as_time(word: str, values: dict[str, str], options: Options) -> str:
    """Return a folder's value with the parts of a date, or of a time of day, put together."""
    value = values[word]
    if word == "year" and "month" in values and all(values.get(x, "1").isdigit() for x in ("year", "month", "day")):
        return f"{value}-{values['month']:0>2}-{values.get('day', '1'):0>2}"
    if word in HOURS and values.get("minute", "").isdigit():
        return f"{value}:{values['minute']:0>2}"
    found = _DATE.fullmatch(value)
    if options.time_format or not (OF_A_DATE.search(word) and found):
        return value
    return "-".join(found.groups()[:3]) + (f"T{found[4]}:00" if found[4] else "")
