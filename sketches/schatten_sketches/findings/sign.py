"""What a detector reports: a sign of an event, which may or may not be strong enough to become a finding."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from schatten_sketches.findings.finding import FindingType, Key

NOTABLE = 0.6  # a weaker sign only helps to set the threshold, and needs no culprits


class Measure(IntEnum):
    """Each has its own threshold, which adapts to the stream."""

    REACH = 0
    ROW_VOLUME = 1
    COL_VOLUME = 2
    FEWER = 3
    LIGHTER = 4
    KEY_GONE = 5
    NORM = 6
    TOP = 7
    NEW_DIRECTIONS = 8
    TAIL = 9

    @property
    def type(self) -> FindingType:
        return _TYPES[self]


_TYPES: list[FindingType] = ["reach", "volume", "volume", "drop", "drop", "drop", "norm", "norm", "drift", "drift"]


class Wording(NamedTuple):
    """A sign in words."""

    rows: list[Key]
    cols: list[Key]
    key: Key
    summary: str


class Sign(NamedTuple):
    measure: Measure
    strength: float
    """It is a finding above 1, in a stream whose own past asks for no more."""
    amount: float
    """Its size in a unit that does not change with time, by which it is compared with earlier events."""
    culprits: tuple[int, ...]
    """The ids of the keys that did it. A sign of the whole stream has none."""
    wording: Callable[[], Wording]
    is_of_a_part: bool = False
    """The window is so small that it may be only the start of a normal one."""

    @property
    def once_settled(self) -> bool:
        """Say whether a window that is still filling might show the same."""
        return self.measure.type == "drop" or self.is_of_a_part


def named(key: Key, side: str, is_text: bool) -> str:
    """Return a key as it stands in a sentence."""
    return f"a {side} whose name is not known" if key is None else str(key) if is_text else f"{side} {key}"


def figure(number: float) -> str:
    """Return a number as it stands in a sentence, with three digits unless it is a count."""
    if number >= 1e15 or 0 < number < 0.01:
        return f"{number:.3g}"
    return f"{number:,.0f}" if number >= 100 or number % 1 == 0 else f"{number:.3g}"


def about(number: float) -> str:
    """Return an estimate as it stands in a sentence."""
    return f"about {figure(float(f'{number:.2g}'))}"
