"""The kept windows of one matrix, and their sums.

A long range does not read every window. Sums are kept over *runs*: 4, 16, 64 … windows that begin at a multiple of
their length. A window only gains updates, so a run's sum is current exactly if it counts as many as its windows do.
Nothing needs invalidating, and one table of runs serves every version of a timeline.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from schatten_sketches.arrays import EPS
from schatten_sketches.errors import Damaged
from schatten_sketches.kinds.rows import ROW_COUNT
from schatten_sketches.spec import Spec
from schatten_sketches.state import State, entry_limit
from schatten_sketches.state.row_sums import WeightedMean
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.horizon import Horizon
from schatten_sketches.timeline.windows import Slot, Windowing

RADIX = 4  # and the fewest states that a run's sum stands for, so runs take at most a third of the windows' room

Handle = TypeVar("Handle")


class StateStore(Protocol[Handle]):
    """Keeps states that never change, in memory or not, for as long as their handles live."""

    def page(self, state: State) -> Handle: ...
    def read(self, handle: Handle, /) -> State: ...


class StoredSum(NamedTuple, Generic[Handle]):
    handle: Handle
    updates: int
    mass: float


class Run(NamedTuple):
    level: int
    """0 for a single window."""
    number: int

    @property
    def windows(self) -> range:
        return range(self.number * RADIX**self.level, (self.number + 1) * RADIX**self.level)

    @property
    def children(self) -> list["Run"]:
        return [Run(self.level - 1, RADIX * self.number + i) for i in range(RADIX)]


Term = tuple[Run, StoredSum[Handle]]
"""A run, or a window, with its sum."""


def runs_over(span: range) -> Iterator[Run]:
    start = span.start
    while start < span.stop:
        level = 0
        while start % RADIX ** (level + 1) == 0 and start + RADIX ** (level + 1) <= span.stop:
            level += 1
        yield Run(level, start // RADIX**level)
        start += RADIX**level


@dataclass(frozen=True, eq=False)
class Timeline(Generic[Handle]):
    """The windows of one matrix. It is immutable except for its cache of runs, and any thread may use it."""

    spec: Spec
    windowing: Windowing
    states: StateStore[Handle]
    windows: Mapping[int, StoredSum[Handle]] = field(default_factory=dict)
    horizon: Horizon = field(default_factory=Horizon)
    runs: dict[Run, StoredSum[Handle]] = field(default_factory=dict)
    max_entries: int | None = None

    @property
    def since(self) -> int | None:
        """Return the window before which none is kept."""
        return self.horizon.since

    def keeps(self, number: int) -> bool:
        """Say whether a window is recent enough to be kept, whether or not it has updates."""
        return self.since is None or number >= self.since

    @property
    def limit(self) -> int:
        """Return the most entries that one of its sums holds."""
        return entry_limit(self.spec) if self.max_entries is None else self.max_entries

    def window(self, number: int) -> State:
        """Return one window, with its survey if it has one. The state must not be changed."""
        return self.states.read(self.windows[number].handle).under(self.limit, is_window=True)

    @cached_property
    def numbers(self) -> list[int]:
        return sorted(self.windows)

    @cached_property
    def _updates_before(self) -> list[int]:
        return list(accumulate((self.windows[number].updates for number in self.numbers), initial=0))

    def within(self, span: range) -> list[int]:
        return self.numbers[bisect_left(self.numbers, span.start) : bisect_left(self.numbers, span.stop)]

    def updates_in(self, span: range) -> int:
        first, end = (self._updates_before[bisect_left(self.numbers, edge)] for edge in (span.start, span.stop))
        return end - first

    def with_parts(self, parts: Mapping[Slot, State], now: float) -> "Timeline[Handle]":
        """Return the timeline with these parts added. A part that is too old to keep is left out, and moves `since`."""
        added = {slot.window: state for slot, state in parts.items() if slot.window is not None and not slot.dropped}
        new = [number for number in added if number not in self.windows]
        numbers = sorted([*self.numbers, *new]) if new else self.numbers
        horizon = self.horizon.after(self.windowing, numbers, parts, now)
        since = horizon.since
        if horizon == self.horizon and not added:
            return self
        windows, first = dict(self.windows), 0 if since is None else bisect_left(numbers, since)
        for number in numbers[:first]:
            windows.pop(number, None)
        for number, part in added.items():
            if since is None or number >= since:
                term = part.under(self.limit, is_window=True)
                windows[number] = self._stored(self.window(number) + term if number in windows else term.copy())
        timeline = replace(self, windows=windows, horizon=horizon)
        vars(timeline)["numbers"] = numbers[first:]  # sorting a long history again would cost more than all the rest
        return timeline

    def trimmed(self, keep: int, now: float) -> "Timeline[Handle]":
        """Return the timeline under this `keep`, without the windows that it, or the clock, has pushed out."""
        timeline = self if keep == self.windowing.keep else replace(self, windowing=replace(self.windowing, keep=keep))
        is_ahead = self.since is not None and self.since > self.windowing.number(now)
        return timeline.with_parts({}, now) if len(self.windows) > keep or is_ahead else timeline

    def sum_of(self, span: range) -> Steps[State]:
        """Return the sum of the windows in a span. The state must not be changed."""
        if not self.updates_in(span):
            return State.zero(self.spec, self.limit)
        terms: list[Term[Handle]] = []
        for run in runs_over(range(max(span.start, self.numbers[0]), min(span.stop, self.numbers[-1] + 1))):
            terms += yield from self._terms(run)
        return (yield from self._added(terms))

    def decayed(self, span: range, last: int, half_life: int) -> Steps[State]:
        """Return the sum of a span, with each window weighted by its age at window `last`.

        Windows whose weight is negligible are not read, and are counted as rounding error.
        """
        numbers, total = self.within(span), State.zero(self.spec, self.limit)
        mean = WeightedMean()
        ages = np.maximum(last - np.array(numbers, float), 0) * self.windowing.seconds
        weights = np.exp2(-ages / half_life)
        masses = np.cumsum(weights**total.degree * [self.windows[number].mass for number in numbers])
        counts = np.cumsum(weights**total.degree * [self.windows[number].updates for number in numbers])
        # The masses alone would not do: beside one huge delta, every other window would weigh too little.
        unseen = int(np.count_nonzero((masses <= EPS * masses[-1:]) & (counts <= EPS * counts[-1:])))
        for number, weight in zip(numbers[unseen:], weights[unseen:].tolist(), strict=True):
            window = self.window(number)
            total.absorb(window.under(self.limit).scaled(weight))
            if window.row_sums:
                mean.add(window.row_sums, window.values[ROW_COUNT], weight**2)
            yield
        total.row_sums = total.row_sums and mean.in_place_of(total.row_sums)
        total.count_as_rounding(float(masses[unseen - 1]) if unseen else 0.0)
        return total

    def current_runs(self) -> dict[Run, StoredSum[Handle]]:
        return {run: stored for run, stored in self.runs.copy().items() if self._is_current(run, stored)}

    def refresh_runs(self) -> Steps[None]:
        """Drop the cached runs that are out of date, and sum those that end before the newest window."""
        for run, stored in self.runs.copy().items():
            if not self._is_current(run, stored):
                self.runs.pop(run, None)
            yield
        for run in runs_over(range(self.numbers[0], self.numbers[-1])) if self.windows else ():
            yield from self._terms(run)

    def _count_in(self, span: range) -> int:
        return bisect_left(self.numbers, span.stop) - bisect_left(self.numbers, span.start)

    def _is_current(self, run: Run, stored: StoredSum[Handle] | None) -> bool:
        kept = self.keeps(run.windows.start)
        return stored is not None and kept and stored.updates == self.updates_in(run.windows)

    def _terms(self, run: Run) -> Steps[list[Term[Handle]]]:
        """Return fewer than RADIX stored states that add up to the run, caching its sum if it has more."""
        known = self.runs.get(run)
        if known and self._is_current(run, known):
            return [(run, known)]
        if self._count_in(run.windows) < RADIX:
            return [(Run(0, number), self.windows[number]) for number in self.within(run.windows)]
        terms: list[Term[Handle]] = []
        for child in run.children:
            terms += yield from self._terms(child)
        if len(terms) < RADIX:
            return terms
        self.runs[run] = summed = self._stored((yield from self._added(terms)))
        return [(run, summed)]

    def _added(self, terms: list[Term[Handle]]) -> Steps[State]:
        total = yield from self._read(*terms[0])
        if len(terms) == 1:
            return total
        total = total.copy()
        for term in terms[1:]:
            total.absorb((yield from self._read(*term)))
        return total.at_rest()

    def _read(self, run: Run, stored: StoredSum[Handle]) -> Steps[State]:
        """Read a stored sum. If it is a run's and is damaged, rebuild it from its windows."""
        yield
        try:
            return self.states.read(stored.handle).under(self.limit)
        except Damaged:
            if not run.level:
                raise
        self.runs.pop(run, None)
        return (yield from self.sum_of(run.windows))

    def _stored(self, state: State) -> StoredSum[Handle]:
        return StoredSum(self.states.page(state), state.updates, state.mass)
