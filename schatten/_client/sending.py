"""Adding to a matrix in a service. The whole input is checked before any of it is sent."""

import logging
import time as clock
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from schatten._client.target import Post, Target
from schatten._client.wire import posts_of, sketch_post
from schatten._inputs import batches_of, options_of, report, rereadable, rows_of
from schatten_readers.decode.times import times
from schatten_readers.objects import column_of
from schatten_readers.options import Options
from schatten_readers.records import numbered
from schatten_sketches.batch import NO_TIME, Batch
from schatten_sketches.errors import InvalidInput
from schatten_sketches.state import State
from schatten_sketches.timeline.windows import MAX_WINDOWS, Windowing, require_windows

logger = logging.getLogger("schatten")

AnyBatch = TypeVar("AnyBatch", bound=Batch | State)


def windowing_of(description: dict[str, Any]) -> Windowing | None:
    return Windowing(description["window"], description["keep"]) if description.get("window") else None


class Extent:
    """The set of windows that an input's own times fall in."""

    def __init__(self, windowing: Windowing | None) -> None:
        self.windowing, self.windows = windowing, set[int]()
        """The window numbers. If there are more than a matrix can keep, only the oldest are sure to be included."""

    def including(self, batches: Iterable[AnyBatch]) -> Iterator[AnyBatch]:
        """Yield the batches, and take note of their windows."""
        for batch in batches:
            if self.windowing and isinstance(batch, Batch) and batch.times is not None:
                numbers = batch.times[batch.times != NO_TIME] // self.windowing.seconds
                self.add(np.unique(numbers[np.diff(numbers, prepend=numbers[:1] - 1) != 0]).tolist())
            yield batch

    def add(self, numbers: Iterable[int]) -> None:
        self.windows.update(numbers)
        if len(self.windows) > 2 * MAX_WINDOWS:
            self.windows = set(sorted(self.windows)[: MAX_WINDOWS + 1])


class Sender:
    """Checks and sends the input of one call. `time` is one time for all, or one for each update or row."""

    def __init__(self, target: Target, time: Any, read_as: dict[str, Any]) -> None:
        reading = target.reading(read_as)
        self._target, self.windowing = target, windowing_of(target.description)
        self.options, self._times = options_of(target.spec, reading), None
        if time is not None:
            require_windows(self.windowing, target.name, "time")
        if self.windowing:
            several = isinstance(time, list | tuple) or np.ndim(time) > 0
            self.options = self.options.with_windows(clock.time(), None if several else time)
            self._times = times(column_of(time), self.options, numbered("position")) if several else None

    def updates(self, rows: Any, cols: Any, deltas: Any) -> Iterator[Batch]:
        if self._times is not None and cols is None and self.options.layout == "dense":
            raise InvalidInput("a dense matrix takes one time for all, or a column of times")
        return self._checked(rows, lambda source, options: batches_of(source, cols, deltas, options))

    def rows(self, rows: Any, sign: int) -> Iterator[Batch]:
        return self._checked(rows, lambda source, options: rows_of(source, sign, options))

    def send(self, batches: Iterable[Batch], key: str | None) -> int:
        return self._send(posts_of(batches, self.windowing, self.options.time), key)

    def sketch(self, state: State, key: str | None) -> int:
        self._require_one_time()
        return self._send([sketch_post(state, self.options.time)], key)

    def partitions(self, source: Any, client: Any, key: str | None) -> int:
        from schatten._local.bulk import Bulk

        self._require_one_time()
        posts = Bulk(source, self.options, client).posts(self.windowing, self._target.description.get("max_entries"))
        report(self.options.notes)
        return self._send(posts, key)

    def _send(self, posts: Iterable[Post], key: str | None) -> int:
        named = (post._replace(column_names=self.options.notes.column_names) for post in posts)
        sent = self._target.send(named, key)
        if sent.note:
            logger.warning("%s", sent.note)
        return sent.accepted

    def _timed(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches with the times that were given one by one, if any were."""
        seen = 0
        for batch in batches:
            own = None if self._times is None else self._times[seen : seen + len(batch)]
            seen += len(batch)
            if own is None or len(own) == len(batch):
                yield batch if own is None else replace(batch, times=own)
        if self._times is not None and seen != len(self._times):
            raise InvalidInput(f"time has {len(self._times):,} items, but there are {seen:,} updates or rows")

    def _checked(self, source: Any, read: Callable[[Any, Options], Iterable[Batch]]) -> Iterator[Batch]:
        """Read and check the whole source, and only then yield its batches."""
        options = self.options if self._times is None else replace(self.options, time=0)  # ignores the input's times
        with rereadable(source) as again:
            extent = Extent(self.windowing)
            held: list[Batch] | None = []  # the batch, if there is only one. Otherwise None: the input is read again
            for batch in extent.including(self._timed(read(again(), options))):
                held = [batch] if held == [] else None
            report(options.notes)
            if self.windowing and len(extent.windows) > self.windowing.keep:
                logger.warning(
                    "the input has more windows than the %d that %s keeps, so its oldest updates count only in the "
                    "total: raise keep first",
                    self.windowing.keep,
                    self._target.name,
                )
            yield from self._timed(read(again(), options.with_empty_notes())) if held is None else held

    def _require_one_time(self) -> None:
        if self._times is not None:
            raise InvalidInput("here time must be one time, for all the updates")
