"""Which windows of a matrix have been dropped.

With a clock that only goes forward, that is all before one window, `since`. But a clock may jump ahead and return, and
later updates must then get windows again. So the spans in which windows were dropped are remembered too.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from schatten_sketches.timeline.windows import BEFORE_ALL, Slot, Windowing

MAX_SPANS = 8

Span = tuple[int, int]
"""A first window, and the one after the last."""


class Horizon(NamedTuple):
    since: int | None = None
    """No window before this one is kept."""
    dropped: tuple[Span, ...] = ()
    """Spans, in order, that include every window which was dropped."""

    @classmethod
    def assumed(cls, since: int, current: int) -> "Horizon":
        """Return the horizon of a matrix that was stored with `since` alone."""
        return cls(since, _joined([(BEFORE_ALL, min(since, current + 1)), (since - 1, since)]))

    def after(self, windowing: Windowing, numbers: Sequence[int], added: Collection[Slot], now: float) -> "Horizon":
        """Return the horizon after adding parts. `numbers` lists all windows in order, including those just added."""
        current, since = windowing.number(now), self.since
        if since is not None and since > current:  # only past windows are dropped, so the clock has been set back
            since = max((end for first, end in self.dropped if first <= current), default=None)

        spans = [(slot.first, slot.window + 1) for slot in added if slot.dropped and slot.window is not None]
        newest = windowing.newest_dropped(numbers, now)
        edges = [since, None if newest is None else newest + 1, *(end for first, end in spans if first <= current)]
        since = max((edge for edge in edges if edge is not None), default=None)
        if since is not None:
            spans += [(number, number + 1) for number in numbers[: bisect_left(numbers, since)]]
        return Horizon(since, _joined([*self.dropped, *spans]) if spans else self.dropped)

    def first_dropped_in(self, span: range) -> Span | None:
        return next(((first, end) for first, end in self.dropped if first < span.stop and span.start < end), None)


def _joined(spans: Iterable[Span]) -> tuple[Span, ...]:
    """Return few spans that include all of these. Only the widest gaps between them stay open."""
    ordered = sorted(spans)
    gaps, reached = [], ordered[0][1]
    for first, end in ordered:
        if first > reached:
            gaps.append((reached, first))
        reached = max(reached, end)
    widest = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[: MAX_SPANS - 1])
    edges = [ordered[0][0], *(edge for gap in widest for edge in gap), reached]
    return tuple(zip(edges[::2], edges[1::2], strict=True))
