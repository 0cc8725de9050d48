"""`strptime`, extended with the C directives that Python lacks or silently ignores."""

import re
from datetime import UTC, datetime
from functools import lru_cache

from schatten_sketches.errors import InvalidInput, shown

_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%R": "%H:%M", "%e": "%d", "%h": "%b", "%:z": "%z"}
_DIRECTIVE = re.compile("%:z|%-?.")
_ZONES = {
    0: "Z UT UTC GMT WET",
    1: "CET WEST",
    2: "CEST EET SAST",
    3: "EEST MSK",
    8: "HKT SGT AWST",
    9: "JST KST",
    10: "AEST",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
    -4: "EDT",
    -5: "EST",
    -6: "MDT",
    -7: "MST PDT",
    -8: "PST",
}
_OFFSETS = {name: f"{hours:+03}00" for hours, names in _ZONES.items() for name in names.split()}
_ZONE_NAME = re.compile(r"(?<![A-Za-z])(Z|UTC?|MSK|(?!OCT|SAT)[A-Z]{2,4}T)(?![A-Za-z])")


@lru_cache(maxsize=256)
def expanded(pattern: str) -> str:
    """Return a pattern without shorthands."""
    return _DIRECTIVE.sub(lambda found: _SHORTHANDS.get(found[0], found[0].replace("-", "")), pattern)


def example_of(pattern: str) -> str:
    return "0" if pattern == "%s" else datetime(2001, 2, 3, tzinfo=UTC).strftime(expanded(pattern))


def strptime(text: str, pattern: str) -> datetime:
    """Parse a time by a pattern. A week with no weekday stands for its first day."""
    if pattern == "%s":
        return datetime.fromtimestamp(int(text), UTC)
    pattern = expanded(pattern)
    used = set(_DIRECTIVE.findall(pattern))
    if "%Z" in used and "%z" not in used:
        text, pattern = _ZONE_NAME.sub(_offset, text), pattern.replace("%Z", "%z")
    if "%V" in used:
        pattern = pattern.replace("%Y", "%G")
    if used & {"%U", "%V", "%W"} and not used & {"%a", "%A", "%u", "%w", "%d", "%j"}:
        text, pattern = f"{text} {7 if '%U' in used else 1}", f"{pattern} %u"
    return datetime.strptime(text, pattern)


def _offset(name: re.Match[str]) -> str:
    if name[0] not in _OFFSETS:
        raise InvalidInput(f"has the zone {shown(name[0])}, which may mean several: write its offset, as +05:30")
    return _OFFSETS[name[0]]
