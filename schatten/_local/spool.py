"""The windows of a stream that is read once, in any order of time and in bounded memory."""

from collections import defaultdict
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.batch import Batch
from schatten_sketches.encoding import codec
from schatten_sketches.errors import TooLarge
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.timeline.times import PLAUSIBLE, ROUND, written_duration
from schatten_sketches.timeline.windows import MAX_WINDOWS, Parts, Slot, Windowing

MAX_BYTES_IN_MEMORY = 1 << 28  # beyond this, the least recently used windows are spilled to the file
MAX_STRAY_SHARE = 0.1  # up to this share of updates with implausibly early times is ignored in choosing a window length
MAX_CHOSEN_WINDOWS, MIN_CHOSEN_WINDOWS, TARGET_UPDATES = 1000, 100, 200
"""A chosen length gives at most MAX_CHOSEN_WINDOWS windows. It is raised until they average TARGET_UPDATES updates, as
long as MIN_CHOSEN_WINDOWS remain.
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
        for slot, part in Windowing(self.seconds).cut(batch):
            assert slot.window is not None
            extents = self._spilled[slot.window]
            if self._parts.is_smaller_as_batch(slot, part):
                extents.append(self._written(part))
            else:
                self._parts.absorb([(slot, part)])
            while self._parts.nbytes > MAX_BYTES_IN_MEMORY and len(self._parts) > 1:
                self._spill(next(iter(self._parts)))
        if len(self) > MAX_WINDOWS:
            window = written_duration(self.seconds)
            raise TooLarge(f"there are more than {MAX_WINDOWS:,} windows of {window}: choose a longer window")

    def close(self) -> None:
        """Make the final choice of the window length. Call this after the last `add`."""
        while self._chooses and self._updates < TARGET_UPDATES * len(self._counted()) and (longer := self._longer()):
            if len(np.unique(self._counted() * self.seconds // longer)) < MIN_CHOSEN_WINDOWS:
                return
            self._regroup(longer)

    def windows(self) -> Iterator[tuple[int, State]]:
        """Yield each window once, oldest first."""
        for number in sorted(self._spilled):
            state = self._parts.take(Slot(number))
            for offset, length in self._spilled[number]:
                self._file.seek(offset)
                for _, part in codec.decode(self._file.read(length), self._spec):
                    state.absorb(part.under(state.limit, True) if isinstance(part, State) else part)
            yield number, state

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
