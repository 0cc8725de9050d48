"""The part of a timeline that a question is about."""

from dataclasses import dataclass, replace
from typing import Any

from schatten_sketches.errors import InvalidInput
from schatten_sketches.state import State
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.timeline import Timeline
from schatten_sketches.timeline.times import written, written_duration

MAX_STEPS = 2000


@dataclass(frozen=True)
class Range:
    """A span of whole windows of one timeline, optionally minus a span of another."""

    timeline: Timeline[Any]
    span: range
    minus: Timeline[Any] | None = None
    shift: int = 0
    """How many windows earlier the span of `minus` lies."""
    decay: tuple[int, int] | None = None
    """The window whose weight is 1, and the half-life."""

    @classmethod
    def of(cls, period: Period, now: float, timeline: Timeline[Any], minus: Timeline[Any] | None = None) -> "Range":
        windowing = timeline.windowing
        if minus and minus.windowing.seconds != windowing.seconds:
            lengths = " and ".join(written_duration(one.windowing.seconds) for one in (timeline, minus))
            raise InvalidInput(f"a range of two matrices needs the same window in both matrices, not {lengths}")
        if period.offset and not minus:
            raise InvalidInput("offset moves the range of the matrix in minus: give that, which may be this one")
        shift, current = _whole_windows("offset", period.offset or 0, timeline), windowing.number(now)
        others = minus.numbers if minus and not shift else []
        edges = [*timeline.numbers[:1], *timeline.numbers[-1:], *others[:1], *others[-1:]]

        if period.last:
            start, end = windowing.number(now - period.last), current + 1
        else:
            oldest = min(edges, default=current) if timeline.since is None else timeline.since
            start = oldest if period.start is None else windowing.number(period.start)
            end = max([start, *edges]) + 1 if period.end is None else windowing.number(period.end - 1) + 1
            start = min(start, end - 1)
        _require_kept(timeline, range(start, end), 0, "the range")
        if minus:
            _require_kept(minus, range(start, end), shift, "the other matrix's range")

        decay = None
        if period.half_life:
            reached = [n for numbers in (timeline.numbers, others) for n in numbers if n <= current]
            is_end_given = period.last or period.end is not None
            decay = end - 1 if is_end_given else max(reached, default=end - 1), period.half_life
        return cls(timeline, range(start, end), minus, shift, decay)

    def steps(self, step: int) -> list["Range"]:
        length, (start, end) = _whole_windows("step", step, self.timeline), (self.span.start, self.span.stop)
        count = -((start - end) // length)
        if count > MAX_STEPS:
            raise InvalidInput(f"the series has {count:,} steps, past the limit of {MAX_STEPS:,}: lengthen step")
        return [replace(self, span=range(first, min(first + length, end))) for first in range(start, end, length)]

    @property
    def ends(self) -> dict[str, str]:
        seconds = self.timeline.windowing.seconds
        return {"start": written(self.span.start * seconds), "end": written(self.span.stop * seconds)}

    @property
    def identity(self) -> tuple[object, ...]:
        """Return a cache key: ranges of the same two matrices have the same sum if their keys are equal."""
        theirs = self.minus and self.minus.updates_in(self._moved)
        return self.span, self.shift, self.decay, self.timeline.updates_in(self.span), theirs

    @property
    def _moved(self) -> range:
        return range(self.span.start - self.shift, self.span.stop - self.shift)

    def state(self) -> Steps[State]:
        """Return the sum of the range, minus that of the other matrix if there is one. It must not be changed."""
        own = yield from self.own_sum()
        return own - (yield from self.other_sum()) if self.minus else own

    def own_sum(self) -> Steps[State]:
        return self._sum(self.timeline, self.span, 0)

    def other_sum(self) -> Steps[State]:
        assert self.minus
        return self._sum(self.minus, self._moved, self.shift)

    def _sum(self, timeline: Timeline[Any], span: range, shift: int) -> Steps[State]:
        return timeline.decayed(span, self.decay[0] - shift, self.decay[1]) if self.decay else timeline.sum_of(span)


def _whole_windows(name: str, seconds: int, timeline: Timeline[Any]) -> int:
    window = timeline.windowing.seconds
    count, rest = divmod(seconds, window)
    if rest:
        raise InvalidInput(
            f"{name}, {written_duration(seconds)}, must be a multiple of the window, {written_duration(window)}"
        )
    return count


def _require_kept(timeline: Timeline[Any], span: range, shift: int, what: str) -> None:
    start = span.start
    since = timeline.since
    if since is not None and start - shift < since:
        begins, kept, first = (written(n * timeline.windowing.seconds) for n in (start - shift, since, since + shift))
        raise InvalidInput(
            f"{what} begins at {begins}, but windows are kept only since {kept}: start at {first} or later. A larger "
            "keep holds more from now on"
        )
    dropped = timeline.horizon.first_dropped_in(range(start - shift, span.stop - shift))
    if dropped:
        first, end = (written(number * timeline.windowing.seconds) for number in dropped)
        raise InvalidInput(
            f"{what} includes the windows from {first} to {end}, which were dropped before the clock was set back: "
            "choose a range before or after them"
        )
