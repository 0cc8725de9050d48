"""A matrix's settings. Unlike its spec, they can be changed, and need not be equal for a merge."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, Self, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.patterns import SURROGATE, Pattern, is_glob, network_of
from schatten_sketches.spec import NAME_PATTERN, SIDES, Spec, whole_limit
from schatten_sketches.timeline.times import duration_of, named_time, written, written_duration

MAX_RULES, LONGEST_PATTERN = 1000, 1000  # the second in characters

FindingType = Literal["reach", "volume", "drop", "drift", "norm"]
TYPES: tuple[FindingType, ...] = get_args(FindingType)
_WATCHABLE = (*TYPES, *(f"{type_}:{side}" for type_ in TYPES[:3] for side in SIDES))

Check = Callable[[Any, Spec], Any]
"""Returns a setting's value in its canonical form, or raises InvalidInput."""


class Rule(NamedTuple):
    """An ignore rule. It matches the entries whose row and col both match. None matches every key."""

    row: Pattern | None = None
    col: Pattern | None = None
    reason: str | None = None
    until: int | None = None
    """Windows that begin at this time or later are judged without it."""

    def to_dict(self) -> dict[str, Pattern]:
        given = self._asdict() | {"until": None if self.until is None else written(self.until)}
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class MatrixSettings:
    max_entries: int | None = None
    """None means as many entries as fit in the bytes of the sketch."""
    lateness: int = 60
    """Seconds after its end before a window can be settled."""
    ignore: tuple[Rule, ...] = ()
    least: float = 0
    """The least total of a `volume` finding."""
    reference: str | None = None
    """The matrix whose total is the baseline for `drift`."""
    alarms_per_week: float = 1
    """About how many findings an uneventful week may have."""
    most: float | None = None
    """A key whose total in a window reaches this is always a `volume` finding."""
    watch: tuple[str, ...] = TYPES
    """The types of finding in use, each perhaps with a side."""
    zone: str = "UTC"
    """The time zone of the stream's daily and weekly habits."""

    def watches(self, type_: str, axis: int | None) -> bool:
        """Say whether a type of finding is in use, for the keys of one side or with None for the whole stream."""
        return type_ in self.watch or (axis is not None and f"{type_}:{SIDES[axis]}" in self.watch)

    @property
    def ignore_patterns(self) -> list[tuple[Pattern | None, Pattern | None]]:
        return [(rule.row, rule.col) for rule in self.ignore]

    @classmethod
    def checks(cls) -> dict[str, Check]:
        return {
            "max_entries": _max_entries,
            "lateness": _lateness,
            "ignore": _ignore,
            "least": _least,
            "reference": _reference,
            "alarms_per_week": _alarms_per_week,
            "most": _most,
            "watch": _watch,
            "zone": _zone,
        }

    def changed(self, changes: Mapping[str, Any], spec: Spec) -> Self:
        """Return the settings with these changes, each of which is checked. None restores a default."""
        checked, defaults, checks = dict[str, Any](), type(self)(), self.checks()
        for name, value in changes.items():
            if name not in checks:
                raise InvalidInput(f"unknown setting {shown(name)}: the settings are keep, {', '.join(checks)}")
            checked[name] = getattr(defaults, name) if value is None else checks[name](value, spec)
        return replace(self, **checked)

    def to_dict(self) -> dict[str, Any]:
        plain = {"lateness": written_duration(self.lateness) or "0s", "ignore": list(map(Rule.to_dict, self.ignore))}
        return {one.name: getattr(self, one.name) for one in fields(self)} | plain | {"watch": list(self.watch)}


def _max_entries(value: Any, spec: Spec) -> int:
    return whole_limit(value)


def _lateness(value: Any, spec: Spec) -> int:
    return 0 if re.fullmatch("0[wdhms]?", str(value)) else duration_of("lateness", value)


def _number(name: str, value: Any, lowest: float, highest: float, wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not lowest <= value <= highest:  # type: ignore[operator]
        raise InvalidInput(f"{name} must be a number {wanted}, not {shown(value)}")
    number = float(value)
    return math.floor(number) if number.is_integer() else number


def _least(value: Any, spec: Spec) -> float:
    return _number("least", value, 0, 1e300, "of 0 or more")


def _most(value: Any, spec: Spec) -> float:
    if spec.traits.takes_rows:
        raise InvalidInput(f'most limits the total of a key, and kind "{spec.kind}" has no keys')
    return _number("most", value, 1e-300, 1e300, "above 0")


def _alarms_per_week(value: Any, spec: Spec) -> float:
    return _number("alarms_per_week", value, 0.001, 1000, "from 0.001 to 1,000")


def _watch(value: Any, spec: Spec) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        raise InvalidInput(f'watch must be a list, such as ["reach:row", "volume", "drop"], not {shown(value)}')
    for item in value:
        if item not in _WATCHABLE:
            raise InvalidInput(f"watch has {shown(item)}, which is none of {', '.join(_WATCHABLE)}")
    return tuple(dict.fromkeys(value))


def _zone(value: Any, spec: Spec) -> str:
    try:
        return ZoneInfo("" if value == "localtime" else value).key  # that one would differ between machines
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InvalidInput(f"zone must be an IANA time zone, such as Europe/Berlin, not {shown(value)}") from None


def _reference(value: Any, spec: Spec) -> str:
    if not (isinstance(value, str) and re.fullmatch(NAME_PATTERN, value)):
        raise InvalidInput(f"reference must be the name of a matrix, not {shown(value)}")
    return value


def _ignore(value: Any, spec: Spec) -> tuple[Rule, ...]:
    if not isinstance(value, list | tuple):
        raise InvalidInput(f'ignore must be a list of rules, such as [{{"row": "10.0.0.7"}}], not {shown(value)}')
    if len(value) > MAX_RULES:
        raise InvalidInput(f"ignore has {len(value):,} rules, past the limit of {MAX_RULES:,}: use globs or networks")
    if value and spec.traits.takes_rows:
        raise InvalidInput(f'ignore leaves out entries, and kind "{spec.kind}" has none')
    rules = []
    for place, rule in enumerate(value):
        try:
            rules.append(_rule(rule, spec))
        except InvalidInput as error:
            raise error.at(f"ignore[{place}]") from None
    return tuple(rules)


def _rule(given: Any, spec: Spec) -> Rule:
    if not isinstance(given, Mapping) or not given.keys() & {"row", "col"} or given.keys() - set(Rule._fields):
        raise InvalidInput(f'a rule has "row", "col" or both, and perhaps "reason" and "until", unlike {shown(given)}')
    row, col = (_pattern(given[side], spec, side) if side in given else None for side in SIDES)
    reason, until = given.get("reason"), given.get("until")
    if reason is not None and (
        not isinstance(reason, str) or len(reason) > LONGEST_PATTERN or SURROGATE.search(reason)
    ):
        raise InvalidInput(f"a reason is text of up to {LONGEST_PATTERN:,} characters, unlike {shown(reason)}")
    return Rule(row, col, reason, None if until is None else named_time("until", until))


def _pattern(value: Any, spec: Spec, side: str) -> Pattern:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InvalidInput(f"a pattern is text or an integer, not {shown(value)}")
    text = str(value)
    if not 0 < len(text) <= LONGEST_PATTERN or SURROGATE.search(text):
        raise InvalidInput(f"a pattern is valid Unicode of 1 to {LONGEST_PATTERN:,} characters, unlike {shown(value)}")
    length = spec.lengths[side == "col"]
    if spec.keys == "text":
        network_of(text)
    elif not re.fullmatch("[0-9*?]+", text):
        raise InvalidInput(f"this matrix has integer keys, so {shown(value)} can match none of them")
    elif not is_glob(text) and int(text) >= length:
        raise InvalidInput(f"the matrix has no {side} {shown(value)}: its last is {length - 1:,}")
    return value if isinstance(value, str) else int(value)
