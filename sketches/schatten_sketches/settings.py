"""A matrix's settings. Unlike its spec, they can be changed, and need not be equal for a merge."""

import ipaddress
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.spec import NAME_PATTERN, Spec, whole_limit
from schatten_sketches.timeline.times import duration_of, written_duration

MAX_RULES, LONGEST_PATTERN = 1000, 1000  # the second in characters

Check = Callable[[Any, Spec], Any]
"""Returns a setting's value in its canonical form, or raises InvalidInput."""
Pattern = int | str
"""A key; a glob, with * and ?; or a network, such as 10.9.0.0/16."""

SURROGATE = re.compile("[\ud800-\udfff]")
_LIKE_A_NETWORK = re.compile(r"(\d+(\.\d+){1,3}|[0-9a-fA-F]*:[0-9a-fA-F:.]*)/[\d.]+")


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def network_of(pattern: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    """Return the network that a pattern names, if it has that form."""
    if not _LIKE_A_NETWORK.fullmatch(pattern) or pattern.count(":") == 1:
        return None
    try:
        return ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        raise InvalidInput(f"{shown(pattern)} is not a valid network: write it as 10.9.0.0/16 or fd00::/8") from None


class Rule(NamedTuple):
    """An ignore rule. It matches the entries whose row and col both match. None matches every key."""

    row: Pattern | None = None
    col: Pattern | None = None

    def to_dict(self) -> dict[str, Pattern]:
        return {side: pattern for side, pattern in self._asdict().items() if pattern is not None}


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

    @classmethod
    def checks(cls) -> dict[str, Check]:
        return {
            "max_entries": _max_entries,
            "lateness": _lateness,
            "ignore": _ignore,
            "least": _least,
            "reference": _reference,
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
        return {one.name: getattr(self, one.name) for one in fields(self)} | plain


def _max_entries(value: Any, spec: Spec) -> int:
    return whole_limit(value)


def _lateness(value: Any, spec: Spec) -> int:
    return 0 if re.fullmatch("0[wdhms]?", str(value)) else duration_of("lateness", value)


def _least(value: Any, spec: Spec) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value <= 1e300:  # type: ignore[operator]
        raise InvalidInput(f"least must be a number of 0 or more, not {shown(value)}")
    least = float(value)
    return math.floor(least) if least.is_integer() else least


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
            if not isinstance(rule, Mapping) or not rule or rule.keys() - set(Rule._fields):
                raise InvalidInput(f'a rule has "row", "col" or both, and nothing else, unlike {shown(rule)}')
            rules.append(Rule(**{side: _pattern(pattern, spec, side) for side, pattern in rule.items()}))
        except InvalidInput as error:
            raise error.at(f"ignore[{place}]") from None
    return tuple(rules)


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
