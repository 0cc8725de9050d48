"""Windows, and the cutting of batches into them. Window n holds the times from n to n + 1 lengths after 1970."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.batch import NO_TIME, Batch
from schatten_sketches.errors import InvalidInput, TooLarge
from schatten_sketches.spec import Spec, whole_number
from schatten_sketches.state import STATE_OVERHEAD, State, entry_limit, least_bytes
from schatten_sketches.state.entries import Entries
from schatten_sketches.timeline.times import duration_of

DEFAULT_KEEP, MAX_WINDOWS = 1440, 100_000  # the second bounds `keep`, and the windows of one batch
BEFORE_ALL = -(2**62)  # no window has so low a number
OUTGROWN_DIVISOR = 16  # lowers the entry limit of a part bound for a sketch, where entries only save memory


class Slot(NamedTuple):
    """Where a part of a batch goes, besides the total."""

    window: int | None
    """None until the time of arrival is known, or where there are no windows."""
    dropped: bool = False
    """It stands for this window and all earlier ones, none of which can be kept."""
    first: int = BEFORE_ALL
    """If it is dropped, none of its updates is from before this window."""


NO_WINDOW = Slot(None)


@dataclass(frozen=True)
class Windowing:
    """A matrix's window length and retention. It is not part of the spec, since it does not affect merging."""

    seconds: int
    keep: int = DEFAULT_KEEP

    @classmethod
    def of(cls, window: object, keep: object = None) -> "Windowing":
        return cls(duration_of("window", window), DEFAULT_KEEP if keep is None else whole_keep(keep))

    def number(self, time: float) -> int:
        return int(time // self.seconds)

    def newest_dropped(self, numbers: Sequence[int] | Array, now: float) -> int | None:
        """Return the newest of these windows that `keep` drops, or None if it drops none.

        Windows in the future do not count towards `keep`.
        """
        reached = bisect_right(numbers, self.number(now))
        return int(numbers[reached - self.keep - 1]) if reached > self.keep else None

    def cut(self, batch: Batch, arrival: int | None = None, now: float | None = None) -> Iterator[tuple[Slot, Batch]]:
        """Split a batch by window, oldest first. Updates without a timestamp get `arrival`, if it is known.

        If `now` is given, the windows that are too old to keep become one part. Only the matrix's owner knows `keep`
        for sure.
        """
        if not len(batch):
            return
        if batch.times is None:
            yield Slot(None if arrival is None else self.number(arrival)), batch
            return
        first, last = int(batch.times.min()), int(batch.times.max())
        if first == NO_TIME:
            untimed = batch.times == NO_TIME
            yield from self.cut(batch[~untimed], arrival, now)
            yield from self.cut(batch[untimed].timeless(), arrival, now)
        elif self.number(first) == self.number(last):
            yield Slot(self.number(first)), batch.timeless()
        else:
            yield from self._parts(batch.timeless(), batch.times // self.seconds, now)

    def _parts(self, batch: Batch, numbers: Array, now: float | None) -> Iterator[tuple[Slot, Batch]]:
        if (numbers[1:] < numbers[:-1]).any():
            offsets = numbers - numbers.min()  # numpy sorts 16 bits by radix
            order = np.argsort(offsets.astype(np.uint16) if offsets.max() < 2**16 else offsets, kind="stable")
            batch, numbers = batch[order], numbers[order]
        starts = np.r_[0, np.flatnonzero(numbers[1:] != numbers[:-1]) + 1]
        require_few_windows(len(starts))
        dropped = None if now is None else self.newest_dropped(numbers[starts], now)
        if dropped is not None:
            starts = starts[numbers[starts] > dropped]
            yield Slot(dropped, dropped=True, first=int(numbers[0])), batch[: starts[0]]
        for start, end in pairwise([*starts.tolist(), len(numbers)]):
            yield Slot(int(numbers[start])), batch[start:end]


def require_few_windows(count: int) -> None:
    """Refuse a batch that spans too many windows."""
    if count > MAX_WINDOWS:
        raise TooLarge(
            f"the batch spans {count:,} windows, past the limit of {MAX_WINDOWS:,}: check its times, or choose a "
            "longer window"
        )


def by_window(batch: Batch, windowing: Windowing | None, arrival: int | None) -> Iterable[tuple[Slot, Batch]]:
    return windowing.cut(batch, arrival) if windowing else [(NO_WINDOW, batch)]


def whole_keep(keep: object) -> int:
    return whole_number("keep", keep, 1, MAX_WINDOWS)


def require_windows(windowing: Windowing | None, name: str, wanted: str) -> Windowing:
    if windowing is None:
        raise InvalidInput(f"{wanted} needs a matrix that was created with a window, and {name} has none")
    return windowing


class Parts(dict[Slot, State]):
    """One matrix's partial sums by window, waiting to be added to the matrix itself."""

    def __init__(self, spec: Spec, limit: int | None = None, outgrown: frozenset[Slot] = frozenset()) -> None:
        """The parts of `outgrown` windows will be added to sketches, so they give up their entries early."""
        super().__init__()
        self.spec, self._outgrown, self.nbytes = spec, outgrown, 0
        self.limit = entry_limit(spec) if limit is None else limit

    @property
    def outgrown(self) -> frozenset[Slot]:
        """Return those of its windows that are known to be sketches."""
        return frozenset(
            slot for slot, state in self.items() if not isinstance(state.form, Entries) or slot in self._outgrown
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Parts, (self.spec, self.limit), {"nbytes": self.nbytes}, None, iter(self.items())

    def is_smaller_as_batch(self, slot: Slot, batch: Batch) -> bool:
        """Return whether the batch takes less memory than the new sketch that it would start, as a few rows do."""
        return slot not in self and batch.nbytes < least_bytes(self.spec)

    def absorb(self, parts: Iterable[tuple[Slot, Batch | State]]) -> None:
        """Add batches or states to their windows. The dict stays ordered with the least recently used window first."""
        for slot, batch in parts:
            state = self.take(slot)
            state.absorb(batch.under(state.limit, state.is_window) if isinstance(batch, State) else batch)
            self[slot] = state
            self.nbytes += state.nbytes + STATE_OVERHEAD

    def take(self, slot: Slot) -> State:
        """Remove and return a window's state, or a zero state if it has none."""
        if slot not in self:
            early = min(self.limit, entry_limit(self.spec) // OUTGROWN_DIVISOR)
            is_window = slot.window is not None and not slot.dropped
            return State.zero(self.spec, early if slot in self._outgrown else self.limit, is_window)
        self.nbytes -= self[slot].nbytes + STATE_OVERHEAD
        return self.pop(slot)
