"""The windows of a stream that is read once, in any order of time and in bounded memory."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from schatten._local import tiny_windows
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Batch, Updates
from schatten_sketches.encoding import codec
from schatten_sketches.errors import TooLarge
from schatten_sketches.findings.finding import MIN_HISTORY
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.timeline.times import PLAUSIBLE, ROUND, written_duration
from schatten_sketches.timeline.windows import MAX_WINDOWS, Parts, Slot, Windowing

MAX_BYTES_IN_MEMORY = 1 << 28  # beyond this, the least recently used windows are spilled to the file
MAX_LOOSE_BYTES, TINY_AT_ONCE = 1 << 26, 8192  # of the updates of tiny windows: in memory, and summed in one step
MAX_STRAY_SHARE = 0.1  # up to this share of updates with implausibly early times is ignored in choosing a window length
MAX_CHOSEN_WINDOWS, MIN_CHOSEN_WINDOWS = 1000, 2 * MIN_HISTORY
MIN_CHOSEN_SECONDS, MIN_CHOSEN_UPDATES, MAX_GAPPY_SHARE = 60, 200, 0.1
"""A chosen length gives at most MAX_CHOSEN_WINDOWS windows with updates. While MIN_CHOSEN_WINDOWS would remain, it is
raised until it is long enough, the windows average enough updates, and few of them are followed by an empty one. Real
streams come in bursts, and the pauses between those must not look like drops.
"""
_NONE = np.empty(0, np.int64)


class Extent(NamedTuple):
    offset: int
    length: int


class Spool:
    """Holds a stream's windows. With no `seconds` it chooses a round length, whatever the updates' order."""

    def __init__(self, spec: Spec, seconds: int | None, limit: int | None, file: BinaryIO) -> None:
        self.seconds, self._chooses = seconds or ROUND[0], seconds is None
        self._spec, self._limit, self._file, self._updates = spec, limit, file, 0
        self.last: int | None = None
        """The number of the newest window, once it is closed."""
        self._loose: list[Updates] = []
        """Updates of windows that have few so far. They keep their times."""
        self._parts, self._strays = Parts(spec, limit), 0
        self._spilled = defaultdict[int, list[Extent]](list)
        """The extents of the file that hold each window. Every window has a key, even if nothing of it was spilled."""

    def __len__(self) -> int:
        return len(self._spilled)

    def add(self, batch: Batch) -> None:
        """Add a batch, in which every update must have a time."""
        assert batch.times is not None
        self._updates += len(batch)
        if self._chooses:
            self._strays += int(np.count_nonzero(batch.times < PLAUSIBLE))
            self._lengthen(np.unique(batch.times // self.seconds))
        self._add_by_window(self._without_tiny_windows(batch))
        if sum(updates.nbytes for updates in self._loose) > MAX_LOOSE_BYTES:
            self._add_by_window(Updates.join(self._loose))
            self._loose.clear()
        if len(self) > MAX_WINDOWS:
            window = written_duration(self.seconds)
            raise TooLarge(f"there are more than {MAX_WINDOWS:,} windows of {window}: choose a longer window")

    def _without_tiny_windows(self, batch: Any) -> Batch:
        """Keep the updates of the windows in which the batch has few as they are, and return the others."""
        numbers = batch.times // self.seconds
        starts = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])
        windows, places = np.unique(numbers[starts], return_inverse=True)
        lengths = np.diff(starts, append=len(numbers))
        is_tiny = np.bincount(places, lengths) <= tiny_windows.MAX_UPDATES
        if not (is_tiny.any() and tiny_windows.are_plain(batch, self._spec)):
            return batch
        for number in windows[is_tiny].tolist():
            self._spilled.setdefault(number, [])
        is_loose = np.repeat(is_tiny[places], lengths)
        self._loose.append(batch[is_loose])
        return batch[~is_loose]

    def _add_by_window(self, batch: Batch) -> None:
        for slot, part in Windowing(self.seconds).cut(batch):
            assert slot.window is not None
            extents = self._spilled[slot.window]
            if self._parts.is_smaller_as_batch(slot, part):
                extents.append(self._written(part))
            else:
                self._parts.absorb([(slot, part)])
            while self._parts.nbytes > MAX_BYTES_IN_MEMORY and len(self._parts) > 1:
                self._spill(next(iter(self._parts)))

    def close(self) -> None:
        """Make the final choice of the window length. Call this after the last `add`."""
        while self._chooses and self._is_too_short():
            longer = self._longer()
            if longer is None or _judged_span(np.unique(self._counted() * self.seconds // longer)) < MIN_CHOSEN_WINDOWS:
                break
            self._regroup(longer)
        self.last = max(self._spilled, default=None)

    def _is_too_short(self) -> bool:
        numbers = self._counted()
        is_gappy = int(np.count_nonzero(np.diff(numbers) > 1)) > MAX_GAPPY_SHARE * len(numbers)
        return is_gappy or self.seconds < MIN_CHOSEN_SECONDS or self._updates < MIN_CHOSEN_UPDATES * len(numbers)

    def windows(self) -> Iterator[tuple[int, State]]:
        """Yield each window once, oldest first."""
        tiny = self._tiny_states()
        next_tiny = next(tiny, None)
        for number in sorted(self._spilled):
            if next_tiny and next_tiny[0] == number:
                yield next_tiny
                next_tiny = next(tiny, None)
                continue
            state = self._parts.take(Slot(number))
            for offset, length in self._spilled[number]:
                self._file.seek(offset)
                for _, part in codec.decode(self._file.read(length), self._spec):
                    state.absorb(part.under(state.limit, True) if isinstance(part, State) else part)
            yield number, state

    def _tiny_states(self) -> Iterator[tuple[int, State]]:
        """Yield the windows that are tiny as a whole. Before the first, the other loose updates join their windows."""
        if not self._loose:
            return
        loose = Updates.join(self._loose)
        assert loose.times is not None
        order = np.argsort(loose.times, kind="stable")
        windows, counts = np.unique(loose.times // self.seconds, return_counts=True)
        has_more = [bool(self._spilled[number]) or Slot(number) in self._parts for number in windows.tolist()]
        is_tiny = (counts <= min(tiny_windows.MAX_UPDATES, self._parts.limit)) & ~np.array(has_more)
        is_tiny &= tiny_windows.are_plain(loose, self._spec)  # one batch may cancel another's fractions
        self._add_by_window(loose[order[~np.repeat(is_tiny, counts)]])

        order, numbers = order[np.repeat(is_tiny, counts)], np.repeat(windows[is_tiny], counts[is_tiny])
        starts = np.unique(np.searchsorted(numbers, numbers[::TINY_AT_ONCE])).tolist()
        for start, end in pairwise([*starts, len(numbers)]):
            some = loose[order[start:end]].timeless()
            yield from tiny_windows.states_of(some, numbers[start:end], self._spec, self._parts.limit)

    def _longer(self) -> int | None:
        return next((seconds for seconds in ROUND if seconds > self.seconds), None)

    def _counted(self, coming: Array = _NONE) -> Array:
        """Return the windows that bear on the choice of a length."""
        numbers = np.union1d(coming, np.fromiter(self._spilled, np.int64))
        return (
            numbers[numbers * self.seconds >= PLAUSIBLE] if self._strays < MAX_STRAY_SHARE * self._updates else numbers
        )

    def _lengthen(self, coming: Array) -> None:
        numbers = self._counted(coming)
        for seconds in (seconds for seconds in ROUND if seconds >= self.seconds):
            if len(np.unique(numbers * self.seconds // seconds)) <= MAX_CHOSEN_WINDOWS:
                break
        if seconds != self.seconds:
            self._regroup(seconds)

    def _regroup(self, seconds: int) -> None:
        ratio, spilled, parts = seconds // self.seconds, self._spilled, self._parts
        self.seconds, self._spilled, self._parts = seconds, defaultdict(list), Parts(self._spec, self._limit)
        for number, extents in spilled.items():
            self._spilled[number // ratio] += extents
            if Slot(number) in parts:
                self._parts.absorb([(Slot(number // ratio), parts.take(Slot(number)))])

    def _spill(self, slot: Slot) -> None:
        assert slot.window is not None
        self._spilled[slot.window].append(self._written(self._parts.take(slot)))

    def _written(self, part: Batch | State) -> Extent:
        return Extent(self._file.tell(), self._file.write(codec.encode(part)))


def _judged_span(numbers: Array) -> int:
    """Count some windows and the empty ones between them. Of a long gap, only the first few count."""
    return int(np.minimum(np.diff(numbers), MIN_HISTORY // 4).sum()) + 1
