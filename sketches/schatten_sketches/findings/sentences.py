"""The sentences of findings. Each gives the figure, how long it has lasted, and what was expected."""

from typing import NamedTuple

from schatten_sketches.findings.finding import NO_NAMES, ColumnNames, Key
from schatten_sketches.timeline.times import written_duration

SINGULAR = {"updates": "update", "entries": "entry", "rows": "row"}


def figure(number: float) -> str:
    """Return a number as it stands in a sentence, with three digits unless it is a count."""
    if number >= 1e15 or 0 < number < 0.01:
        return f"{number:.3g}"
    return f"{number:,.0f}" if number >= 100 or number % 1 == 0 else f"{number:.3g}"


def about(number: float) -> str:
    return f"about {figure(float(f'{number:.2g}'))}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 or share < 0.0005 else f"{share:.1%}"


def expectation(expected: float, seen: float) -> str:
    """Return what was expected. Beside a whole number, that is rounded to one too."""
    rounded = round(expected) if seen % 1 == 0 else expected
    return f"{about(rounded)} {'was' if rounded == 1 else 'were'} expected" if rounded else "none were expected"


class Wording(NamedTuple):
    """The words for one matrix."""

    names: ColumnNames
    is_text: bool
    seconds: int

    def key(self, axis: int, key: Key) -> str:
        """A name in a column that is only called row or col stands by itself."""
        column = self.names[axis]
        if key is None:
            return f"a {column} whose name is not known"
        return str(key) if self.is_text and column == NO_NAMES[axis] else f"{column} {key}"

    def plural(self, axis: int) -> str:
        """A column's own name is left as it is, since it may be no English word."""
        return f"{self.names[axis]}{'s' * (self.names[axis] == NO_NAMES[axis])}"

    def during(self, windows: int = 1) -> str:
        return written_duration(windows * self.seconds)

    def amount(self, subject: str | None, seen: float, noun: str | None, is_exact: bool = True) -> str:
        """Return how much a key, or with None the stream, had in a window: a count of `noun`, or else a total."""
        shown = figure(seen) if is_exact else about(seen)
        if noun:
            return f"{subject or 'The stream'} had {shown} {noun if seen != 1 else SINGULAR[noun]} in {self.during()}"
        return f"The {self.names.delta or 'total'} of {subject or 'the stream'} came to {shown} in {self.during()}"

    def lasting(self, windows: int, is_high: bool) -> str:
        """Return the clause on how long it has gone on. Two windows in a row are often chance."""
        return f"; it has been {'high' if is_high else 'low'} for {self.during(windows)}" if windows > 2 else ""
