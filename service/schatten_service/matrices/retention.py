"""Tracks which windows a matrix retains under `keep`, as soon as a batch is acknowledged.

The timeline learns of a batch only when a worker hands over its sums, which is after the reply.
"""

from bisect import bisect_left
from collections.abc import Collection

from schatten_sketches.timeline.horizon import Horizon
from schatten_sketches.timeline.windows import Slot, Windowing


class Retention:
    def __init__(self, numbers: list[int], horizon: Horizon) -> None:
        self._numbers, self._horizon = list(numbers), horizon

    @property
    def since(self) -> int | None:
        return self._horizon.since

    def add(self, slots: Collection[Slot], windowing: Windowing, now: float) -> None:
        """Add the windows of a batch, and drop those that are then past `keep`."""
        new = {slot.window for slot in slots if slot.window is not None and not self._has(slot.window)}
        if new:
            self._numbers = sorted([*self._numbers, *new])
        self._horizon = self._horizon.after(windowing, self._numbers, slots, now)
        if self.since is not None:
            del self._numbers[: bisect_left(self._numbers, self.since)]

    def excludes(self, slots: Collection[Slot]) -> bool:
        """Say whether any of these windows is too old to be kept."""
        return self.since is not None and any(slot.window is not None and slot.window < self.since for slot in slots)

    def _has(self, number: int) -> bool:
        place = bisect_left(self._numbers, number)
        return self._numbers[place : place + 1] == [number]
