"""Times and durations as people write them. Within Schatten both are whole seconds, and times count from 1970."""

import math
import re
import time
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from numbers import Integral, Real

from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.timeline.time_formats import example_of, strptime

UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
SECONDS_BELOW = 10**11  # a larger Unix time is in the next finer unit, and so on for each further factor of 1,000
EARLIEST, LATEST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999
LONGEST = LATEST - EARLIEST
HOUR, DAY, WEEK = 3600, 86_400, 604_800
SPREADSHEET, SPREADSHEET_EPOCH = "spreadsheet", 25_569  # its day numbers, and that of 1 January 1970
ROUND = [1, 5, 10, 30, *(60 * n for n in (1, 5, 10, 30)), *(3600 * n for n in (1, 3, 6, 12))]
ROUND += [86_400 * n for n in (1, 7, 28, 364)]
"""Round lengths of a window. Each divides the next, so windows that prove too short can be added up."""
PLAUSIBLE = 315_532_800  # 1980. An earlier time in a log is more likely a clock that was not set
AHEAD = HOUR  # seconds by which an update's time may be ahead of the clock

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER = re.compile(r"(?P<whole>[+-]?[0-9]{1,25})(\.[0-9]*)?(?P<exponent>[eE][+-]?[0-9]{1,3})?")
_ISO = re.compile(
    r"(?P<year>[0-9]{4})[-/](?P<month>[0-9]{2})[-/](?P<day>[0-9]{2})"
    r"([T ](?P<clock>[0-9]{2}(:[0-9]{2}){0,2})(?P<fraction>[.,][0-9]+)?"
    r" ?(Z|UTC|GMT|(?P<zone>[+-][0-9]{2}(:?[0-9]{2})?))?)?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"\d\d?([/.-])\d\d?\1(\d{4}|\d\d)(?:(\D+)\d\d?:\d\d(:\d\d)?(\.\d+)?( ?[AP]M)?)?", re.I)
_DOTTED_CLOCK = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ])\d\d?\.\d\d(\.\d\d)?(Z|[+-]\d\d:?\d\d)?")  # or a fraction?
_TWELVE_HOURS = re.compile(r"\d{4}([-/])\d\d?\1\d\d? \d\d?:\d\d(:\d\d)?( ?)[AP]M", re.IGNORECASE)
_SYSLOG = re.compile(r"(Jan|Feb|Ma[ry]|Apr|Ju[nl]|Aug|Sep|Oct|Nov|Dec) +\d\d? \d\d:\d\d:\d\d(\.\d{1,6})?")
_SPACED_ZONE = re.compile(r"(:[0-9.]+) (?=[0-9]{2}:?[0-9]{2}$)")
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
COMMON_LOG = "%d/%b/%Y:%H:%M:%S %z"
_LOGS = [COMMON_LOG, "%a %b %d %H:%M:%S %z %Y", "%a, %d %b %Y %H:%M:%S %z", "%d %b %Y %H:%M:%S", "%d %b %Y"]
_LOGS += ["%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S %Z", "%a, %d %b %Y %H:%M:%S %Z", "%a %b %d %H:%M:%S %Y"]
_LOGS += ["%d/%b/%Y %H:%M:%S"]
_SPANS = {"w": WEEK, "d": DAY, "h": HOUR, "m": 60, "s": 1}
_SPAN = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?)([wdhms])")


def time_of(value: object, time_format: str | None = None, written: float | None = None) -> int:
    """Return a time as Unix seconds, rounded down. The caller puts the field's name in front of an error's message.

    A time with no year, as syslog writes it, is the latest such time before it was `written`, which is now by default.
    """
    try:
        if isinstance(value, str) and not time_format and _SYSLOG.fullmatch(value.strip()):
            time_format = "%b %d %H:%M:%S.%f" if "." in value else "%b %d %H:%M:%S"
        if time_format and _lacks_a_year(time_format) and not isinstance(value, date):
            value, time_format = _in_latest_year(str(value).strip(), time_format, written), None
        seconds = _seconds(value, time_format)
    except InvalidInput:
        raise
    except (ValueError, OverflowError, TypeError):
        wanted = f"in the format {shown(time_format)}" if time_format else "such as 2024-03-04T10:00:00Z or 1709546400"
        raise InvalidInput(f"{shown(value)} is not a time {wanted}") from None
    if not EARLIEST <= seconds <= LATEST:
        raise InvalidInput(f"{shown(value)} is not within the years 1 to 9999")
    return seconds


def _lacks_a_year(time_format: str) -> bool:
    return "%" in time_format and not re.search("%[YyGcxFDs]", time_format)


def _in_latest_year(text: str, time_format: str, written: float | None) -> datetime:
    latest = datetime.fromtimestamp((time.time() if written is None else written) + DAY, UTC)  # zones run ahead of UTC
    for year in range(latest.year, latest.year - 9, -1):  # 29 February may be eight years back
        with suppress(ValueError):
            moment = strptime(f"{year} {text}", f"%Y {time_format}")
            if moment.replace(tzinfo=moment.tzinfo or UTC) <= latest:
                return moment
    raise ValueError


def _seconds(value: object, time_format: str | None) -> int:
    if hasattr(value, "dtype") and value.dtype.kind == "M":  # numpy's
        value = value.astype("M8[s]").item()  # type: ignore[attr-defined]
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    if time_format == SPREADSHEET and not isinstance(value, bool):
        return round((float(value) - SPREADSHEET_EPOCH) * DAY)  # type: ignore[arg-type]
    if time_format and time_format not in UNITS:
        return _seconds(strptime(str(value).strip(), time_format), None)
    if isinstance(value, str):
        return _of_text(value.strip(), time_format)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError
    return _of_number(int(value) if isinstance(value, Integral) else math.floor(float(value)), time_format)


def _of_text(text: str, unit: str | None) -> int:
    number = _NUMBER.fullmatch(text)
    if number:
        return _of_number(
            math.floor(float(text)) if number["exponent"] or text[0] == "-" else int(number["whole"]), unit
        )
    iso = _ISO.fullmatch(text)
    if iso and not _DOTTED_CLOCK.fullmatch(text):
        clock = re.sub(r"^(..:..):60", r"\1:59", iso["clock"] or "00")  # a leap second belongs to the minute it ends
        day = "-".join(iso.group("year", "month", "day"))
        fraction = Fraction(f"0.{(iso['fraction'] or '.0')[1:30]}") * (HOUR, 60, 1)[clock.count(":")]
        return _seconds(datetime.fromisoformat(f"{day}T{clock}{iso['zone'] or ''}"), None) + math.floor(fraction)
    if not unit and text[-5:-4] in "+-" and _fits(text, COMMON_LOG):  # it can be read in no other way
        return _seconds(text, COMMON_LOG)
    suggestions = [] if unit else _formats_of(text)
    if suggestions:
        raise InvalidInput(
            f"{shown(text)} needs a time_format, since only RFC 3339 and Unix times are read alone", *suggestions
        )
    raise ValueError


def _of_number(number: int, unit: str | None) -> int:
    if unit:
        return number // UNITS[unit]
    unit = next((name for name, size in UNITS.items() if abs(number) < SECONDS_BELOW * size), "ns")
    digits = str(number)
    pattern = _COMPACT.get(len(digits))
    if pattern and digits[:2] in ("19", "20") and _fits(digits, pattern):
        raise InvalidInput(
            f"{digits} may be a date or a Unix time, and needs a time_format",
            Suggestion({"time_format": pattern}, "it is a date"),
            Suggestion({"time_format": unit}, "it is a Unix time"),
        )
    return number // UNITS[unit]


def _formats_of(text: str) -> list[Suggestion]:
    patterns = dict.fromkeys(_LOGS, "as logs and mail write it")
    dotted_clock = _DOTTED_CLOCK.fullmatch(text)
    twelve_hours = _TWELVE_HOURS.fullmatch(text)
    day_and_month = _DAY_AND_MONTH.fullmatch(text)
    if dotted_clock:
        mark, gap, seconds, zone = dotted_clock.groups()
        patterns = {f"%Y{mark}%m{mark}%d{gap}%H.%M{'.%S' * bool(seconds)}{'%z' * bool(zone)}": "minutes follow the dot"}
    elif twelve_hours:
        mark, seconds, half = twelve_hours.groups()
        patterns = {f"%Y{mark}%m{mark}%d %I:%M{':%S' * bool(seconds)}{half}%p": "the clock has twelve hours"}
    elif day_and_month:
        mark, year, gap, seconds, fraction, half = day_and_month.groups()
        rest = mark + ("%Y" if len(year) == 4 else "%y")
        if gap:
            rest += f"{gap}{'%I' if half else '%H'}:%M{':%S' * bool(seconds)}{'.%f' * bool(fraction)}"
            rest += half[:-2] + "%p" if half else ""
        patterns = {f"%d{mark}%m{rest}": "the day comes first", f"%m{mark}%d{rest}": "the month comes first"}
    return [
        Suggestion({"time_format": pattern}, reason) for pattern, reason in patterns.items() if _fits(text, pattern)
    ]


def _fits(text: str, pattern: str) -> bool:
    try:
        strptime(text, pattern)
    except (ValueError, OverflowError, re.error):
        return False
    return True


def looks_like_time(text: str) -> bool:
    if any(pattern.fullmatch(text) for pattern in (_ISO, _DAY_AND_MONTH, _SYSLOG)):
        return True
    return ":" in text[8:] and bool(_formats_of(text))


def require_time_format(time_format: object) -> None:
    if time_format is None or time_format in (*UNITS, SPREADSHEET):
        return
    valid = isinstance(time_format, str) and len(time_format) <= 100 and time_format.isprintable()
    if valid and _lacks_a_year(str(time_format)):
        if not re.search("%-?[dej]", str(time_format)):
            raise InvalidInput(f"time_format {shown(time_format)} names no day: add the date to the times")
        time_format = f"%Y {time_format}"
    valid = valid and "%" in str(time_format)
    if not (valid and _fits(example_of(str(time_format)), str(time_format))):
        raise InvalidInput(
            "time_format must be s, ms, us, ns, spreadsheet or a strptime pattern such as %d/%m/%Y, "
            f"not {shown(time_format)}"
        )


def named_time(name: str, value: object, time_format: str | None = None) -> int:
    """Read a time parameter. RFC 3339 is always understood, even where a URL has made a space of its plus sign."""
    text = _SPACED_ZONE.sub(r"\1+", value) if isinstance(value, str) else None
    if text and _ISO.fullmatch(text):
        value, time_format = text, None
    try:
        return time_of(value, time_format)
    except InvalidInput as error:
        cause = (
            f"{shown(value)} is unclear without a time_format: write it as in 2024-03-04T10:00Z"
            if error.suggestions
            else error.cause
        )
        raise InvalidInput(f"{name} {cause}") from None


def named_end(name: str, value: object) -> int:
    """Read the end of a range as Unix seconds, rounded up."""
    seconds = named_time(name, value)
    if isinstance(value, str):
        return seconds + bool(re.search(r"[.,][0-9]*[1-9][0-9]*(?![0-9eE])", value))
    return seconds + bool(value % 1 if isinstance(value, float) else getattr(value, "microsecond", 0))


def duration_of(name: str, value: object) -> int:
    """Read a duration from "1h30m", a number of seconds or a timedelta."""
    if hasattr(value, "dtype") and value.dtype.kind == "m":  # numpy's
        value = value.astype("m8[us]").item()  # type: ignore[attr-defined]
    seconds: object = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(value, str):
        text = f"{value}s" if _NUMBER.fullmatch(value) else value
        seconds = None if _SPAN.sub("", text) else sum(Fraction(n) * _SPANS[unit] for n, unit in _SPAN.findall(text))
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, Real)
        or seconds < 1
        or not seconds <= LONGEST
        or seconds % 1
    ):
        raise InvalidInput(f"{name} must be a duration of whole seconds, such as 30m, 1h30m or 7d, not {shown(value)}")
    return round(float(seconds))


def written(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=min(max(seconds, EARLIEST), LATEST))).isoformat().replace("+00:00", "Z")


def written_duration(seconds: int) -> str:
    days, rest = divmod(seconds, _SPANS["d"])
    counts = {"d": days, "h": rest // 3600, "m": rest // 60 % 60, "s": rest % 60}
    return "".join(f"{count}{unit}" for unit, count in counts.items() if count)
