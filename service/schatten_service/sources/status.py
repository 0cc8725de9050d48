"""The current status of a source that reads a topic. None of this is stored."""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from schatten_readers.skipping import SkipShare
from schatten_service.sources.subscription import Place
from schatten_workers.kafka.calls import Read, Sums

FIRST_BACKOFF, LONGEST_BACKOFF = 2.0, 60.0  # seconds before a partition that has stopped is tried again
SHOWN = 3  # errors that are listed in full


class _Stop(NamedTuple):
    cause: str
    backoff: float
    until: float


class FeedStatus:
    def __init__(self) -> None:
        self.ends: dict[int, int | None] | None = None
        """The end offset of each partition that has a leader, or None if the topic cannot be reached."""
        self.failures: dict[str | None, str] = {}
        """Why each worker cannot read; and under None, why the topic cannot be seen."""
        self.note: str | None = None
        """The reader's latest note on the data, or on what it skipped."""
        self._skip_share = SkipShare()
        self._stops: dict[int, _Stop] = {}
        self._reading: Mapping[str, Any] = {}
        self._caught_up_at: dict[int, float] = {}
        """The time that the source had reached when each partition was last seen to be read to its end."""

    def record(self, sums: Sums, call: Read) -> None:
        self.note = sums.note or self.note
        self._skip_share.add(sums.records, sum(one.skipped for one in sums.progress.values()), sums.note, call.reading)
        for partition, progress in sums.progress.items():
            if progress.stop:
                earlier = self._stops.get(partition) if progress.offset == call.offsets[partition] else None
                backoff = min(2 * earlier.backoff, LONGEST_BACKOFF) if earlier else FIRST_BACKOFF
                self._stops[partition] = _Stop(progress.stop, backoff, time.monotonic() + backoff)
            else:
                self._stops.pop(partition, None)

    def may_read(self, partition: int) -> bool:
        is_backing_off = partition in self._stops and time.monotonic() < self._stops[partition].until
        return self._end_of(partition) is not None and not is_backing_off

    def _end_of(self, partition: int) -> int | None:
        return None if self.ends is None else self.ends.get(partition)

    def follow_reading(self, reading: Mapping[str, Any]) -> None:
        """Retry the stopped partitions at once if the matrix's `reading` has changed, since that may fix them."""
        if reading != self._reading:
            self._reading, self._stops = reading, {p: stop._replace(until=0) for p, stop in self._stops.items()}

    def lag(self, places: Mapping[int, Place]) -> int | None:
        if self.ends is None or None in self.ends.values():
            return None
        return sum(max((self._end_of(partition) or 0) - place.offset, 0) for partition, place in places.items())

    def error(self, places: Mapping[int, Place]) -> str | None:
        stops = (stop.cause for _, stop in sorted(self._stops.items()))
        troubles = (place.trouble for place in places.values() if place.trouble)
        failures = [self.failures[None]] if None in self.failures else self.failures.values()
        leaderless = (f"partition {p} has no leader" for p, end in (self.ends or {}).items() if end is None)
        errors = list(filter(None, dict.fromkeys([*failures, *stops, *leaderless, *troubles, self._skip_share.error])))
        more = [f"And {len(errors) - SHOWN:,} more"] * (len(errors) > SHOWN)
        return ". ".join(errors[:SHOWN] + more) or None

    def read_until(self, places: Mapping[int, Place]) -> float:
        """Return the time from which updates may still wait in the topic: that of the slowest partition that lags."""
        times = {p: -math.inf if place.time is None else place.time for p, place in places.items()}
        newest, lagging = max(times.values(), default=-math.inf), []
        for partition, place in places.items():
            if (end := self._end_of(partition)) is not None and place.offset >= end:
                self._caught_up_at[partition] = newest
            else:
                lagging.append(max(times[partition], self._caught_up_at.get(partition, -math.inf)))
        return min(lagging, default=math.inf if places else -math.inf)
